"""A report as a figure, with the exact curves of a small magnet."""

from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from ..methods.spectra.exact import exact_values
from ..reports.plots import figure_of, save_figure
from ..reports.report import Report


def draw(report: Report) -> Figure:
    """Draw one panel for each observable, and for each kind of measured curve."""

    def exact_at(name: str, beta: float, field: float) -> float:
        exact = exact_values(report.lattice, beta, field=field, sign=name == "sign")
        return float(getattr(exact, name))

    return figure_of(report, exact_at)


def save_plot(report: Report, path: str | PathLike[str]) -> None:
    """Draw a report to a file, in the format of its ending."""
    save_figure(draw(report), Path(path))
