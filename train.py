"""The command `ncv-train`: flags in, run folder out."""

import sys
import time
from collections.abc import Sequence

from ncv_torch.workflows.command import run_command
from ncv_torch.workflows.settings import TrainSettings


def _work(settings: TrainSettings) -> str:
    started = time.monotonic()  # before torch loads, since --minutes bounds the whole command
    from ncv_torch.workflows.training import train

    return str(train(settings, started))


def main(arguments: Sequence[str] | None = None) -> int:
    return run_command(TrainSettings, _work, arguments)


if __name__ == "__main__":
    sys.exit(main())
