"""The parts of the results page about the series and the continuation."""

import math
import statistics
from collections.abc import Iterable

from .approximations import STRENGTHS
from .own_sequences import KINDS
from .sheet import COVERAGE, Sheet, coverage
from .workbench import Row


def _coverage(rows: Iterable[Row]) -> list[object]:
    pairs = [(x[name], truth[name]) for row in rows for x, truth in row["pairs"] for name in x]
    z = [(x[0] - y[0]) / math.hypot(x[1], y[1]) for x, y in pairs if x[0] is not None]
    return coverage(z, len(pairs) - len(z))


def series_errors(sheet: Sheet) -> None:
    rows = sheet.rows("series_errors").values()
    lines = [[k, *_coverage(x for x in rows if x["axes"] == k)] for k in (1, 2, 3)]
    sheet.table(["Dimensions", *COVERAGE], [*lines, ["all", *_coverage(rows)]])


def continuation_errors(sheet: Sheet) -> None:
    rows = sheet.rows("continuation_errors").values()
    lines = [[f"{k:.0%}", *_coverage(x for x in rows if x["strength"] == k)] for k in STRENGTHS]
    sheet.table(["Frustrating bonds", *COVERAGE], [*lines, ["all", *_coverage(rows)]])


def sequence_errors(sheet: Sheet) -> None:
    def line(rows: list[Row]) -> list[object]:
        if not rows:
            return []
        z = [x for row in rows for x in row["z"] if x is not None]
        gain = statistics.median(row["gain"] or 1 for row in rows)
        return [f"{gain:.3g}", *coverage(z, 2 * len(rows) - len(z))]

    rows = list(sheet.rows("sequence_errors").values())
    groups = {kind: [x for x in rows if x["kind"] == kind] for kind in KINDS}
    groups["all, without `weigh`"] = [x for x in rows if not x["weighed"]]
    groups["all"] = rows
    lines = [[name, *line(group)] for name, group in groups.items()]
    sheet.table(["Weights", "Median gain", *COVERAGE], lines)


SECTIONS = (series_errors, continuation_errors, sequence_errors)
