"""--size bulk against what is known of infinite lattices, and the largest tori of Lanczos."""

import resource
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...commands import api
from ...reports.report import Report
from .series import SERIES
from .workbench import Bench, Row, seed_of

NAMES = ("energy", "susceptibility", "specific_heat")
# Beside the rows of the series: the lattice, T, an observable, and its known value with its error.
# The triangular one is from a longer series, and the chain's maxima are from the Bethe ansatz.
KNOWN = (
    ("triangular", 0.5, "susceptibility", 0.0881, 3e-4),
    ("chain", 0.640851, "susceptibility", 0.146926, 1e-6),
    ("chain", 0.48028, "specific_heat", 0.349712, 1e-6),
)
SQUARE_CURVE = (5, 2, 0.5, 0.3, 0.2)  # beside the series' temperatures
MAGNETS = [*dict.fromkeys(x[:2] for x in SERIES), ("chain", 0)]
MINUTES = 2
LADDER = """cell = [[1]]
site = [{position = [0]}, {position = [0]}]
bond = [
    {sites = [0, 1], J = 1},
    {sites = [0, 0], offset = [1], J = 1},
    {sites = [1, 1], offset = [1], J = 1},
]
"""
# With no sign, so that the chains give the truth: its flags, and its torus. The first two tuned it.
CUT_OFF: dict[str, tuple[Row, str]] = {
    "chain": ({"lattice": "chain"}, "128"),
    "honeycomb": ({"lattice": "honeycomb"}, "16x16"),
    "square": ({"lattice": "square"}, "24x24"),
    "ladder": ({}, "48"),
    "spin-1 chain": ({"lattice": "chain", "spin": 1}, "64"),
    "cubic": ({"lattice": "cubic"}, "10x10x10"),
}
TUNED_ON, CUT, BELOW = ("chain", "honeycomb"), 1.0, (0.85, 0.7, 0.55, 0.42, 0.32, 0.24, 0.18)
LARGEST = {"kagome": (30, 1), "triangular": (26, 4)}  # sites, and vectors
COLD = tuple(np.geomspace(4, 0.15, 24).tolist())


def _values(report: Report, names: Sequence[str] = NAMES) -> list[Row]:
    return [
        {"T": 1 / x.beta, "method": x.method, "sites": x.sites}
        | {name: [x[name].mean, x[name].error, x[name].size_error] for name in names}
        for x in report.results
    ]


def bulk(bench: Bench) -> None:
    """--size bulk against the series, and against the Bethe ansatz."""

    def row(name: str, lattice: str, j2: float) -> Row:
        temperatures = [1 / x[2] for x in SERIES if x[:2] == (lattice, j2)]
        temperatures += [x[1] for x in KNOWN if x[0] == lattice]
        temperatures += SQUARE_CURVE * ((lattice, j2) == ("square", 0))
        names = NAMES[: 3 if lattice == "chain" else 2]
        report = api.measure(
            lattice=lattice, j2=j2, size="bulk", temperature=temperatures, observables=names[1:],
            minutes=bench.size(MINUTES, 0.3), seed=seed_of(f"bulk-{name}"), quiet=True,
        )  # fmt: skip
        return {"values": _values(report, names)}

    for lattice, j2 in MAGNETS[bench.size(0, -1) :]:
        bench.row("bulk", f"{lattice}-{j2:g}", partial(row, f"{lattice}-{j2:g}", lattice, j2))


def size_errors(bench: Bench) -> None:
    """The chains are cut off early, and the small tori are compared with what they give below."""

    def row(name: str) -> Row:
        flags, size = CUT_OFF[name]
        unit = 8 / 3 if "spin" in flags else 1
        with tempfile.TemporaryDirectory() as folder:
            (ladder := Path(folder, "ladder.toml")).write_text(LADDER)
            asked: Row = {"lattice": ladder, "observables": NAMES[1:], "quiet": True} | flags
            asked |= {"temperature": [unit * x for x in BELOW], "seed": seed_of(f"cut-{name}")}
            cut = api.measure(
                **asked, size="bulk", chains_above=unit * CUT, minutes=bench.size(0.75, 0.2)
            )
            truth = api.measure(**asked, size=size, minutes=bench.size(0.6, 0.1))
        return {"cut": _values(cut), "truth": _values(truth)}

    for name in list(CUT_OFF)[: bench.size(len(CUT_OFF), 1)]:
        bench.row("size_errors", name.replace(" ", "-"), partial(row, name))


def largest_tori(bench: Bench) -> None:
    """Lanczos on the largest kagome and triangular tori."""

    def row(name: str, sites: int, vectors: int) -> Row:
        report = api.measure(
            lattice=name, sites=bench.size(sites, 12), method="lanczos", vectors=vectors,
            temperature=COLD, observables=[*NAMES[1:], "entropy"], quiet=True,
            seed=seed_of(f"largest-{name}"),
        )  # fmt: skip
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        seen = report.results[0].record.diagnostics[0]
        return seen | {"values": _values(report, (*NAMES, "entropy")), "gigabytes": peak}

    for name, size in reversed(LARGEST.items()):  # the smaller first, since a peak never falls
        bench.row("largest_tori", name, partial(row, name, *size))
