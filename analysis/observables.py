"""The estimates of all observables, from the bins."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..lattices.exact import Exact
from ..lattices.momenta import reported_momenta, structure_weights
from ..lattices.problem import Problem
from ..lattices.symmetry import pair_orbits
from ..lattices.units import MOLAR_TWINS
from .bins import Bins
from .formulas import ratio, scalar_formulas, single_events
from .jackknife import Formula, linear_error
from .layout import SIGN, WINDING
from .uncertainty import UNSEEN, few_bins_factor, over_sign, resolved, sign_of, spread
from .value import Estimate

ROUNDING = 1e-7  # of float32, in which the controls are computed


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


def estimates(
    formula: Formula, bins: Bins, event: float, is_ratio: bool = True, kind: str = "improved"
) -> list[Estimate]:
    """Raw and improved estimates. A ratio over an unresolved sign is unknown.

    `event` is how far one unusual sample lies from the usual ones. Where the samples scatter by
    no more than a few such events before any control, the next may simply not have come yet, as
    when a gap freezes the windings. The errors then allow for it.
    """
    count, base = bins.count, "raw" if "raw" in bins.sums else "weighted"
    base = base if base in bins.sums else kind
    plain, better = spread(formula, bins, base), spread(formula, bins, kind)
    signs = spread(sign_of, bins, base), spread(sign_of, bins, kind)
    centre = bins.sums[kind].sum(0) / count.sum()
    trusted = not is_ratio or resolved(signs[0])
    before, after = plain.scatter, better.scatter
    if not trusted:
        before, after = (
            linear_error(formula, centre, count, bins.sums[name][:, : len(centre)])
            * few_bins_factor(len(count))
            for name in (base, kind)
        )
    one_event = event / count.sum()
    if base == "raw" and is_ratio:
        one_event = one_event / centre[SIGN].abs()
    elif base != "raw" and not is_ratio:
        one_event = one_event * centre[SIGN].abs()
    seen = before / one_event  # the root of the number of events
    floor = torch.where(seen < 2 * UNSEEN, UNSEEN * one_event, 0.0)
    allowances = (
        floor.maximum(plain.missed) if trusted else floor,
        (floor * torch.where(seen < UNSEEN, 1.0, after / before))
        .nan_to_num()
        .maximum(better.missed),
    )
    rounding = ROUNDING * better.fit.mean.abs() * (after > 0)
    allowances = allowances[0], allowances[1].maximum(rounding)
    reduction = (before.hypot(allowances[0]) / after.hypot(allowances[1])) ** 2
    values = []
    for found, allowance, sign in zip((better, plain), allowances[::-1], signs[::-1], strict=True):
        shift, factor = over_sign(found, sign) if is_ratio else (0.0, 1.0)
        values += [found.fit.mean + shift, found.scatter.hypot(allowance) * factor]
    rows = torch.stack([*values, reduction, better.fit.uncorrected])
    if not trusted or base != "raw":
        rows[2 : 4 if base == "raw" else 5] = math.nan
    if is_ratio and not resolved(signs[1]):
        rows[:] = math.nan
    known = [[x if math.isfinite(x) else None for x in row] for row in rows.T.tolist()]
    return [Estimate(*row[:5], uncorrected_mean=row[5]) for row in known]  # type: ignore[misc]


def analyse(
    problem: Problem, wanted: Collection[str], bins: Bins, exact: Exact | None
) -> Observables:
    """The sign, <n s>, the energy and the `wanted` observables. `exact` is only attached."""
    scalars, events = {}, single_events(problem)
    for name, formula in scalar_formulas(problem).items():
        is_ratio = name not in ("sign", "order_sign")
        if name in wanted or name == "energy" or not is_ratio:
            kind = "energy" if name == "energy" and "energy" in bins.sums else "improved"
            [found] = estimates(formula, bins, events[name], is_ratio, kind)
            scalars[name] = replace(found, exact=getattr(exact, name, None))
    if units := problem.lattice.laboratory:
        twins = {name: twin for name, twin in MOLAR_TWINS.items() if name in scalars}
        scalars |= {twin: scalars[name].scaled(units.molar(name)) for name, twin in twins.items()}
    if "correlation" not in wanted and "structure_factor" not in wanted:
        return Observables(scalars, [], [])
    return Observables(scalars, *_in_space(problem, wanted, bins, exact))


def _in_space(
    problem: Problem, wanted: Collection[str], bins: Bins, exact: Exact | None
) -> tuple[list[Estimate], list[Estimate]]:
    """The correlations and S(q). In a field they are those of S^z alone."""
    lattice, events, component = (
        problem.lattice,
        single_events(problem),
        "zz" if problem.field else None,
    )
    pairs, orbit = pair_orbits(lattice)
    matrix = None if exact is None else exact.correlation
    truth = (
        None if matrix is None else orbit.bincount(matrix[pairs[0], pairs[1]]) / orbit.bincount()
    )
    first = -int(orbit.max()) - 1

    def by_orbit(means: Tensor) -> Tensor:
        return means[..., first:] / means[..., [SIGN]]

    correlation, structure_factor = [], []
    if "correlation" in wanted:
        found = estimates(by_orbit, bins, events["correlation"])
        for (i, j), k in zip(pairs.T.tolist(), orbit.tolist(), strict=True):
            known = None if truth is None else float(truth[k])
            correlation.append(replace(found[k], sites=(i, j), exact=known, component=component))
    if "structure_factor" in wanted:
        weights = structure_weights(lattice, pairs, orbit)

        def by_momentum(means: Tensor) -> Tensor:
            if problem.field:  # <(S^z)^2> is no constant, but S(0) is <M^2> / N
                return ratio(means, WINDING) / 4 + by_orbit(means) @ (weights - weights[0]).T
            on_site = sum(k * (k + 2) for k in lattice.halves) / (4 * lattice.sites)
            return on_site + by_orbit(means) @ weights.T

        found = estimates(by_momentum, bins, events["structure_factor"])
        for q, row, value in zip(reported_momenta(lattice).tolist(), weights, found, strict=True):
            known = None
            if matrix is not None and truth is not None:
                known = float(matrix.diagonal().mean() + row @ truth)
            structure_factor.append(replace(value, q=tuple(q), exact=known, component=component))
    return correlation, structure_factor
