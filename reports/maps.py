"""The panels that show the spins' correlations in space."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..magnets.lattice import Lattice
from ..magnets.momenta import geometry_of, zone_lattice
from ..magnets.problem import Problem
from .markers import Points, numbers, raw_and_improved
from .report import Result


def _at(lattice: Lattice, result: Result) -> str:
    if lattice.laboratory:
        return f" at {Problem(lattice, result.beta, result.field)}"
    field = f", $h$ = {result.field:g}" if result.field else ""
    return f" at $T$ = {1 / result.beta:.3g}{field}"


def structure_factor_map(axes: Axes, lattice: Lattice, result: Result) -> None:
    values = result.structure_factor
    q = np.array([value.q for value in values])
    means = numbers(values, "mean")
    axes.set_title(f"$S^{{{values[0].component or ''}}}(q)$" + _at(lattice, result))
    geometry = geometry_of(lattice)
    if geometry.reciprocal_units:  # the line or the plane of the longest sides
        shown_axes = [
            k
            for k in np.argsort(geometry.size, kind="stable")[::-1][:2].tolist()
            if geometry.size[k] > 1 or geometry.periods
        ] or [0]
        shown_axes.sort()
        inside = np.abs(np.delete(q, shown_axes, 1)).sum(1) == 0
        q = q[inside][:, shown_axes]
        means = means[inside]
        values = [x for x, keep in zip(values, inside, strict=True) if keep]
        names = [f"${'hkl'[k]}$ (r.l.u.)" for k in shown_axes]
        if len(names) == 2:
            _dots(axes, q, means, "viridis", None)
            axes.set(xlabel=names[0], ylabel=names[1])
            return
    if q.shape[1] == 1:
        if values[0].exact is not None:
            order = q[:, 0].argsort()
            axes.plot(q[order, 0], numbers(values, "exact")[order], color="k", lw=1, label="exact")
        raw_and_improved(axes, q[:, 0], values)
        axes.set(
            xlabel=names[0]
            if geometry.reciprocal_units
            else "$q$"
            if geometry.cell
            else "$|q|$ of a powder",
            ylabel="$S(q)$",
        )
        axes.legend(fontsize="small")
        return
    shifts = zone_lattice(lattice).numpy()
    images = q[:, None] + shifts  # a point on the zone's edge is drawn on both sides
    lengths = np.linalg.norm(images, axis=-1)
    shown = lengths < lengths.min(1, keepdims=True) + 1e-6
    if q.shape[1] == 3:  # the (h h l) plane
        shown &= abs(images[..., 0] - images[..., 1]) < 1e-9
        points = images[shown][:, [0, 2]] * [math.sqrt(2), 1]
        labels = ("$q$ along (1 1 0)", "$q_z$")
    else:
        points = images[shown]
        labels = ("$q_x$", "$q_y$")
        angle = np.linspace(0, 2 * math.pi, 721)
        rays = np.stack([np.cos(angle), np.sin(angle)], 1)
        radius = 1 / (2 * rays @ shifts[1:].T / (shifts[1:] ** 2).sum(1)).max(1)
        axes.plot(*(rays * radius[:, None]).T, color="0.5", lw=1, zorder=0)
    colours = np.broadcast_to(means[:, None], shown.shape)[shown]
    _dots(axes, points, colours, "viridis", None)
    axes.set(xlabel=labels[0], ylabel=labels[1])


def correlation_map(axes: Axes, lattice: Lattice, result: Result) -> None:
    turn = 2 * math.pi * np.arange(lattice.sites) / lattice.sites
    places = np.array(lattice.geometry.positions) if lattice.geometry else np.zeros((1, 1))
    segments = np.array(lattice.bonds)
    if places.shape[1] == 1:
        places = np.stack([np.cos(turn), np.sin(turn)], 1)
    else:  # bonds that wrap around are not drawn
        lengths = np.linalg.norm(places[segments[:, 0]] - places[segments[:, 1]], axis=1)
        if geometry_of(lattice).cell:
            segments = segments[lengths <= 1.2 * lengths.min()]
        places = places @ np.array([[1, 0], [0, 1], [0.42, 0.27]])[: places.shape[1]]
    axes.add_collection(LineCollection(list(places[segments]), colors="0.75", lw=1, zorder=0))
    means = numbers(result.correlation[: lattice.sites - 1], "mean")  # the pairs (0, j) come first
    _dots(axes, places[1:], means, "RdBu_r", max(abs(means).max(), 1e-9))
    axes.plot(*places[0], "k*", ms=14)
    axis = (result.correlation[0].component or "")[:1]
    product = f"S^{axis}_0 S^{axis}_j" if axis else r"S_0\cdot S_j"
    axes.set_title(rf"$\langle {product}\rangle$" + _at(lattice, result))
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
