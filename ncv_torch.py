"""Neural control variates for the sign problem of frustrated spin-1/2 Heisenberg magnets.

    run = ncv_torch.fit(lattice="triangular:3x3", beta=2, model="loop", minutes=1, out="runs/a")
    report = ncv_torch.measure(run, beta=[1, 2], samples=1e5)
    print(report.results[0]["energy"])

`fit` and `measure` take the flags of `ncv-train` and `ncv-estimate` as keywords. PyTorch is loaded
on first use, so that importing this module is quick.
"""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

# In a checkout this file is the package's root, and the folders beside it are its subpackages.
__path__ = [str(Path(__file__).resolve().parent)]
__version__ = "0.1.0"

from ncv_torch.errors import UserError
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.lattices.names import make_lattice
from ncv_torch.workflows.settings import MeasureSettings, TrainSettings

if TYPE_CHECKING:
    from ncv_torch.estimators.value import Estimate
    from ncv_torch.lattices.exact import exact_values
    from ncv_torch.workflows.outputs import save_csv
    from ncv_torch.workflows.plots import draw, save_plot
    from ncv_torch.workflows.result_file import load_report, save_report
    from ncv_torch.workflows.results import Report, Result
    from ncv_torch.workflows.run_folder import Run, load_run
    from ncv_torch.workflows.table import format_report

__all__ = [
    "Estimate", "Lattice", "Report", "Result", "Run", "UserError", "draw", "exact_values", "fit",
    "format_report", "load_report", "load_run", "make_lattice", "measure", "merge", "save_csv",
    "save_plot", "save_report",
]  # fmt: skip
_HOMES = {
    "estimators.value": ("Estimate",),
    "lattices.exact": ("exact_values",),
    "workflows.outputs": ("save_csv",),
    "workflows.plots": ("draw", "save_plot"),
    "workflows.result_file": ("load_report", "save_report"),
    "workflows.results": ("Report", "Result"),
    "workflows.run_folder": ("Run", "load_run"),
    "workflows.table": ("format_report",),
}
_P = ParamSpec("_P")
_S = TypeVar("_S")
_R = TypeVar("_R")


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"ncv_torch.{home}"), name)
    raise AttributeError(f"module 'ncv_torch' has no attribute {name!r}")


def _with_keywords(settings: Callable[_P, _S]) -> Callable[[Callable[[_S], _R]], Callable[_P, _R]]:
    """Turn a function of a settings object into one of that object's typed keywords."""

    def decorate(work: Callable[[_S], _R]) -> Callable[_P, _R]:
        def call(*values: _P.args, **keywords: _P.kwargs) -> _R:
            return work(settings(*values, **keywords))

        call.__name__, call.__qualname__, call.__doc__ = work.__name__, work.__name__, work.__doc__
        call.__wrapped__ = settings  # type: ignore[attr-defined]
        return call

    return decorate


@_with_keywords(TrainSettings)
def fit(settings: TrainSettings) -> "Run":
    """Train a model and write its run folder, as `ncv-train` does."""
    from ncv_torch.workflows import training

    return training.train(settings)


@_with_keywords(MeasureSettings)
def measure(settings: MeasureSettings) -> "Report":
    """Estimate observables, with a run's model or with none, as `ncv-estimate` does."""
    from ncv_torch.workflows import measuring

    return measuring.measure(settings)


def merge(*paths: str | Path) -> "Report":
    """Pool the bins of result files, as `ncv-estimate --merge` does."""
    return measure(merge=paths)
