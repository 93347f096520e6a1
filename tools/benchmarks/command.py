"""One whole command, timed from outside."""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from .setting import ROOT, BenchSettings


class Timed(NamedTuple):
    mean: float
    error: float
    seconds: float

    @property
    def cost(self) -> float:
        """Return a cost that does not change as the run goes on."""
        return self.error**2 * self.seconds


class Finished(NamedTuple):
    seconds: float
    megabytes: float  # the peak of its largest process
    result: dict[str, Any]  # the first, as a result file has it

    @property
    def energy(self) -> Timed:
        return self.value("energy")

    def value(self, name: str) -> Timed:
        found = self.result["observables"][name]
        return Timed(found["mean"] or math.nan, found["error"] or math.nan, self.seconds)


def timed(script: Path, cores: int, *arguments: object) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak megabytes."""
    words = [sys.executable, ROOT / "tools/benchmarks/stopwatch.py", sys.executable, script]
    printed = subprocess.check_output(
        list(map(str, [*words, *arguments])),
        cwd=script.parent,
        env=os.environ | {"OMP_NUM_THREADS": str(cores), "PYTHONPATH": ""},
    )
    seconds, megabytes = map(float, printed.split())
    return seconds, megabytes


def estimate(
    setup: BenchSettings, *arguments: object, cores: int = 0, checkout: Path = ROOT
) -> Finished:
    """Run `estimate.py`, on the benchmark's cores unless it is told otherwise."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        flags = ("--device", setup.device.type, "--json", path)
        cost = timed(checkout / "estimate.py", cores or setup.threads, *arguments, *flags)
        return Finished(*cost, json.loads(path.read_text("utf-8"))["results"][0])
