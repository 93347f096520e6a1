"""The loop sampler: against that of ALPS, and against the size."""

import math

from ...readers.names import make_lattice
from ...samplers.loop.sampler import LoopSampler
from .alps import OBSERVABLES, run_alps
from .command import estimate
from .setting import BenchSettings, spread

# The lattice, its spin, beta, and the sweeps that take ALPS some fifteen seconds.
CASES = (
    ("square:16x16", 0.5, 8, 40_000),
    ("chain:128", 0.5, 32, 40_000),
    ("cubic:8x8x8", 0.5, 1.2, 80_000),
    ("chain:64", 1, 16, 40_000),
)


def no_sign(setup: BenchSettings) -> None:
    """Measure our time to a given error over that of ALPS's loop algorithm,
    in whole commands of 20 s.
    """
    for lattice, spin, beta, sweeps in CASES:
        words = (
            "--lattice",
            lattice,
            "--spin",
            spin,
            "--beta",
            beta,
            "--observables",
            "susceptibility",
        )
        ratios: dict[str, list[float]] = {name: [] for name in OBSERVABLES}
        for seed in range(1, setup.repeats + 1):
            ours = estimate(setup, *words, "--minutes", setup.scale / 3, "--seed", seed)
            theirs = setup.alps and run_alps(
                setup.alps, "loop", lattice, spin, beta, int(sweeps * setup.scale), seed
            )
            for name, our_value in ((x, ours.value(x)) for x in OBSERVABLES):
                line = f"  {name}: {our_value.mean:.6f} +- {our_value.error:.2g}"
                line += f" in {our_value.seconds:.1f} s"
                if theirs and (other := theirs[name]):
                    ratios[name].append(our_value.cost / other.cost)
                    apart = (our_value.mean - other.mean) / math.hypot(our_value.error, other.error)
                    line += f"; ALPS {other.mean:.6f} +- {other.error:.2g} in "
                    line += f"{other.seconds:.1f} s, {apart:+.1f} sigma"
                print(line, flush=True)
        listed = ", ".join(f"{name} {spread(x)}" for name, x in ratios.items() if x)
        print(f"{lattice} spin {spin:g} beta {beta:g}: {listed}", flush=True)


def loop_growth(setup: BenchSettings) -> None:
    """Measure the milliseconds a sweep of one chain, and peak megabytes,
    with ten times the sites or beta.
    """
    for lattice, beta in (("square:64x64", 8), ("square:202x202", 8), ("square:64x64", 80)):
        sampler = LoopSampler(make_lattice(lattice), beta, 0, 1, 1, setup.device)
        seconds = [setup.seconds(sampler.sweep) for _ in range(10 + 3 * setup.repeats)][10:]
        words = (
            "--lattice",
            lattice,
            "--beta",
            beta,
            "--samples",
            4,
            "--chains",
            1,
            "--warm-up",
            8,
        )
        megabytes = estimate(setup, *words).megabytes
        print(
            f"{lattice} beta {beta}: {spread([1e3 * x for x in seconds])} ms, {megabytes:.0f} MB",
            flush=True,
        )
