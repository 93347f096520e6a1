"""How cold a magnet can be taken: the lowest temperature at which three minutes give chi to 1%."""

import math
import time
from functools import partial

from ..analysis.reach import FEWEST_IF_STEEP, effective_samples
from ..commands import api
from .workbench import Bench, Row, seed_of

ACCURACY, SECONDS = 0.01, 180
ATTEMPTS = 4
PROBES, AIM = (8, 15), 110  # the seconds of two short runs, and those that the long one aims at
# For each family: its sizes, other settings, and about ln(1 / <s>^2) of a site at beta 1.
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


def _run(name: str, settings: Row, beta: float, seconds: float, target: float | None) -> Row:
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


def search(name: str, settings: Row, beta: float, scale: float) -> Row:
    """Two short runs lead to long ones, until one succeeds that needed a good part of its time.

    Only a run that met the accuracy counts, so the answer errs on the warm side.
    """
    power, runs = ESTIMATORS[settings["estimator"]][1], list[Row]()

    def run(at: float, seconds: float, target: float | None = None) -> Row:
        runs.append(_run(f"{name}-{len(runs)}", settings, float(f"{at:.3g}"), seconds, target))
        return runs[-1]

    def toward(last: Row, seconds: float) -> float:
        if "needs" not in last:
            return 0.9 * last["beta"]
        growth = 1 + math.log(seconds * scale / last["needs"]) / last["exponent"]
        return last["beta"] * min(max(growth, 0.3), 4) ** (1 / power)

    for seconds, aim in zip(PROBES, (PROBES[1], AIM), strict=True):
        while "needs" not in (last := run(beta, seconds * scale)):
            beta *= 0.88
        beta = toward(last, aim)
    chi = last["chi"]
    for attempt in range(ATTEMPTS if scale == 1 else 0):
        last = run(beta, SECONDS - 2, (0.93 if attempt else 0.97) * ACCURACY * chi)
        if last["met"] and (attempt or last["seconds"] > SECONDS / 3):
            break
        beta, chi = toward(last, AIM), last["chi"] or chi
    met = [x for x in runs if x["met"]]
    return {"coldest": max(met, key=lambda x: x["beta"], default=None), "runs": runs}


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
