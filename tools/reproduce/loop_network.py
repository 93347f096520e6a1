"""The gain of the loop network against the size of the lattice."""

from functools import partial

from .workbench import Bench, Row

# The triangular tori, each with a beta at which plain sampling still resolves the sign.
SIZES = {"3x3": 2.0, "4x4": 1.5, "6x6": 1.0, "8x8": 0.75, "12x12": 0.5}


def scaling(bench: Bench) -> None:
    """Measure the loop network's gain and net gain against the number of sites."""

    def row(size: str) -> Row:
        name = f"scaling-size-{size}"
        samples = 5000 if size in ("8x8", "12x12") else 20_000
        run = bench.train(
            name, 0.7, 10, model="loop", lattice=f"triangular:{size}", beta=SIZES[size]
        )
        return bench.measure(name, run, samples=bench.size(samples, 300))

    for size in SIZES:
        bench.row("scaling", f"size-{size}", partial(row, size))
