"""Control variates for the sign problem of frustrated Heisenberg magnets.

    run = ncv_torch.fit(lattice="triangular:3x3", beta=2, model="loop", minutes=1, out="runs/a")
    report = ncv_torch.measure(run, beta=[1, 2], samples=1e5)
    print(report.results[0]["energy"])

`fit` and `measure` take the flags of `ncv-train` and `ncv-estimate` as keywords. PyTorch is loaded
on first use, so that importing this module is quick.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# In a checkout this file is the package's root, and the folders beside it are its subpackages.
__path__ = [str(Path(__file__).resolve().parent)]
if __spec__ is not None:
    __package__ = __name__
    __spec__.submodule_search_locations = __path__

from .commands.api import VERSION, fit, measure, merge, sample
from .commands.settings.estimate import MeasureSettings as MeasureSettings
from .commands.settings.train import TrainSettings as TrainSettings
from .errors import UserError
from .magnets.lattice import Lattice
from .readers.bond_listing import list_bonds
from .readers.names import make_lattice

if TYPE_CHECKING:
    from .analysis.value import Estimate
    from .commands.drawing import draw, save_plot
    from .methods.spectra.exact import exact_values
    from .reports.csv_file import save_csv
    from .reports.report import Report, Result
    from .reports.result_file import load_report, save_report
    from .reports.table import format_report
    from .samplers.samples import Samples
    from .sequences.control import Control, load_control
    from .sequences.data import Sequences
    from .sequences.improve import Improved, improve
    from .sequences.training import train_control
    from .storage.run_folder import Run, load_run

__version__ = VERSION
__all__ = [
    "Control", "Estimate", "Improved", "Lattice", "Report", "Result", "Run", "Samples", "Sequences",
    "UserError", "draw", "exact_values", "fit", "format_report", "improve", "list_bonds",
    "load_control", "load_report", "load_run", "make_lattice", "measure", "merge", "sample",
    "save_csv", "save_plot", "save_report", "train_control",
]  # fmt: skip
_HOMES = {
    "analysis.value": ("Estimate",),
    "methods.spectra.exact": ("exact_values",),
    "reports.csv_file": ("save_csv",),
    "commands.drawing": ("draw", "save_plot"),
    "reports.result_file": ("load_report", "save_report"),
    "reports.report": ("Report", "Result"),
    "storage.run_folder": ("Run", "load_run"),
    "samplers.samples": ("Samples",),
    "reports.table": ("format_report",),
    "sequences.control": ("Control", "load_control"),
    "sequences.data": ("Sequences",),
    "sequences.improve": ("Improved", "improve"),
    "sequences.training": ("train_control",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'ncv_torch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__", "MeasureSettings", "TrainSettings"})
