"""Whole commands of the series and of the continuation."""

import json
import tempfile
from pathlib import Path

from .command import timed
from .setting import ROOT, BenchSettings, spread

PYROCHLORE = """cell = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
site = [
  {position = [0, 0, 0]}, {position = [0.5, 0, 0]},
  {position = [0, 0.5, 0]}, {position = [0, 0, 0.5]},
]
bond = [
  {distance = 0.3536, J = 1}, {distance = 0.6124, J = 0.1},
  {distance = 0.7071, J = 0.05}, {distance = 0.7906, J = 0.02},
]
"""


def _show(label: str, repeats: int, *words: object) -> None:
    """Print the time, the memory, and E and chi at the two coldest points of the last run."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        flags = (*words, "--observables", "susceptibility", "--json", path)
        runs = [timed(ROOT / "estimate.py", 1, *flags) for _ in range(repeats)]
        results = sorted(json.loads(path.read_text())["results"], key=lambda x: x["beta"])[-2:]
    seconds, megabytes = map(spread, zip(*runs, strict=True))
    values = [y["observables"][x] for y in results for x in ("energy", "susceptibility")]
    found = [(x["mean"], x["error"], x.get("size_error")) for x in values]
    print(f"{label}: {seconds} s, {megabytes} MB, {found}, {results[-1]['notes'][-1:]}", flush=True)


def series(setup: BenchSettings) -> None:
    """Time a curve of the series down to T = 0.7 J, and the loop-wise chains at 1.5 J."""
    curve = ("--size", "bulk", "--method", "series", "--temperature", 10, 5, 3, 2, 1.5, 1, 0.7)
    for name in ("triangular", "kagome", "pyrochlore"):
        _show(name, setup.repeats, "--lattice", name, *curve)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "pyrochlore.toml")).write_text(PYROCHLORE)
        _show("four couplings", setup.repeats, "--lattice", path, *curve, "--order", 10)
    warm = ("--lattice", "triangular:12x12", "--temperature", 1.5)
    _show("series", setup.repeats, *warm, "--method", "series")
    target = ("--target", "susceptibility", "--target-error", 7e-5)
    _show("chains to 0.1%", 1, *warm, "--estimator", "loopwise", *target, "--minutes", 3)


def continuation(setup: BenchSettings) -> None:
    """Run three weakly frustrated magnets far below the chains' reach, in one minute each."""
    for lattice, j2, beta in (
        ("square:16x16", 0.1, 4),
        ("square:32x32", 0.1, 4),
        ("chain:128", 0.241167, 10.24),
    ):
        magnet = ("--lattice", lattice, "--j2", j2, "--beta", beta)
        _show(lattice, 1, *magnet, "--method", "continuation", "--minutes", setup.scale)
