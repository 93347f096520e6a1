"""The pieces that test the means against exact diagonalization."""

import itertools
from dataclasses import replace
from functools import partial

from ...readers.names import make_lattice
from . import beyond
from .published import MAGNETS, PAPER, TETRAHEDRON, TRIANGLE
from .workbench import Bench, Row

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
SAMPLES = {"plain": 100_000, "loopwise": 40_000}
# The lattice, its spins, beta, the field, and a factor of the samples. The tests have warmer ones.
SPIN_CASES: dict[str, tuple[str, tuple[float, ...], float, float, int]] = {
    "3x3-3": ("triangular:3x3", (0.5,), 2, 3, 20),
    "3x3-5": ("triangular:3x3", (0.5,), 2, 5, 4),
}


def exact(bench: Bench) -> None:
    """Plain sampling and the loop-wise estimator, on every magnet that can be diagonalized."""
    for (name, betas), (estimator, samples) in itertools.product(BETAS.items(), SAMPLES.items()):
        settings = {"beta": betas, "samples": bench.size(samples, 2000), "estimator": estimator}
        settings |= MAGNETS[name] | {"observables": beyond.THERMAL}
        name += f"-{estimator}"
        bench.row("exact", name, partial(bench.measure, f"exact-{name}", **settings))


def spins(bench: Bench) -> None:
    """The 3x3 in strong fields, against diagonalization."""
    for (name, case), estimator in itertools.product(SPIN_CASES.items(), SAMPLES):
        spec, given, beta, field, effort = case
        lattice = make_lattice(spec)
        lattice = replace(lattice, spins=given * (lattice.sites // len(given)))
        samples = bench.size(effort * SAMPLES[estimator] // 3, 500)
        settings: Row = {"beta": beta, "field": field, "samples": samples, "estimator": estimator}
        settings |= {"lattice": lattice, "observables": [*beyond.THERMAL, "magnetization"]}
        bench.row(
            "spins",
            f"{name}-{estimator}",
            partial(bench.measure, f"spins-{name}-{estimator}", **settings),
        )
