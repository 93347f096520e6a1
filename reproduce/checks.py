"""The piece that tests the means against exact diagonalization."""

import itertools
from functools import partial

from . import beyond
from .published import MAGNETS, PAPER, TETRAHEDRON, TRIANGLE
from .workbench import Bench

BETAS: dict[str, list[float]] = {
    "triangle": list(PAPER[TRIANGLE]),
    "tetrahedron": list(PAPER[TETRAHEDRON]),
    "3x3": [1, 2, 2.5, 3, 4],
    "4x3": [1, 2, 2.5, 3],
    "kagome": [1, 2, 3, 4],
    "j1j2": [1, 2],
    "sawtooth": [1, 4],
    "ring": [1, 4],
}
SAMPLES = {"plain": 300_000, "loopwise": 50_000}


def exact(bench: Bench) -> None:
    """Plain sampling and the loop-wise estimator, on every magnet that can be diagonalized."""
    for (name, betas), (estimator, samples) in itertools.product(BETAS.items(), SAMPLES.items()):
        settings = {"beta": betas, "samples": bench.size(samples, 2000), "estimator": estimator}
        settings |= MAGNETS[name] | {"observables": beyond.THERMAL}
        name += f"-{estimator}"
        bench.row("exact", name, partial(bench.measure, f"exact-{name}", **settings))
