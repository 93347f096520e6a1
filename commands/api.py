"""The commands as Python functions."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from ..runtime.interruption import Interruption
from .settings.estimate import MeasureSettings
from .settings.shared import SampleSettings
from .settings.train import TrainSettings

if TYPE_CHECKING:
    from ..reports.report import Report
    from ..samplers.samples import Samples
    from ..storage.run_folder import Run

VERSION = "0.6.0"
_P = ParamSpec("_P")
_S = TypeVar("_S")
_R = TypeVar("_R")


def _with_keywords(settings: Callable[_P, _S]) -> Callable[[Callable[[_S], _R]], Callable[_P, _R]]:
    """Turn a function of a settings object into one of that object's typed keywords."""

    def decorate(work: Callable[[_S], _R]) -> Callable[_P, _R]:
        def call(*values: _P.args, **keywords: _P.kwargs) -> _R:
            return work(settings(*values, **keywords))

        call.__name__ = work.__name__
        call.__qualname__ = work.__name__
        call.__doc__ = work.__doc__
        call.__wrapped__ = settings  # type: ignore[attr-defined]
        return call

    return decorate


def _passing_signals_on(
    work: Callable[[_S, float, Interruption], _R], settings: _S, started: float
) -> _R:
    """A signal first lets the work save, and then reaches the caller's program."""
    stop = Interruption()
    try:
        return work(settings, started, stop)
    finally:
        stop.pass_on()


@_with_keywords(TrainSettings)
def fit(settings: TrainSettings) -> "Run":
    """Train a model and write its run folder, as `ncv-train` does."""
    started = time.monotonic()
    from .train import train

    return _passing_signals_on(train, settings, started)


@_with_keywords(MeasureSettings)
def measure(settings: MeasureSettings) -> "Report":
    """Estimate observables, with a run's model or with none, as `ncv-estimate` does."""
    started = time.monotonic()
    from . import estimate

    return _passing_signals_on(estimate.measure, settings, started)


@_with_keywords(SampleSettings)
def sample(settings: SampleSettings) -> "Samples":
    """Draw operator strings and their signs, in the shape that the exports take.

    drawn = ncv_torch.sample(lattice="triangular:3x1", beta=6, samples=1e5)
    drawn.sign.mean()                    # <s>, by plain reweighting
    (my_log_q(drawn.strings) - drawn.log_weight).exp()     # q / |W|
    """
    from . import sample

    return sample.sample(settings)


def merge(*paths: str | Path) -> "Report":
    """Pool the bins of result files, as `ncv-estimate --merge` does."""
    return measure(merge=paths)
