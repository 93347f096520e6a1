"""The temperatures and fields at which the sources of a crystal are compared."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...magnets.anisotropy import Array
from ...magnets.problem import Node
from ...magnets.unit_cell import UnitCell

STEP = 1.15  # between neighbouring temperatures
WIDE_STEP = 1.4  # the same for those that are added to many fields
MANY_FIELDS = 4
HOTTEST = 10.0  # times the crystal's own temperature. Even the smallest torus is the crystal there
MOST_ADDED = 70  # temperatures in one field, which span four decades
DENSE_STEP = 1.07  # A curve that is denser than this is computed on such a grid, and interpolated.
FEWEST_INTERPOLATED = 48  # temperatures


def own_temperature(crystal: UnitCell) -> float:
    """Return that at which neighbours become correlated: J for the square lattice of spins 1/2."""
    squares = [k * (k + 2) / 4 for k in crystal.halves]
    total = sum(x.strength**2 * squares[x.first] * squares[x.second] for x in crystal.links)
    return 2 / 3 * math.sqrt(2 * total / len(squares))


class Grid:
    """The `nodes` hold the `asked` ones, or a curve to interpolate them on, and hotter ones.

    A size error is judged along the whole way from high temperatures, since cold tori may all agree
    and be wrong. A molecule has no size error, and its `scale` of zero adds no temperature.
    """

    def __init__(self, asked: Sequence[Node], scale: float, zeeman_a_field: float) -> None:
        self.asked = asked
        by_field: dict[float, list[float]] = {}
        for beta, field in asked:
            by_field.setdefault(field, []).append(beta)
        nodes: list[Node] = []
        needed: list[bool] = []
        self.lines: list[NDArray[np.intp]] = []  # the nodes of each field, from hot to cold
        for field, betas in by_field.items():
            kept_betas = _thinned(sorted(betas))
            step = WIDE_STEP if field and len(by_field) > MANY_FIELDS else STEP
            line = sorted([*kept_betas, *_added(kept_betas, scale, step)])
            self.lines.append(len(nodes) + np.arange(len(line)))
            nodes += [(beta, field) for beta in line]
            needed += np.isin(line, kept_betas).tolist()
        self.nodes = tuple(nodes)
        self.is_needed = np.array(needed)
        self.betas, self.fields = np.array(nodes).T
        # In these coordinates [nodes, 2] the curves are about equally smooth everywhere.
        in_field = np.arcsinh(self.betas * self.fields * zeeman_a_field)
        self.places = np.c_[np.log(self.betas), in_field]
        self.index = {node: k for k, node in enumerate(nodes)}

    def nearest(self) -> list[int]:
        """Return for each asked node the number of itself, or of the next colder one."""
        lines = {float(self.fields[x[0]]): x for x in self.lines}
        return [
            int(lines[field][np.searchsorted(self.betas[lines[field]], beta)])
            for beta, field in self.asked
        ]

    def at_asked(self, mean: Array, *errors: Array) -> list[Array]:
        """Interpolate a mean and its errors to the asked nodes, which adds to the first error."""
        from scipy.interpolate import make_interp_spline

        found = [x[self.nearest()] for x in (mean, *errors)]
        if all(x in self.index for x in self.asked):
            return found
        betas, fields = np.array(self.asked).T
        is_between = np.array([x not in self.index for x in self.asked])
        for values in found:
            values[is_between] = math.nan
        is_known = np.isfinite(mean + sum(errors))
        for line in self.lines:
            for run in np.split(line, np.flatnonzero(np.diff(is_known[line])) + 1):
                along = self.betas[run]
                inside = is_between & (fields == self.fields[run[0]])
                inside &= (along[0] <= betas) & (betas <= along[-1])
                if not (is_known[run[0]] and inside.any()):
                    continue
                degree = min(3, len(run) - 1)
                x = np.log(betas[inside])
                fine, rough = (
                    make_interp_spline(np.log(along), mean[run], k)(x) for k in (degree, degree - 1)
                )
                found[0][inside] = fine
                for values, error in zip(found[1:], errors, strict=True):
                    values[inside] = np.interp(x, np.log(along), error[run])
                found[1][inside] = np.hypot(found[1][inside], fine - rough)
        return found


def _thinned(betas: list[float]) -> list[float]:
    count = 1 + math.ceil(math.log(betas[-1] / betas[0]) / math.log(DENSE_STEP))
    if len(betas) <= max(count, FEWEST_INTERPOLATED):
        return betas
    return [betas[0], *np.geomspace(betas[0], betas[-1], max(count, 6))[1:-1].tolist(), betas[-1]]


def _added(betas: list[float], scale: float, step: float) -> list[float]:
    if not scale:
        return []
    hottest = 1 / (HOTTEST * scale)
    count = min(math.log(betas[-1] / hottest) / math.log(step), MOST_ADDED)
    ladder = hottest * step ** np.arange(count)
    is_new = abs(np.log(ladder)[:, None] - np.log(betas)).min(1) > math.log(step) / 2
    return list(ladder[is_new].tolist())
