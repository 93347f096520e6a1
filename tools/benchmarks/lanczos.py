"""Lanczos: against QuSpin, against the memory's bandwidth, and on two cores."""

import json
import os
import subprocess
import time

import torch

from ...methods.spectra.lanczos.cover import cover
from ...readers.names import make_lattice
from .command import estimate
from .setting import ROOT, BenchSettings, spread

LATTICE = "triangular:4x6"
VECTORS = 8
STEPS = 40
BETA = 2
WORDS = (
    "--lattice", LATTICE, "--method", "lanczos", "--vectors", VECTORS, "--lanczos-steps", STEPS,
    "--beta", BETA, "--observables", "susceptibility", "--seed", 1,
)  # fmt: skip


def _bandwidth(setup: BenchSettings) -> float:
    """Measure the bytes a second that a long copy reads and writes."""
    source, target = (torch.ones(1 << 26, device=setup.device) for _ in range(2))

    def copy() -> None:
        target.copy_(source)

    return 2 * source.nbytes / min(setup.seconds(copy) for _ in range(5))


def lanczos(setup: BenchSettings) -> None:
    """Time whole commands on 24 triangular sites, with 8 vectors of 40 steps in every sector."""
    lattice = make_lattice(LATTICE)
    ours = []
    theirs = []
    for _ in range(setup.repeats):
        ours.append(last := estimate(setup, *WORDS))
        means = [last.value(x).mean for x in ("energy", "susceptibility")]
        print(f"  ours: {last.seconds:.1f} s, E and chi {means}", flush=True)
        if setup.quspin:
            words = [
                setup.quspin,
                ROOT / "tools/benchmarks/quspin_peer.py",
                json.dumps(lattice.bonds),
                VECTORS,
                STEPS,
                BETA,
            ]
            start = time.perf_counter()
            threads = {"OMP_NUM_THREADS": str(setup.threads), "PYTHONPATH": ""}
            printed = subprocess.check_output(
                list(map(str, words)), env=os.environ | threads, text=True
            )
            theirs.append(time.perf_counter() - start)
            print(f"  QuSpin: {theirs[-1]:.1f} s, E and chi {printed.strip()}", flush=True)
    # A step passes over a buffer 3 times for each group, 4 for a reordering, and 9 for the rest.
    groups = len(cover(lattice))
    moved = 4 * VECTORS * STEPS * sum(lattice.sectors.values()) * (7 * groups + 5)
    shares = [moved / x.result["seconds"]["sampling"] / _bandwidth(setup) for x in ours]
    print(f"{spread([x.seconds for x in ours])} s, {spread([x.megabytes for x in ours])} MB")
    print(f"share of a copy's {_bandwidth(setup) / 1e9:.1f} GB/s: {spread(shares)}")
    if theirs:
        print(f"speed-up {spread([a / b.seconds for a, b in zip(theirs, ours, strict=True)])}")


def lanczos_cores(setup: BenchSettings) -> None:
    """Time the same Lanczos run with one process, and with two."""
    one, two = (
        [estimate(setup, *WORDS, cores=k).seconds for _ in range(setup.repeats)] for k in (1, 2)
    )
    ratios = [a / b for a, b in zip(one, two, strict=True)]
    print(f"{spread(one)} s to {spread(two)} s, ratio {spread(ratios)}")
