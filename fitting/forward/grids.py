"""The temperatures and fields at which a method runs, so that a curve can be interpolated."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...magnets.lattice import Lattice
from ...magnets.observables import OBSERVABLES
from ...magnets.problem import Node
from ...methods.context import Task
from ...methods.interface import Method
from ...readers.curve import Curve

FIELD_MARGIN = 1.2  # another g rescales the field, so the grid goes this far to either side
FEEDBACK_MARGIN = 3.0  # the same with a mean field, which changes the field that the magnet feels
LINEAR = 0.05  # the Zeeman energy of the largest moment over T, below which M / B is chi to 0.1%


@dataclass(frozen=True)
class Grid:
    observable: str
    temperatures: tuple[float, ...]  # from hot to cold
    fields: tuple[float, ...]

    def nodes(self, scale: float = 1.0) -> list[Node]:
        """Return those for a magnet whose couplings are `scale` times as large."""
        return [(1 / (t * scale), b * scale) for t in self.temperatures for b in self.fields]


def grid_for(curve: Curve, lattice: Lattice, dense: bool, stretch: float = 1.0) -> Grid:
    """A `dense` grid is for a method whose one run serves every temperature.

    With a `stretch` it also serves couplings that are so many times larger or smaller.
    """
    assert lattice.laboratory is not None
    free, feedback = dense and not lattice.anisotropy, lattice.laboratory.mean_field
    if curve.quantity == "M":  # `free` says that more fields cost nothing
        top = stretch * (FEEDBACK_MARGIN if feedback < 0 else FIELD_MARGIN) * max(map(abs, curve.x))
        fields = np.linspace(0, top, 49 if free else 25 if dense else 12)
        shifts = stretch ** np.linspace(1, -1, 4 if dense else 3) if stretch > 1 else np.ones(1)
        temperatures = (curve.held or math.nan) * shifts
        return Grid("magnetization", tuple(temperatures.tolist()), tuple(fields.tolist()))
    step, most = (1.12, 64) if dense else (1.25, 24)
    hot, cold = max(curve.x) * stretch, min(curve.x) / stretch
    count = min(max(1 + math.ceil(math.log(hot / cold) / math.log(step)), 5), most)
    places, field = sorted(set(curve.x), reverse=True), float(f"{curve.held or 0:.4g}")
    if len(places) > count or stretch > 1:
        places = np.geomspace(hot, cold, count).tolist()
    if _largest_moment(lattice) * field / min(curve.x) < LINEAR:
        return Grid(curve.observable, tuple(places), (0.0,))
    margin = stretch * (FEEDBACK_MARGIN if feedback else FIELD_MARGIN)
    factors = margin ** np.linspace(-1, 1, 7 if free or feedback else 3)
    observable = "specific_heat" if curve.quantity == "C" else "magnetization"
    return Grid(observable, tuple(places), tuple((field * factors).tolist()))


def coarse_grid(curve: Curve, stretch: float) -> Grid:
    """Return a grid for a first survey. It takes a curve against T as if it had no field.

    Its nodes are powers of one factor, so that all curves share them.
    """

    def powers(low: float, high: float, factor: float) -> tuple[float, ...]:
        first, last = math.log(low / stretch, factor), math.log(high * stretch, factor)
        return tuple(factor**k for k in range(math.floor(first), math.ceil(last) + 1))

    if curve.quantity != "M":
        return Grid(curve.observable, powers(min(curve.x), max(curve.x), 1.25)[::-1], (0.0,))
    top, held = max(map(abs, curve.x)), curve.held or math.nan
    return Grid("magnetization", powers(held, held, 1.25**2)[::-1], powers(top / 4, top, 1.4))


def _largest_moment(lattice: Lattice) -> float:
    """In kelvin a tesla. Ions may lock together if some J is negative, or the spins differ."""
    assert lattice.laboratory is not None
    locking = min(lattice.strengths, default=0) < 0 or len(set(lattice.halves)) > 1
    halves = min(sum(lattice.halves), 40) if locking else max(lattice.halves)
    return halves / 2 * lattice.laboratory.kelvin_a_tesla


def task_on(
    grids: Sequence[Grid], method: Method, lattice: Lattice, wanted: Iterable[str], scale: float = 1
) -> Task:
    """Return the task of these grids, less any node that is past the method's limits."""
    nodes = sorted({node for grid in grids for node in grid.nodes(scale)})
    if not method.serves_all(lattice):
        nodes = [x for x in nodes if method.applies(Task(lattice, (x,)))] or nodes[:1]
    needed = {*wanted, *(x.observable for x in grids)}
    needed |= {"magnetization"} if any(field for _, field in nodes) else set()
    return Task(lattice, tuple(nodes), tuple(x for x in OBSERVABLES if x in needed), True)
