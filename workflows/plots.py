"""A report as a figure: curves against temperature, S(q), and correlations on the lattice."""

import io
import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from ncv_torch.estimators.value import Estimate
from ncv_torch.lattices.exact import exact_values
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.lattices.momenta import zone_lattice
from ncv_torch.workflows import storage
from ncv_torch.workflows.results import Report, Result

LABELS = {
    "sign": r"$\langle s\rangle$",
    "energy": "$E/N$",
    "specific_heat": "$C/N$",
    "susceptibility": r"$\chi/N$",
}
Points = NDArray[np.float64]


def draw(report: Report) -> Figure:
    """One panel for each observable. The maps are of the coldest result that has them resolved."""
    results = sorted(report.results, key=lambda result: result.beta)
    curves = [name for name in LABELS if all(name in result.observables for result in results)]
    maps = {}
    for name, painter in (("structure_factor", _structure_factor), ("correlation", _correlation)):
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
    storage.write_bytes(path, buffer.getvalue())


def _numbers(values: Sequence[Estimate], field: str) -> Points:
    return np.array([getattr(value, field) for value in values], dtype=float)


def error_bars(
    axes: Axes, x: ArrayLike, values: Sequence[Estimate], label: str, colour: str
) -> None:
    """The improved estimates, or the raw ones under the label "raw". Unknown ones are left out."""
    kind, marker, size = ("raw_", "s", 6) if label == "raw" else ("", "o", 4)
    means, errors = _numbers(values, kind + "mean"), _numbers(values, kind + "error")
    inside = "none" if kind else colour
    axes.errorbar(
        x, means, errors, fmt=marker, ms=size, color=colour, mfc=inside, capsize=2, label=label
    )


def _raw_and_improved(axes: Axes, x: Points, values: Sequence[Estimate]) -> None:
    error_bars(axes, x, values, "raw", "0.65")
    error_bars(axes, x, values, "improved", "C0")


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
    _raw_and_improved(axes, betas**power, values)
    means, errors = _numbers(values, "mean"), _numbers(values, "error")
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


def _structure_factor(axes: Axes, lattice: Lattice, result: Result) -> None:
    values = result.structure_factor
    q, means = np.array([value.q for value in values]), _numbers(values, "mean")
    axes.set_title(f"$S(q)$ at $T$ = {1 / result.beta:.3g}")
    if q.shape[1] == 1:
        if values[0].exact is not None:
            order = q[:, 0].argsort()
            axes.plot(q[order, 0], _numbers(values, "exact")[order], color="k", lw=1, label="exact")
        _raw_and_improved(axes, q[:, 0], values)
        axes.set(xlabel="$q$", ylabel="$S(q)$")
        axes.legend(fontsize="small")
        return
    shifts = zone_lattice(lattice).numpy()
    images = q[:, None] + shifts  # a point on the zone's edge is drawn on both sides
    lengths = np.linalg.norm(images, axis=-1)
    shown = lengths < lengths.min(1, keepdims=True) + 1e-6
    if q.shape[1] == 3:  # the (h h l) plane
        shown &= abs(images[..., 0] - images[..., 1]) < 1e-9
        points, labels = (
            images[shown][:, [0, 2]] * [math.sqrt(2), 1],
            ("$q$ along (1 1 0)", "$q_z$"),
        )
    else:
        points, labels = images[shown], ("$q_x$", "$q_y$")
        angle = np.linspace(0, 2 * math.pi, 721)
        rays = np.stack([np.cos(angle), np.sin(angle)], 1)
        radius = 1 / (2 * rays @ shifts[1:].T / (shifts[1:] ** 2).sum(1)).max(1)
        axes.plot(*(rays * radius[:, None]).T, color="0.5", lw=1, zorder=0)
    colours = np.broadcast_to(means[:, None], shown.shape)[shown]
    _dots(axes, points, colours, "viridis", None)
    axes.set(xlabel=labels[0], ylabel=labels[1])


def _correlation(axes: Axes, lattice: Lattice, result: Result) -> None:
    turn = 2 * math.pi * np.arange(lattice.sites) / lattice.sites
    places = np.array(lattice.geometry.positions) if lattice.geometry else np.zeros((1, 1))
    segments = np.array(lattice.bonds)
    if places.shape[1] == 1:
        places = np.stack([np.cos(turn), np.sin(turn)], 1)
    else:  # bonds that wrap around are not drawn
        segments = segments[
            np.linalg.norm(places[segments[:, 0]] - places[segments[:, 1]], axis=1) < 1.01
        ]
        places = places @ np.array([[1, 0], [0, 1], [0.42, 0.27]])[: places.shape[1]]
    axes.add_collection(LineCollection(list(places[segments]), colors="0.75", lw=1, zorder=0))
    means = _numbers(result.correlation[: lattice.sites - 1], "mean")  # the pairs (0, j) come first
    _dots(axes, places[1:], means, "RdBu_r", max(abs(means).max(), 1e-9))
    axes.plot(*places[0], "k*", ms=14)
    axes.set_title(rf"$\langle S_0\cdot S_j\rangle$ at $T$ = {1 / result.beta:.3g}")
    axes.set_axis_off()


def _dots(axes: Axes, points: Points, values: Points, colours: str, reach: float | None) -> None:
    size = min(320, 7000 / len(points))
    dots = axes.scatter(
        points[:, 0], points[:, 1], size, values, cmap=colours, edgecolors="0.3", linewidths=0.5
    )
    if reach is not None:
        dots.set_clim(-reach, reach)
    axes.figure.colorbar(dots, ax=axes, shrink=0.85)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
