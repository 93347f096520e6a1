"""The pieces of the loop-wise estimator, on lattices that diagonalization cannot reach."""

import math
from functools import partial
from typing import Any

from ...analysis.monitor import finite
from ...analysis.reach import effective_samples
from ...commands import api
from .workbench import Bench, Row, seed_of

LARGE: dict[str, dict[str, Any]] = {
    "kagome": {"lattice": "kagome:17x17", "beta": 1},
    "pyrochlore": {"lattice": "pyrochlore:4x4x4", "beta": 0.75},
    "triangular": {"lattice": "triangular:12x12", "beta": 0.9},
    "square": {"lattice": "square:12x12", "j2": 0.1, "beta": 1.5},
}
SERIES_MINUTES = {"kagome": 4, "pyrochlore": 2, "triangular": 4, "square": 1.5}
SIDES = {"plain": (3, 4, 5, 6), "model": (3, 4, 5, 6), "loopwise": (3, 4, 5, 6, 8, 10)}


def large_lattices(bench: Bench) -> None:
    """Check four large lattices against their high-temperature series."""
    for name, physics in list(LARGE.items())[bench.size(0, -1) :]:
        settings: Row = {"estimator": "loopwise", "observables": ["susceptibility"]}
        settings |= bench.size({"minutes": SERIES_MINUTES[name]}, {"samples": 100})
        bench.row(
            "large_lattices", name, partial(bench.measure, f"series-{name}", **physics, **settings)
        )


def exponents(bench: Bench) -> None:
    """Measure the relative variance of the sign against the size,
    on the kagome lattice at beta 1.
    """

    def row(estimator: str, side: int) -> Row:
        run = None
        if estimator == "model":
            run = bench.train("loop-kagome-1", 0.6, lattice="kagome:3x3", beta=1, model="loop")
        samples = bench.size({"plain": 60_000, "model": 1500, "loopwise": 6000}[estimator], 300)
        [result] = api.measure(
            run, lattice=f"kagome:{side}x{side}", beta=1, estimator=estimator, samples=samples,
            seed=seed_of(f"exponents-{estimator}-{side}"), quiet=True,
        ).results  # fmt: skip
        sign = result["sign"]
        bins = result.record.bins
        variance = samples * (sign.error or math.nan) ** 2 / (sign.mean or math.nan) ** 2
        if estimator != "model":  # of single samples, with no bridge and no average over a sweep
            ratio = (
                samples / effective_samples(bins)
                if estimator == "loopwise"
                else (sign.mean or math.nan) ** -2
            )
            variance = ratio - 1
        return {"sites": 3 * side**2, "exponent": finite(math.log1p(variance))}

    for estimator, sides in SIDES.items():
        for side in sides[: bench.size(9, 2)]:
            bench.row("exponents", f"{estimator}-{side}", partial(row, estimator, side))


def kagome_map(bench: Bench) -> None:
    """Map S(q) of 192 kagome sites at beta 1."""

    def row() -> Row:
        [result] = api.measure(
            lattice="kagome:8x8", beta=1, estimator="loopwise", samples=bench.size(25_000, 600),
            observables="structure_factor", seed=seed_of("kagome_map"), quiet=True,
        ).results  # fmt: skip
        values = [
            [round(x or 0, 5) for x in (*(v.q or ()), v.mean, v.error)]
            for v in result.structure_factor
        ]
        return {"samples": result.samples, "values": values}

    bench.row("kagome_map", "8x8", row)
