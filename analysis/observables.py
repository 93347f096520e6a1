"""Observables as formulas of the column means, with their errors and exact values."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..lattices.exact import Exact
from ..lattices.lattice import Lattice
from ..lattices.momenta import momenta, structure_weights
from ..lattices.problem import Problem
from ..lattices.symmetry import pair_orbits
from .bins import Bins, Formula, jackknife, linear_error
from .layout import ORDER, ORDER_SQUARED, SIGN, WINDING
from .value import Estimate

RESOLVED = 4.0  # errors between the sign and zero, below which no ratio is reported


@dataclass(frozen=True)
class Observables:
    scalars: dict[str, Estimate]
    correlation: list[Estimate]
    structure_factor: list[Estimate]


def scalar_formulas(lattice: Lattice, beta: float) -> dict[str, Formula]:
    """Each maps means [..., Q] to [..., 1]. All but the first two are ratios over the sign."""

    def ratio(means: Tensor, column: int) -> Tensor:
        return means[..., [column]] / means[..., [SIGN]]

    def specific_heat(means: Tensor) -> Tensor:
        order = ratio(means, ORDER)
        return (ratio(means, ORDER_SQUARED) - order**2 - order) / lattice.sites

    return {
        "sign": lambda means: means[..., [SIGN]],
        "order_sign": lambda means: means[..., [ORDER]],
        "energy": lambda m: (lattice.total_coupling / 4 - ratio(m, ORDER) / beta) / lattice.sites,
        "specific_heat": specific_heat,
        "susceptibility": lambda means: beta * ratio(means, WINDING) / 4,
    }


def sign_resolved(count: Tensor, sums: Tensor) -> bool:
    """Whether the sign is clearly above zero. One bin cannot tell, unless no sign was negative."""
    sign = jackknife(lambda means: means[..., [SIGN]], count, sums)
    return bool(sign.mean > RESOLVED * sign.error or sign.mean == 1)


def estimates(
    formula: Formula, count: Tensor, raw: Tensor, improved: Tensor, event: float, ratio: bool = True
) -> list[Estimate]:
    """Raw and improved estimates from bin sums. A ratio over an unresolved sign is unknown.

    `event` is how far one unusual sample lies from the usual ones. Where the raw samples scatter
    by less than a handful of such events, the next may simply not have come yet, as when a gap
    freezes the windings. The errors then include two of them, in place of being near zero.
    """
    plain, better = jackknife(formula, count, raw), jackknife(formula, count, improved)
    centre = improved.sum(0) / count.sum()
    trusted = not ratio or sign_resolved(count, raw)
    before, after = plain.error, better.error
    if not trusted:
        before, after = (linear_error(formula, centre, count, sums) for sums in (raw, improved))
    one_event = event / count.sum() / (centre[SIGN].abs() if ratio else 1.0)
    unseen = torch.where(before < 3 * one_event, 2 * one_event, 0.0)
    reduction = (before.hypot(unseen) / after.hypot(unseen)) ** 2
    errors = better.error.hypot(unseen), plain.error.hypot(unseen)
    rows = torch.stack(
        [better.mean, errors[0], plain.mean, errors[1], reduction, better.uncorrected]
    )
    if not trusted:
        rows[2:4] = math.nan
    if ratio and not sign_resolved(count, improved):
        rows[:] = math.nan
    known = [[x if math.isfinite(x) else None for x in row] for row in rows.T.tolist()]
    return [Estimate(*row[:5], uncorrected_mean=row[5]) for row in known]  # type: ignore[misc]


def analyse(
    problem: Problem, wanted: Collection[str], bins: Bins, exact: Exact | None
) -> Observables:
    """The sign, <n s>, the energy and the `wanted` observables. `exact` is only attached."""
    lattice, beta = problem.lattice, problem.beta
    raw, improved = bins.sums["raw"], bins.sums["improved"]
    scalars, per_site = {}, 1 / lattice.sites
    events = {
        "sign": 2.0 * lattice.frustrated,
        "order_sign": 1.0,
        "energy": per_site / beta,
        "specific_heat": 2 * per_site,
        "susceptibility": 2 * beta * per_site,
    }
    for name, formula in scalar_formulas(lattice, beta).items():
        is_ratio = name not in ("sign", "order_sign")
        if name in wanted or name == "energy" or not is_ratio:
            sums = (raw, improved)
            if name == "energy" and "energy" in bins.sums:
                sums = (raw[:, :2], bins.sums["energy"])
            [found] = estimates(formula, bins.count, *sums, events[name], is_ratio)
            scalars[name] = replace(found, exact=getattr(exact, name, None))

    correlation: list[Estimate] = []
    structure_factor: list[Estimate] = []
    if "correlation" not in wanted and "structure_factor" not in wanted:
        return Observables(scalars, correlation, structure_factor)
    pairs, orbit = pair_orbits(lattice)
    truth = None
    if exact is not None and exact.correlation is not None:
        truth = orbit.bincount(exact.correlation[pairs[0], pairs[1]]) / orbit.bincount()

    def by_orbit(means: Tensor) -> Tensor:
        return means[..., WINDING + 1 :] / means[..., [SIGN]]

    if "correlation" in wanted:
        found_by_orbit = estimates(by_orbit, bins.count, raw, improved, 3 * per_site)
        for (i, j), k in zip(pairs.T.tolist(), orbit.tolist(), strict=True):
            known = None if truth is None else float(truth[k])
            correlation.append(replace(found_by_orbit[k], sites=(i, j), exact=known))
    if "structure_factor" in wanted:
        weights = structure_weights(lattice, pairs, orbit)
        found_by_q = estimates(
            lambda m: 0.75 + by_orbit(m) @ weights.T, bins.count, raw, improved, 6 * per_site
        )
        for q, row, value in zip(momenta(lattice).tolist(), weights, found_by_q, strict=True):
            known = None if truth is None else float(0.75 + row @ truth)
            structure_factor.append(replace(value, q=tuple(q), exact=known))
    return Observables(scalars, correlation, structure_factor)
