"""The pieces that test the means and the error bars against exact diagonalization."""

from collections import Counter
from functools import partial
from typing import Any

from ..commands import api
from ..storage.run_folder import Run
from . import beyond, paper
from .bench import Bench, Row, seed_of, training
from .published import MAGNETS, PAPER, TETRAHEDRON, THREE, TRIANGLE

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
CALIBRATED = {"triangle": (TRIANGLE, 6), "3x3": (THREE, 1)}
KINDS = ("none", "transformer", "loop")


def exact(bench: Bench) -> None:
    """The sampler alone, on every magnet that is small enough to diagonalize."""
    for name, betas in BETAS.items():
        settings = {
            "beta": betas,
            "samples": bench.size(3 * 10**5, 5000),
            "observables": beyond.THERMAL,
        }
        bench.row(
            "exact", name, partial(bench.measure, f"exact-{name}", **MAGNETS[name], **settings)
        )


def calibration(bench: Bench) -> None:
    """z = (mean - exact) / error over many whole estimates, each with its own seed."""
    repeats, samples = bench.size(200, 4), 4000

    def model(kind: str, lattice: str) -> Run | None:
        if kind == "none":
            return None
        if lattice == TRIANGLE:
            return (
                paper.loop_on(bench, lattice)
                if kind == "loop"
                else paper.transformer_at(bench, lattice, 6)
            )
        if kind == "loop":
            return beyond.loop_run(bench, "3x3-1")
        return bench.train("transformer-3x3-1", 1.5, lattice=THREE, beta=1)

    def row(name: str, kind: str, lattice: str, beta: float) -> Row:
        run, first = model(kind, lattice), seed_of(f"calibration-{name}")
        deviations: dict[str, list[Any]] = {"sign": [], "energy": []}
        warnings: Counter[str] = Counter()
        for seed in range(first, first + repeats):
            report = api.measure(
                run, lattice=lattice, beta=beta, samples=samples, seed=seed, quiet=True
            )
            [result] = report.results
            warnings.update(alert.code for alert in result.warnings)
            for observable, values in deviations.items():
                values.append(result[observable].deviation)
        found = {
            "lattice": lattice,
            "beta": beta,
            "samples": samples,
            "first_seed": first,
            "model": kind,
        }
        return found | {
            "training": run and training(run),
            "z": deviations,
            "warnings": dict(warnings),
        }

    for short, (lattice, beta) in CALIBRATED.items():
        for kind in KINDS:
            bench.row(
                "calibration",
                f"{short}-{kind}",
                partial(row, f"{short}-{kind}", kind, lattice, beta),
            )
