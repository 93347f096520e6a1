"""Error bars at the edge of the reach, on lattices whose weights have a heavy tail."""

import random
from functools import partial

from ..analysis.bins import pool
from ..analysis.observables import analyse
from ..analysis.reach import effective_samples
from ..commands import api
from ..lattices.problem import Problem
from .workbench import Bench, Row, seed_of

NAMES = ("energy", "susceptibility", "specific_heat")
# The magnet, its J2 and beta, the fewest and the most samples, and how many runs.
CASES = {
    "triangular-36": ("triangular:6x6", 0, 1.0, 300, 6000, 70),
    "triangular-64": ("triangular:8x8", 0, 0.9, 300, 6000, 60),
    "kagome-75": ("kagome:5x5", 0, 1.5, 300, 6000, 50),
    "pyrochlore-108": ("pyrochlore:3x3x3", 0, 0.75, 300, 4000, 40),
    "square-100": ("square:10x10", 0.1, 1.5, 300, 4000, 40),
    "kagome-192": ("kagome:8x8", 0, 1.25, 300, 4000, 40),
}
PARTS = 2  # of each case, as rows: one with --samples, and one with --target-error


def edge(bench: Bench) -> None:
    """Short loop-wise runs of 36 to 192 sites, from past the reach to well inside it."""

    def row(name: str, by_target: bool) -> Row:
        lattice, j2, beta, fewest, most, count = CASES[name]
        draw, runs, bins = random.Random(seed_of(f"edge-{name}-{by_target}")), list[Row](), []
        for _ in range(bench.size(count // PARTS, 2)):
            samples = round(fewest * (most / fewest) ** draw.random())
            # A target that the first printed error may meet lets the gate itself end the run.
            target: Row = {"target_error": 0.002 * 10 ** draw.random(), "samples": most}
            budget: Row = target if by_target else {"samples": samples}
            report = api.measure(
                lattice=lattice, j2=j2, beta=beta, estimator="loopwise", observables=NAMES[1:],
                seed=draw.getrandbits(32), quiet=True, **budget,
            )  # fmt: skip
            [result] = report.results
            bins.append(result.record.bins)
            runs.append(
                {"samples": result.samples, "effective": round(effective_samples(bins[-1]))}
                | {"values": [[result[x].mean, result[x].error] for x in NAMES]}
            )
        whole = analyse(Problem(report.lattice, beta), NAMES, pool(bins), None).scalars
        share = effective_samples(pool(bins)) / sum(x["samples"] for x in runs)
        return {
            "runs": runs,
            "share": share,
            "long": [[whole[x].mean, whole[x].error] for x in NAMES],
        }

    for name in list(CASES)[: bench.size(len(CASES), 1)]:
        for by_target in (False, True):
            bench.row(
                "edge",
                f"{name}-{'target' if by_target else 'samples'}",
                partial(row, name, by_target),
            )
