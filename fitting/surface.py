"""The temperatures and fields that a measured curve needs, and the spline through them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from ..magnets.observables import MOLAR_TWINS
from ..magnets.problem import Node
from ..magnets.units import EMU_A_BOHR
from ..readers.curve import Curve

Array = NDArray[np.float64]
FIELD_MARGIN = 1.2  # another g rescales the field, so the estimates go this far to either side
LINEAR = 0.05  # the Zeeman energy of the largest moment over T, below which M / B is chi to 0.1%
LOOSEST = 0.1  # an estimate whose error is a larger share of the curve's height is out of reach


@dataclass(frozen=True)
class Grid:
    """One axis follows the curve.

    Where that is T, a field is flanked by a weaker and a stronger.
    """

    observable: str
    temperatures: tuple[float, ...]  # from hot to cold
    fields: tuple[float, ...]
    dense: bool = False  # whether one run gives it all, so that neighbours share their errors

    @property
    def nodes(self) -> list[Node]:
        return [(1 / t, b) for t in self.temperatures for b in self.fields]


def grid_for(curve: Curve, lattice: Lattice, dense: bool) -> Grid:
    """A `dense` grid is for a method whose one run serves every temperature and field."""
    free = dense and not lattice.anisotropy  # whether more fields cost nothing
    if curve.quantity == "M":
        count = 49 if free else 25 if dense else 12
        fields = np.linspace(0, FIELD_MARGIN * max(map(abs, curve.x)), count)
        return Grid("magnetization", (curve.held or math.nan,), tuple(fields.tolist()), dense)
    step, most = (1.12, 64) if dense else (1.25, 24)
    hot, cold, field = max(curve.x), min(curve.x), float(f"{curve.held or 0:.4g}")
    count = min(max(1 + math.ceil(math.log(hot / cold) / math.log(step)), 5), most)
    distinct = sorted(set(curve.x), reverse=True)
    temperatures = tuple(
        distinct if len(distinct) <= count else np.geomspace(hot, cold, count).tolist()
    )
    if _largest_moment(lattice) * field / cold < LINEAR:
        return Grid(curve.observable, temperatures, (0.0,), dense)
    factors = FIELD_MARGIN ** np.linspace(-1, 1, 7 if free else 3)
    observable = "specific_heat" if curve.quantity == "C" else "magnetization"
    return Grid(observable, temperatures, tuple((field * factors).tolist()), dense)


def _largest_moment(lattice: Lattice) -> float:
    """In kelvin a tesla. Ions may lock together if some J is negative, or the spins differ."""
    assert lattice.laboratory is not None
    locking = min(lattice.strengths, default=0) < 0 or len(set(lattice.halves)) > 1
    halves = min(sum(lattice.halves), 40) if locking else max(lattice.halves)
    return halves / 2 * lattice.laboratory.kelvin_a_tesla


def spline(nodes: Array, x: Array, degree: int) -> Array:
    """The matrix [points, nodes] of an interpolation."""

    from scipy.interpolate import make_interp_spline

    order = nodes.argsort()
    degree = min(degree, len(nodes) - 1)
    return np.asarray(make_interp_spline(nodes[order], np.eye(len(nodes))[order], degree)(x))


class Surface:
    """A curve as the estimates on its grid give it, for a g that is `ratio` times the magnet's.

    It keeps the nodes from the first to the last before one that is lost, and the points among
    them.
    """

    def __init__(
        self, curve: Curve, grid: Grid, found: Mapping[Node, Mapping[str, Estimate]], mole: float
    ) -> None:
        self.curve, self.grid, name = curve, grid, MOLAR_TWINS[grid.observable]
        values = [found.get(x, {}).get(name, Estimate()).scaled(mole) for x in grid.nodes]
        width, x = 1 if curve.quantity == "M" else len(grid.fields), np.array(curve.x)
        count = _leading_sound(values) // width
        self.nodes, self.values = grid.nodes[: count * width], values[: count * width]
        self.means = np.array([value.mean for value in self.values], dtype=float)
        if curve.quantity == "M":
            self.axis = np.array(grid.fields[:count])
            self.reached = abs(x) * FIELD_MARGIN <= (
                self.axis[-1] * (1 + 1e-9) if count > 3 else -1
            )
        else:
            self.axis = np.array(grid.temperatures[:count])
            self.reached = x >= self.axis.min(initial=math.inf) * (1 - 1e-9)
        self.x = x[self.reached]

    @property
    def depends_on_g(self) -> bool:
        return self.curve.quantity != "C" or any(self.grid.fields)

    def weights(self, ratio: float, degree: int = 3) -> Array:
        """[points, nodes]. A moment scales with g, and so does the field that it feels."""
        quantity = self.curve.quantity
        x = self.x
        axis = self.axis
        fields = np.array(self.grid.fields)
        if quantity == "M":  # which is odd in the field
            both = spline(np.r_[-axis[:0:-1], axis], (ratio * x).clip(-axis[-1], axis[-1]), degree)
            return ratio * (both[:, len(axis) - 1 :] - np.c_[0 * x, both[:, len(axis) - 2 :: -1]])
        along, across = spline(np.log(axis), np.log(x), degree), np.ones(1)
        if fields.any():
            felt = np.clip(ratio * np.median(fields), fields[0], fields[-1])
            across = spline(fields, np.array([felt]), degree)[0]
        if quantity != "C":  # chi T is the smoother
            along = along * ratio**2 * axis / (x[:, None] if quantity == "chi" else 1)
            across = across * EMU_A_BOHR / (1e4 * fields) if fields.any() else across
        return np.asarray((along[:, :, None] * across).reshape(len(x), -1))


def _leading_sound(values: Sequence[Estimate]) -> int:
    height = max((abs(x.mean or 0) for x in values), default=0)
    sound = [
        x.mean is not None and (x.error is not None and (x.total_error or 0) <= LOOSEST * height)
        for x in values
    ]
    return [*sound, False].index(False)
