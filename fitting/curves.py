"""Measured curves against the results of any method."""

from collections.abc import Sequence

from ..magnets.lattice import Lattice
from ..magnets.observables import OBSERVABLES
from ..methods.context import Task
from ..methods.interface import Method
from ..readers.curve import Curve
from ..reports.report import Result
from .comparison import Comparison, comparisons, fit_curves, surfaces_for
from .regression import Terms
from .surface import Grid, Surface, grid_for


def _grids(curves: Sequence[Curve], method: Method, lattice: Lattice) -> list[Grid]:
    return [grid_for(x, lattice, method.serves_all(lattice)) for x in curves]


def task_for(
    curves: Sequence[Curve], method: Method, lattice: Lattice, wanted: Sequence[str]
) -> Task:
    """What the curves need, less any temperature or field that is past the method's limits."""
    grids = _grids(curves, method, lattice)
    nodes = sorted({node for grid in grids for node in grid.nodes})
    if not method.serves_all(lattice):
        nodes = [x for x in nodes if method.applies(Task(lattice, (x,)))] or nodes[:1]
    needed = {*wanted, *(x.observable for x in grids)}
    needed |= {"magnetization"} if any(field for _, field in nodes) else set()
    return Task(lattice, tuple(nodes), tuple(x for x in OBSERVABLES if x in needed), True)


def surfaces_of(
    curves: Sequence[Curve], method: Method, lattice: Lattice, results: Sequence[Result]
) -> list[Surface]:
    found = {(x.beta, x.field): x.observables for x in results}
    return surfaces_for(curves, _grids(curves, method, lattice), lattice, found)


def compare(
    curves: Sequence[Curve],
    method: Method,
    lattice: Lattice,
    results: Sequence[Result],
    terms: Terms,
) -> list[Comparison]:
    surfaces = surfaces_of(curves, method, lattice, results)
    return comparisons(surfaces, fit_curves(surfaces, lattice, terms))
