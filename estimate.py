"""The command `ncv-estimate`: flags in, results out."""

import sys
import time
from collections.abc import Sequence

from ncv_torch.workflows.command import run_command
from ncv_torch.workflows.settings import MeasureSettings


def _work(settings: MeasureSettings) -> str:
    started = time.monotonic()  # before torch loads, since --minutes bounds the whole command
    from ncv_torch.workflows.measuring import measure
    from ncv_torch.workflows.table import format_report

    return format_report(measure(settings, started))


def main(arguments: Sequence[str] | None = None) -> int:
    return run_command(MeasureSettings, _work, arguments)


if __name__ == "__main__":
    sys.exit(main())
