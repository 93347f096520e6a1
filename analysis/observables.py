"""The estimates of all observables of one problem, whichever method gives them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from ..magnets.lattice import Lattice
from ..magnets.momenta import reported_momenta
from ..magnets.observables import ALWAYS, MOLAR_TWINS, OBSERVABLES, OF_MOMENT, OF_PAIRS
from ..magnets.problem import Problem
from ..magnets.symmetry import pair_orbits
from .bins import Bins
from .estimates import estimates
from .formulas import Formulas
from .value import Estimate
from .weighing import weighed

# From an observable's name to its estimate, or to one for each orbit of pairs or each momentum.
Source = Callable[[str], Sequence[Estimate]]
Truth = Callable[[str], Sequence[float | None]]  # likewise to its exact values


@dataclass(frozen=True)
class Observables:
    scalars: dict[str, Estimate]
    correlation: list[Estimate]
    structure_factor: list[Estimate]

    def withheld(self) -> "Observables":
        scalars = {name: value.withheld() for name, value in self.scalars.items()}
        lists = (
            [x.withheld() for x in values] for values in (self.correlation, self.structure_factor)
        )
        return Observables(scalars, *lists)


def analyse(
    problem: Problem, wanted: Collection[str], bins: Bins | Sequence[Bins], exact: Truth | None
) -> Observables:
    """Estimate the observables from bins, or from unlike parts. `exact` is only attached."""
    parts = [bins] if isinstance(bins, Bins) else bins
    formulas = Formulas(problem, parts[0].names)

    def source(name: str) -> list[Estimate]:
        if (quantity := formulas.quantity(name)) is None:
            return [Estimate()]
        pooled = weighed(parts, quantity)
        kind = "energy" if name == "energy" and "energy" in pooled.sums else "improved"
        return estimates(quantity, pooled, kind)

    return assemble(problem, wanted, source, exact)


def moment_names(lattice: Lattice, wanted: Collection[str]) -> dict[str, str]:
    """Return the names under which a `Source` must give molar values, by observable.

    A molar value is usually a multiple of the one per site. With g tensors it is not.
    """
    needed = lattice.has_own_moment and lattice.laboratory
    return {
        name: moment_name for name, moment_name in OF_MOMENT.items() if needed and name in wanted
    }


def assemble(
    problem: Problem, wanted: Collection[str], source: Source, exact: Truth | None
) -> Observables:
    """Return the sign, <n s>, the energy and the `wanted` observables, with their molar twins."""
    lattice = problem.lattice
    found = {}
    of_moment = moment_names(lattice, wanted)
    for name in (*(x for x in OBSERVABLES if x in ALWAYS or x in wanted), *of_moment.values()):
        found[name] = list(source(name))
        if exact:
            truths = zip(found[name], exact(name), strict=True)
            found[name] = [replace(value, exact=truth) for value, truth in truths]
    scalars = {name: values[0] for name, values in found.items() if name not in OF_PAIRS}
    if units := lattice.laboratory:
        for name in [x for x in MOLAR_TWINS if x in scalars]:
            estimate = scalars.pop(of_moment[name]) if name in of_moment else scalars[name]
            scalars[MOLAR_TWINS[name]] = estimate.scaled(units.molar(name, lattice.moment_ratio))
    component = "zz" if problem.field else None
    correlation = []
    structure_factor = []
    if lattice.anisotropy:
        component = lattice.anisotropy.component
    if "correlation" in found:
        pairs, orbit = pair_orbits(lattice)
        for (i, j), k in zip(pairs.T.tolist(), orbit.tolist(), strict=True):
            correlation.append(replace(found["correlation"][k], sites=(i, j), component=component))
    if "structure_factor" in found:
        momenta = reported_momenta(lattice).tolist()
        for q, value in zip(momenta, found["structure_factor"], strict=True):
            structure_factor.append(replace(value, q=tuple(q), component=component))
    return Observables(scalars, correlation, structure_factor)
