"""How cold a magnet can be taken: the lowest temperature at which three minutes give chi to 1%."""

import math
import time
from functools import partial
from operator import itemgetter

from ...analysis.reach import FEWEST_IF_STEEP, effective_samples
from ...commands import api
from .workbench import Bench, Row, seed_of

ACCURACY, SECONDS = 0.01, 180
ATTEMPTS = 4
PROBE, AIM = 15, 110  # the seconds of a short run, and those that a long one aims at
NEAR = 0.05  # of beta, where the search ends
BETA = itemgetter("beta")
# For each family: its sizes, other settings, and about ln(1 / <s>^2) per site at beta 1.
FAMILIES: dict[str, tuple[tuple[str, ...], Row, float]] = {
    "triangular": (("6x6", "12x12", "24x24"), {}, 0.23),
    "kagome": (("4x4", "7x7", "14x14"), {}, 0.07),
    "pyrochlore": (("2x2x3", "3x3x4", "5x5x6"), {}, 0.3),
    "square": (("6x6", "12x12", "24x24"), {"j2": 0.1}, 0.04),
}
SITES = (40, 150, 600)
# For each estimator: its exponent over the plain one, and the power of beta with which that grows.
ESTIMATORS = {"plain": (1.0, 2.6), "loopwise": (0.13, 3.8)}
SPINS = (1.0, 2.5)


def _run(name: str, settings: Row, beta: float, seconds: float, target: float | None = None) -> Row:
    """Chi, with the exponent, and the seconds that the accuracy would need at this beta."""
    start = time.monotonic()
    [result] = api.measure(
        **settings, beta=beta, minutes=seconds / 60, observables="susceptibility", no_exact=True,
        target="susceptibility", target_error=target, seed=seed_of(name), quiet=True,
    ).results  # fmt: skip
    chi, sign, bins = result["susceptibility"], result["sign"], result.record.bins
    found: Row = {
        "beta": beta,
        "seconds": time.monotonic() - start,
        "chi": chi.mean,
        "error": chi.error,
    }
    if not (chi.mean and chi.error):
        return found | {"met": False}
    if "squares" in bins.sums:
        exponent = math.log(result.samples / effective_samples(bins))
        resolving = FEWEST_IF_STEEP / effective_samples(bins)
    else:
        exponent = -2 * math.log(sign.mean or 1.0)
        resolving = (8 * (sign.error or 0.0) / (sign.mean or 1.0)) ** 2
    share = (chi.error / chi.mean / ACCURACY) ** 2
    return found | {
        "exponent": max(exponent, 0.3),
        "needs": found["seconds"] * max(share, resolving),
        "met": share <= 1 and found["seconds"] <= SECONDS,
    }


def _edge(runs: list[Row], power: float) -> float:
    """The beta that should need AIM seconds: between two runs, or on from the nearest."""
    known = [x for x in runs if "needs" in x]
    warm = max((x for x in known if x["needs"] <= AIM), key=BETA, default=None)
    floor = warm["beta"] if warm else 0
    cold = min((x for x in known if x["beta"] > floor), key=BETA, default=None)
    if warm and cold:
        share = math.log(AIM / warm["needs"]) / math.log(cold["needs"] / warm["needs"])
        return float(floor + share * (cold["beta"] - floor))
    [near] = filter(None, (warm, cold))
    growth = 1 + math.log(AIM / near["needs"]) / (near["exponent"] + 1)
    beta = near["beta"] * min(max(growth, 0.3), 3) ** (1 / power)
    lost = [x["beta"] for x in runs if "needs" not in x and x["seconds"] > AIM]
    return float(min([beta, *((floor + x) / 2 for x in lost if x > floor)]))


def _extend(name: str, settings: Row, runs: list[Row], beta: float, *budget: float) -> Row:
    runs.append(_run(f"{name}-{len(runs)}", settings, float(f"{beta:.3g}"), *budget))
    return runs[-1]


def close_in(name: str, settings: Row, runs: list[Row], attempts: int) -> Row:
    """Long runs, until one has met the accuracy near the edge that all of them point to.

    Only such a run counts, so the answer errs on the warm side.
    """
    power = ESTIMATORS[settings["estimator"]][1]
    for attempt in range(attempts + 1):
        coldest = max((x for x in runs if x["met"]), key=BETA, default=None)
        beta = _edge(runs, power)
        # The edge may be an extrapolation that falls short, so the run must also have been long.
        near = coldest and coldest["beta"] > (1 - NEAR) * beta and coldest["needs"] > 0.6 * AIM
        if attempt == attempts or (attempt and near):  # a short run is mostly start-up
            break
        chi = min((x for x in runs if x["chi"]), key=lambda x: abs(x["beta"] - beta))["chi"]
        _extend(name, settings, runs, beta, SECONDS - 2, 0.95 * ACCURACY * chi)
    return {"coldest": coldest, "runs": runs}


def search(name: str, settings: Row, beta: float, scale: float) -> Row:
    """A short run finds a beta with an answer, and the long ones start from there."""
    runs = list[Row]()
    while "needs" not in _extend(name, settings, runs, beta, PROBE * scale):
        beta *= 0.88
    return close_in(name, settings, runs, ATTEMPTS if scale == 1 else 0)


def reach(bench: Bench) -> None:
    """The map of the reach: four lattices at three sizes, plain and loop-wise."""
    for estimator, (share, _) in ESTIMATORS.items():
        for family, (sizes, physics, slope) in FAMILIES.items():
            for size, sites in list(zip(sizes, SITES, strict=True))[: bench.size(3, 1)]:
                name = f"{family}-{size}-{estimator}"
                settings = physics | {"lattice": f"{family}:{size}", "estimator": estimator}
                beta = (2 / (share * slope * sites)) ** (1 / 3)
                if not bench.quick or family == "kagome":
                    work = partial(search, f"reach-{name}", settings, beta, bench.size(1, 0.1))
                    bench.row("reach", name, work)


def spin_reach(bench: Bench) -> None:
    """The same for the 6x6 triangular lattice with larger spins."""
    for spin in SPINS[: bench.size(2, 1)]:
        settings = {"lattice": "triangular:6x6", "spin": spin, "estimator": "loopwise"}
        beta = 0.65 / (spin * (spin + 1))
        work = partial(search, f"spin_reach-{spin:g}", settings, beta, bench.size(1, 0.1))
        bench.row("spin_reach", f"{spin:g}", work)
