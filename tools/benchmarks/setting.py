"""What every benchmark shares."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ...commands import api
from ...runtime.device import synchronize
from ...storage.run_folder import DESCRIPTION, Run, load_run

ROOT = Path(__file__).resolve().parents[2]
SWEEP_CASES = [("3x1", 10.0), ("2x2", 5.0), ("3x3", 3.0), ("6x6", 1.0)]
LOOP_BETAS = {"3x3": 3.0, "6x6": 1.2}


@dataclass(frozen=True)
class BenchSettings:
    peer: Path | None
    repeats: int
    threads: int
    device: torch.device
    runs: Path  # trained models are kept here
    scale: float  # of every sample count and training time
    alps: Path | None = None  # the folder of its programs
    before: Path | None = None  # a checkout of an earlier version
    quspin: Path | None = None  # a Python that has it
    published: Path | None = None

    def seconds(self, work: Callable[[], None]) -> float:
        synchronize(self.device)
        start = time.perf_counter()
        work()
        synchronize(self.device)
        return time.perf_counter() - start

    def model(self, name: str, minutes: float, **settings: Any) -> Run:
        out = self.runs / name
        if (out / DESCRIPTION).exists() and (run := load_run(out)).finished:
            return run
        return api.fit(
            out=out,
            minutes=max(minutes * self.scale, 0.15),
            overwrite=True,
            quiet=True,
            device=self.device.type,
            **settings,
        )

    def loop_network(self, size: str) -> Run:
        physics = {"lattice": f"triangular:{size}", "beta": LOOP_BETAS[size]}
        return self.model(f"loop-{size}", 1.5, model="loop", seed=1, **physics)


def spread(values: Sequence[float]) -> str:
    """Return the median, and the range."""
    low, middle, high = (
        f"{x:.0f}" if x >= 100 else f"{x:.3g}"
        for x in (min(values), statistics.median(values), max(values))
    )
    return f"{middle} ({low} to {high})" if len(values) > 1 else middle
