"""A command as the shell sees it."""

import atexit
import gc
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from ..errors import DeviceError, UserError
from ..runtime.garbage import collection_paused
from ..runtime.interruption import Interruption
from .idle_flags import idle_in_listing, say_idle
from .parser import make_parser
from .settings.estimate import MeasureSettings
from .settings.shared import Settings
from .settings.train import TrainSettings

if TYPE_CHECKING:
    from ..reports.report import Report

S = TypeVar("S", bound=Settings)


def run_command(
    kind: type[S], work: Callable[[S, float, Interruption], str], arguments: Sequence[str] | None
) -> int:
    """Parse, work and print. A user's mistake gives one message and status 2."""
    started = time.monotonic()  # before torch loads, since --minutes bounds the whole command
    first = os.environ.get("RANK", "0") == "0"
    stop = Interruption()
    log = logging.getLogger("ncv_torch")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    handler.setLevel(logging.WARNING if first else logging.CRITICAL)
    log.addHandler(handler)
    try:
        settings = kind(**vars(make_parser(kind).parse_args(arguments)))
        text = work(settings, started, stop)
    except UserError as error:
        if first or isinstance(error, DeviceError):
            print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped at once. The last checkpoint, if any, is whole.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        _show("")  # the help
    if first:
        _show(text + "\n")
    return settings.stopped_status if stop.cut_short else 0


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
    except BrokenPipeError:  # the reader has seen enough, and Python must not flush again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _loading() -> Iterator[None]:
    """In a process of its own, keep the garbage collector away from PyTorch's objects for good."""
    is_first = "torch" not in sys.modules
    with collection_paused():
        yield
        if is_first:
            gc.freeze()
            atexit.register(gc.freeze)  # Exports load more of PyTorch later.


def train_command(arguments: Sequence[str] | None = None) -> int:
    def work(settings: TrainSettings, started: float, stop: Interruption) -> str:
        with _loading():
            from .train import train

        return str(train(settings, started, stop))

    return run_command(TrainSettings, work, arguments)


def estimate_command(arguments: Sequence[str] | None = None) -> int:
    def work(settings: MeasureSettings, started: float, stop: Interruption) -> str:
        if settings.list_bonds:
            from ..readers.bond_listing import list_bonds

            say_idle(settings, idle_in_listing(settings))
            return list_bonds(str(settings.lattice), settings.list_bonds)
        with _loading():
            from ..reports.table import format_head, format_report
            from .estimate import measure

        said = ""

        def announce(report: "Report") -> None:  # what was read, before the long wait
            nonlocal said
            if os.environ.get("RANK", "0") == "0":
                _show(said := format_head(report, settings.verbose) + "\n")

        report = measure(settings, started, stop, True, announce)
        head = format_head(report, settings.verbose) + "\n" if said else ""
        return format_report(report, settings.verbose).removeprefix(head)

    return run_command(MeasureSettings, work, arguments)
