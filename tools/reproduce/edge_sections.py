"""The part of the results page about error bars at the edge of the reach."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...analysis.reach import FEWEST_IF_STEEP
from .edge import CASES
from .series import SERIES
from .sheet import Sheet
from .workbench import Row


class EdgeRun(NamedTuple):
    budget: str
    expected: float  # effective samples, by the share of the long run
    z: list[float]  # of its printed values


def _truths(case: str, rows: Sequence[Row]) -> list[tuple[float, float]]:
    """Return E and chi from the series, and C from all samples of the case, printed or not."""
    lattice, j2, beta, *_ = CASES[case]
    means, errors = np.array([row["long"][2] for row in rows], dtype=float).T
    heat = float(np.average(means, weights=errors**-2)), float((errors**-2).sum() ** -0.5)
    return [*SERIES[lattice.partition(":")[0], j2, beta], heat]


def runs_of(rows: dict[str, Row]) -> Iterator[EdgeRun]:
    for case in CASES:
        of_case = {name: row for name, row in rows.items() if name.rpartition("-")[0] == case}
        for name, row in of_case.items():
            truths = _truths(case, list(of_case.values()))
            for run in row["runs"]:
                z = [
                    (mean - truth) / math.hypot(error, its_error)
                    for (mean, error), (truth, its_error) in zip(run["values"], truths, strict=True)
                    if mean is not None
                ]
                yield EdgeRun(name.rpartition("-")[2], row["share"] * run["samples"], z)


def _line(name: str, runs: list[EdgeRun]) -> list[object]:
    z = np.array([x for run in runs for x in run.z])
    if len(z) < 2:
        return [name, len(runs), "100%", 0, *"----"] if runs else [name]
    withheld = sum(not run.z for run in runs) / len(runs)
    figures = [f"{z.mean():+.2f}", f"{z.std():.2f}", f"{(abs(z) > 3).mean():.1%}"]
    return [name, len(runs), f"{withheld:.0%}", len(z), *figures, f"{abs(z).max():.1f}"]


def edge(sheet: Sheet) -> None:
    runs = list(runs_of(sheet.rows("edge")))
    groups = {
        "With `--samples`": [x for x in runs if x.budget == "samples"],
        "With `--target-error`": [x for x in runs if x.budget == "target"],
        "Past the reach": [x for x in runs if x.expected < 100],
        "At its edge": [x for x in runs if 100 <= x.expected < FEWEST_IF_STEEP],
        "Inside it": [x for x in runs if x.expected >= FEWEST_IF_STEEP],
        "All": runs,
    }
    head = ["", "Runs", "Withheld", "Values printed", "Mean z", "Spread", "Beyond 3σ", "Largest σ"]
    sheet.table(head, [_line(name, found) for name, found in groups.items()])


SECTIONS = (edge,)
