"""A report as a figure."""

import io
import math
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..lattices.exact import exact_values
from ..lattices.lattice import Lattice
from ..storage import files
from .maps import correlation_map, structure_factor_map
from .markers import numbers, raw_and_improved
from .report import Report, Result

LABELS = {
    "sign": r"$\langle s\rangle$",
    "energy": "$E/N$",
    "specific_heat": "$C/N$",
    "susceptibility": r"$\chi/N$",
}


def draw(report: Report) -> Figure:
    """One panel for each observable. The maps are of the coldest result that has them resolved."""
    results = sorted(report.results, key=lambda result: result.beta)
    curves = [name for name in LABELS if all(name in result.observables for result in results)]
    maps = {}
    for name, painter in (
        ("structure_factor", structure_factor_map),
        ("correlation", correlation_map),
    ):
        if known := [
            x for x in results if getattr(x, name) and getattr(x, name)[0].mean is not None
        ]:
            maps[painter] = known[-1]
    count = len(curves) + len(maps)
    columns = 2 if count in (2, 4) else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.6 * columns, 3.7 * rows), layout="constrained")
    panels = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
    for name in curves:
        _curve(
            next(panels),
            report.lattice,
            results,
            name,
            against_beta=name == "sign" or len(curves) == 2,
        )
    for painter, result in maps.items():
        painter(next(panels), report.lattice, result)
    name = "".join(c if c.isprintable() else "?" for c in report.lattice.name)
    title = f"{name}, model: {report.model or 'none'}"
    if codes := sorted({alert.code for result in results for alert in result.warnings}):
        title += f"\nwarnings: {', '.join(codes)}"
    figure.suptitle(title, parse_math=False)
    return figure


def save_plot(report: Report, path: str | PathLike[str]) -> None:
    """Draw a report to a file, in the format of its ending."""
    save_figure(draw(report), Path(path))


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=110)
    files.write_bytes(path, buffer.getvalue())


def _curve(
    axes: Axes, lattice: Lattice, results: list[Result], name: str, against_beta: bool
) -> None:
    betas, values = (
        np.array([result.beta for result in results]),
        [result[name] for result in results],
    )
    power = 1 if against_beta else -1
    if values[0].exact is not None:
        grid = np.geomspace(betas[0] * 0.95, betas[-1] * 1.05, 80)
        exact = [getattr(exact_values(lattice, beta), name) for beta in grid]
        axes.plot(grid**power, exact, color="k", lw=1, label="exact")
    raw_and_improved(axes, betas**power, values)
    means, errors = numbers(values, "mean"), numbers(values, "error")
    if name == "sign" and means.max() > 20 * abs(means).min():
        axes.set_yscale("log")
    elif np.isfinite(errors).sum() > 2:  # a wild raw value must not flatten a resolved curve
        low, high = np.nanmin(means - errors), np.nanmax(means + errors)
        if (room := 0.6 * (high - low)) > 10 * np.nanmedian(errors):
            axes.set_ylim(*np.clip(axes.get_ylim(), low - room, high + room))
    if unresolved := int(np.isnan(means).sum()):
        axes.set_title(f"sign unresolved at {unresolved} temperature(s)", fontsize="small")
    axes.set(xlabel=r"$\beta$" if against_beta else "$T$", ylabel=LABELS[name])
    axes.legend(fontsize="small")
