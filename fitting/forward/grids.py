"""The temperatures and fields at which a method runs, so that a curve can be interpolated."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...magnets.anisotropy import Direction
from ...magnets.lattice import Lattice
from ...magnets.observables import OBSERVABLES
from ...magnets.problem import Node
from ...methods.context import Task
from ...methods.interface import Method
from ...readers.curve import Curve

FIELD_MARGIN = 1.2  # Another g rescales the field, so a comparison goes this far to either side.
FEEDBACK_MARGIN = 3.0  # the same with a mean field, which changes the field that the magnet feels
LINEAR = 0.05  # the Zeeman energy of the largest moment over T, below which M / B is chi to 0.1%
STEP = 0.04  # the relative step of a difference, large enough to stand above noise and truncation
# The ratio of neighbouring temperatures, and the most of them, for a dense grid and for another.
DENSE_TEMPERATURES = (1.12, 64)
SPARSE_TEMPERATURES = (1.25, 24)
FEWEST_TEMPERATURES = 5
DENSE_FIELDS = (16, 48)  # the fewest and the most on an isotherm
SPARSE_FIELDS = 11
MOST_LOCKED = 40  # spins 1/2 that are taken to move as one


@dataclass(frozen=True)
class TableGrid:
    observable: str
    temperatures: tuple[float, ...]  # from hot to cold
    fields: tuple[float, ...]  # rising

    @property
    def nodes(self) -> list[Node]:
        return [(1 / t, b) for t, b in itertools.product(self.temperatures, self.fields)]


def direction_of(curve: Curve, lattice: Lattice) -> Direction | None:
    """Return that of the curve's field, or None if the magnet is isotropic."""
    if lattice.anisotropy is None:
        return None
    return lattice.anisotropy.direction if curve.direction is None else tuple(curve.direction)


def grid_for(
    curve: Curve, lattice: Lattice, dense: bool, factors: Sequence[float] = ()
) -> TableGrid:
    """Choose the nodes for some curves. A `dense` grid is for a method whose one run serves all T.

    The `factors` multiply the curve's field. By default they span the g of a comparison.
    """
    assert lattice.laboratory is not None
    feedback = lattice.laboratory.mean_field
    if feedback or not factors:
        margin = FEEDBACK_MARGIN if feedback else FIELD_MARGIN
        count = 7 if feedback or (dense and not lattice.anisotropy) else 3
        factors = (margin ** np.linspace(-1, 1, count)).tolist()
    if curve.quantity == "M":
        assert curve.held is not None
        top = (FIELD_MARGIN if feedback > 0 else max(factors)) * max(map(abs, curve.x))
        # M(B) has no feature that is narrower than the temperature.
        widths = top * lattice.laboratory.kelvin_a_tesla / curve.held
        count = int(np.clip(2 * widths, *DENSE_FIELDS)) if dense else SPARSE_FIELDS
        return TableGrid(
            "magnetization", (curve.held,), tuple(np.linspace(0, top, count + 1)[1:].tolist())
        )
    step, most = DENSE_TEMPERATURES if dense else SPARSE_TEMPERATURES
    count = 1 + math.ceil(math.log(max(curve.x) / min(curve.x)) / math.log(step))
    count = min(max(count, FEWEST_TEMPERATURES), most)
    places = sorted(set(curve.x), reverse=True)
    if len(places) > count:
        places = np.geomspace(max(curve.x), min(curve.x), count).tolist()
    field = float(f"{curve.held or 0:.4g}")
    if _largest_moment(lattice) * field / min(curve.x) < LINEAR:
        return TableGrid(curve.observable, tuple(places), (0.0,))
    observable = "specific_heat" if curve.quantity == "C" else "magnetization"
    return TableGrid(observable, tuple(places), tuple(field * x for x in factors))


def _largest_moment(lattice: Lattice) -> float:
    """Return the largest moment in K/T. Ions may lock if some J < 0, or if their spins differ."""
    assert lattice.laboratory is not None
    locking = min(lattice.strengths, default=0) < 0 or len(set(lattice.halves)) > 1
    halves = min(sum(lattice.halves), MOST_LOCKED) if locking else max(lattice.halves)
    return halves / 2 * lattice.laboratory.kelvin_a_tesla


def task_on(
    grids: Sequence[TableGrid], method: Method, lattice: Lattice, wanted: Iterable[str]
) -> Task:
    """Return the task of these grids, less any node that is past the method's limits."""
    nodes = sorted({node for grid in grids for node in grid.nodes})
    if not method.serves_all(lattice):
        nodes = [x for x in nodes if method.applies(Task(lattice, (x,)))] or nodes[:1]
    needed = {*wanted, *(x.observable for x in grids)}
    if any(field for _, field in nodes):
        needed.add("magnetization")
    return Task(lattice, tuple(nodes), tuple(x for x in OBSERVABLES if x in needed), True)
