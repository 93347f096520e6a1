"""Whether weighted samples can be trusted, or a few of them carry everything."""

import math
import statistics
from dataclasses import replace
from typing import Any

from ..magnets.problem import Problem
from .alerts import Alert
from .bins import Bins
from .layout import SIGN

FEWEST_EFFECTIVE = 100  # samples
STEEP_TAIL = 0.7
FEWEST_IF_STEEP = 500
GROWTH = 3.5  # the power of beta with which the exponent grows, at the least
COLDER = "--method auto goes colder on a small magnet, and --size bulk on a crystal."
COLDER_PAIRS = "--method auto goes colder on up to about 24 spins 1/2."
USEFUL = 2000  # effective samples that the advice aims at


def effective_samples(bins: Bins) -> float:
    """Return (sum w)^2 / sum w^2 of the signed weights."""
    return float(
        bins.sums["weighted"][:, SIGN].sum().clamp(min=0) ** 2 / bins.sums["squares"].sum()
    )


def exponent(bins: Bins) -> float:
    """Return ln of the samples that one effective sample takes."""
    if "squares" in bins.sums:
        return math.log(float(bins.count.sum()) / max(effective_samples(bins), 1))
    return -2 * math.log(max(float(bins.mean("improved")[SIGN]), 1e-3))


def fewest_effective(tail: float) -> int:
    """Return the fewest effective samples that suffice for weights whose tail has this Pareto k."""
    return FEWEST_IF_STEEP if tail > STEEP_TAIL else FEWEST_EFFECTIVE


def out_of_reach(problem: Problem, bins: Bins, diagnostics: list[dict[str, Any]]) -> list[Alert]:
    """Return the alert under which every number is withheld."""
    if "squares" not in bins.sums:
        return []
    samples = float(bins.count.sum())
    effective = effective_samples(bins)
    tail = statistics.fmean(seen.get("weight_tail") or 0.0 for seen in diagnostics)
    fewest = fewest_effective(tail)
    if effective >= min(fewest, samples / 4):
        return []
    # The samples cannot show an exponent above the log of their number, but the pilot can.
    largest = max(exponent(bins), *(x.get("exponent", 0.0) for x in diagnostics))
    share = max(math.log(samples / USEFUL), 0.5) / largest
    advice = f"Take at least {USEFUL * math.exp(min(largest, 600)):.0e} samples"
    if share < 1:
        hotter = replace(problem, beta=float(f"{problem.beta * share ** (1 / GROWTH):.2g}"))
        advice += f". These would do at about {hotter}"
        if (sites := int(share * problem.lattice.sites)) > 2:
            advice += f", or on {sites} sites"
    message = (
        f"The weights amount to {effective:.0f} effective samples, where {fewest} are needed, and "
        f"their tail has Pareto k {tail:.2f}. So every number is withheld. {advice}. "
        f"{COLDER}"
    )
    return [Alert("out_of_reach", message)]
