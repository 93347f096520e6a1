"""Whether the infinite crystal keeps to --minutes, on an idle core and on a busy one."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .command import estimate
from .setting import ROOT, BenchSettings

FILES = ("diamond", "ising_fm", "ising_sq", "pm_chains", "shastry", "tfim", "xxz_fm")
MAGNETS: list[Sequence[object]] = [
    *([x] for x in ("chain", "square", "triangular", "kagome", "honeycomb", "cubic", "pyrochlore")),
    *([x, "--j2", 0.1] for x in ("chain", "square")),
    *([x, "--spin", 1.5] for x in ("chain", "triangular")),
    *([ROOT / f"tests/cases/bulk/{x}.toml"] for x in FILES),
]
COMMANDS = 50


def _flags(number: int) -> tuple[list[object], float]:
    """Return one command's flags, and the seconds that it allows."""
    random = np.random.default_rng(number)
    seconds = float(random.choice([6, 8, 10, 15]))
    count = int(random.choice([1, 5, 30, 3000], p=[0.3, 0.3, 0.3, 0.1]))
    temperatures = np.geomspace(random.choice([0.02, 0.1, 0.5]), 3, count).round(7)
    fields = [0, 0.7, 2][: int(random.choice([1, 1, 2, 3])) if count < 100 else 1]
    names = ["susceptibility", "specific_heat", "entropy"][: random.integers(1, 4)]
    flags = ["--lattice", *MAGNETS[number % len(MAGNETS)], "--size", "bulk", "--seed", number]
    flags += ["--minutes", seconds / 60, "--observables", *names, "--field", *fields]
    return [*flags, "--temperature", *temperatures], seconds


@contextmanager
def _on_one_core(is_busy: bool) -> Iterator[None]:
    """Keep this process and its children on one core, which a busy loop may share."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    rival = subprocess.Popen([sys.executable, "-c", "while True: pass" if is_busy else ""])
    try:
        yield
    finally:
        rival.kill()
        rival.wait()
        os.sched_setaffinity(0, cores)


def budgets(setup: BenchSettings) -> None:
    """Time fifty varied commands, of which every second one shares its core."""
    late = 0
    early = 0
    for number in range(round(COMMANDS * setup.scale)):
        flags, allowed = _flags(number)
        with _on_one_core(bool(number % 2)):
            found = estimate(setup, *flags, cores=1)
        ending = found.result["notes"][-1]
        is_excused = "precise" in ending or "nothing more" in ending
        late += found.seconds > 1.15 * allowed + 3
        early += found.seconds < allowed / 3 and not is_excused
        print(f"{number}: {found.seconds:.1f} s of {allowed:g}. {ending}", flush=True)
    print(f"{late} took over 15% and 3 s too long, and {early} stopped too early.")
