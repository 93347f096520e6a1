"""The figures of whole commands, with the start of Python."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ...readers.names import make_lattice
from ...storage.run_folder import PROGRAM, SCRIPT
from .alps import time_alps
from .command import Finished, Timed, estimate, timed
from .peer import time_peer
from .setting import ROOT, SWEEP_CASES, BenchSettings, spread

SIX = ("--lattice", "triangular:6x6", "--beta", 1)
SHORT_BUDGETS = (
    "square:16x16 --beta 8", "square:16x16 --beta 8 --sampler rsse",
    "kagome:6x6 --beta 0.5 0.75 1 --estimator auto --observables specific_heat susceptibility",
    "kagome:17x17 --beta 1 --estimator auto", "pyrochlore:4x4x4 --beta 0.75 --estimator auto",
    "triangular:12x12 --beta 0.9 --estimator auto",
)  # fmt: skip
LOOPWISE = ("--estimator", "loopwise")


def _ratios(above: Sequence[float], below: Sequence[float]) -> str:
    return spread([a / b for a, b in zip(above, below, strict=True)])


def _race(setup: BenchSettings, sides: dict[str, Callable[[int], Timed]]) -> None:
    """Let the sides take turns, and then set each against the first."""
    found: dict[str, list[Timed]] = {name: [] for name in sides}
    for repeat in range(setup.repeats):
        for name, side in sides.items():
            found[name].append(last := side(repeat + 1))
            print(
                f"  {name}: {last.mean:.5f} +- {last.error:.2g}, {last.seconds:.0f} s", flush=True
            )
    first, *_ = found.values()
    for name, runs in found.items():
        line = f"{name}: error^2 seconds {spread([x.cost for x in runs])}"
        if runs is not first:
            apart = statistics.fmean(x.mean for x in runs) - statistics.fmean(x.mean for x in first)
            error = math.hypot(*(x.error for x in runs + first)) / len(runs)
            line += f", ratio {_ratios([x.cost for x in runs], [x.cost for x in first])}"
            line += f", means {apart / error:+.1f} sigma apart"
        print(line, flush=True)


def _energy(
    setup: BenchSettings,
    words: Sequence[object],
    minutes: float,
    cores: int = 0,
    checkout: Path = ROOT,
) -> Callable[[int], Timed]:
    given = (*words, "--minutes", minutes * setup.scale)
    return lambda seed: (
        estimate(setup, *given, "--seed", seed, cores=cores, checkout=checkout).energy
    )


def loopwise(setup: BenchSettings) -> None:
    """Measure the time to an error of the energy, against ALPS."""
    for lattice, beta in (("triangular:6x6", 1.0), ("kagome:4x4", 1.5)):
        print(f"{lattice} beta {beta:g}", flush=True)
        sides = {"loopwise": _energy(setup, ["--lattice", lattice, "--beta", beta, *LOOPWISE], 1.5)}
        if setup.alps:
            sides["ALPS"] = partial(time_alps, setup.alps, lattice, beta, int(3e6 * setup.scale))
        _race(setup, sides)


def minutes(setup: BenchSettings) -> None:
    """Measure the seconds of commands with --minutes 0.5."""
    for case in SHORT_BUDGETS:
        runs = [
            estimate(setup, "--lattice", *case.split(), "--minutes", 0.5)
            for _ in range(setup.repeats)
        ]
        print(f"{case}: {spread([x.seconds for x in runs])} s", flush=True)


def cores(setup: BenchSettings) -> None:
    """Measure the time to an error of the energy on the 6x6 at beta 1,
    with two cores and with one.
    """
    counts = {"two cores": 2, "one core": 1}
    _race(setup, {name: _energy(setup, SIX + LOOPWISE, 1, x) for name, x in counts.items()})


def sweeps(setup: BenchSettings) -> None:
    """Measure the microseconds a sweep of one chain, in plain estimates.

    The two sides take turns.
    """
    for size, beta in [*SWEEP_CASES, ("12x12", 1.0)]:
        lattice = make_lattice(f"triangular:{size}")
        samples = int((2e6 if lattice.sites < 100 else 2e5) * setup.scale)
        words = ("--lattice", lattice.name, "--beta", beta, "--samples", samples, "--no-exact")
        ours = list[Finished]()
        earlier = list[Finished]()
        theirs = list[float]()
        for _ in range(setup.repeats):
            ours.append(estimate(setup, *words))
            if setup.before:
                earlier.append(estimate(setup, *words, checkout=setup.before.resolve()))
            if setup.peer:
                count = 1_500_000 // (lattice.sites + 6)
                theirs.append(1e6 * time_peer(setup.peer, lattice, beta, count, setup.threads))
        print(f"{lattice.name} beta {beta:g}" + (f": Fortran {spread(theirs)}" if theirs else ""))
        clocks = {
            "sampling": [x.result["seconds"]["sampling"] / setup.threads for x in ours],
            "whole command": [x.seconds for x in ours],
        }
        for name, seconds in clocks.items():
            micro = [1e6 * t / x.result["sweeps"] for t, x in zip(seconds, ours, strict=True)]
            against = f", speed-up {_ratios(theirs, micro)}" if theirs else ""
            print(f"  {name}: {spread(micro)}{against}", flush=True)
        for name, runs in {"this version": ours, "the earlier version": earlier}.items():
            if runs:
                seconds, megabytes, _ = zip(*runs, strict=True)
                print(f"  {name}: {spread(seconds)} s, {spread(megabytes)} MB", flush=True)


def kagome(setup: BenchSettings) -> None:
    """Measure the microseconds a loop-wise sample at beta 0.8, from 108 to 1083 sites,
    warm-up included.
    """
    found: dict[int, list[Finished]] = {6: [], 19: []}
    samples = int(1e4 * setup.scale)
    for _ in range(setup.repeats):
        for side, runs in found.items():
            words = ("--lattice", f"kagome:{side}x{side}", "--beta", 0.8, "--samples", samples)
            runs.append(estimate(setup, *words, *LOOPWISE))
    small, large = (
        [1e6 * sum(x.result["seconds"].values()) / samples for x in runs] for runs in found.values()
    )
    print(f"{spread(small)} to {spread(large)} us, ratio {_ratios(large, small)}")
    print(" to ".join(spread([x.megabytes for x in runs]) for runs in found.values()), "MB")


def exports(setup: BenchSettings) -> None:
    """Time a million samples of the triangle at beta 10, through each export."""
    for model in ("transformer", "loop"):
        ways = {SCRIPT: (ROOT, SCRIPT), PROGRAM: (ROOT, PROGRAM)}
        if setup.before and model == "transformer":
            ways["the earlier TorchScript"] = setup.before.resolve(), SCRIPT
        folders = {x: setup.runs.resolve() / f"{model}-{x.name}" for x, _ in ways.values()}
        for checkout, out in folders.items():
            words = ("--lattice", "triangular:3x1", "--beta", 10, "--model", model, "--steps", 400)
            timed(checkout / "train.py", 1, *words, "--seed", 1, "--overwrite", "--out", out)
        found: dict[str, list[Finished]] = {name: [] for name in ways}
        for _, (name, (checkout, file)) in itertools.product(range(setup.repeats), ways.items()):
            flags = (folders[checkout] / file, "--samples", int(1e6 * setup.scale), "--seed", 1)
            found[name].append(estimate(setup, *flags, checkout=checkout))
        for name, runs in found.items():
            ratios = _ratios(*([x.seconds for x in y] for y in (runs, found[SCRIPT])))
            print(
                f"{model}, {name}: {spread([x.seconds for x in runs])} s, ratio {ratios}, "
                f"{spread([x.megabytes for x in runs])} MB, E = {runs[0].energy.mean:.10f} "
                f"+- {runs[0].energy.error:.2g}",
                flush=True,
            )


def growth(setup: BenchSettings) -> None:
    """Time and peak memory with ten times the samples."""
    cases: dict[str, tuple[float, Sequence[object]]] = {
        "triangle, plain": (1e6, ("--lattice", "triangular:3x1", "--beta", 10)),
        "6x6, plain": (2e5, SIX),
        "6x6, loopwise": (2e4, SIX + LOOPWISE),
    }
    for name, (fewer, words) in cases.items():
        short, long = (
            [
                estimate(setup, *words, "--samples", int(x * setup.scale))
                for _ in range(setup.repeats)
            ]
            for x in (fewer, 10 * fewer)
        )
        for unit in ("seconds", "megabytes"):
            before, after = ([getattr(x, unit) for x in runs] for runs in (short, long))
            growing = f"{spread(before)} to {spread(after)} {unit}"
            print(f"{name}: {growing}, ratio {_ratios(after, before)}", flush=True)


def start_up(setup: BenchSettings) -> None:
    """Measure the seconds until --help has answered."""
    print(spread([timed(ROOT / "estimate.py", 1, "--help")[0] for _ in range(setup.repeats)]), "s")
