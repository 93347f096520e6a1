"""The parts of the results page about the series and the continuation."""

import math
from collections.abc import Iterable

from .approximations import STRENGTHS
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


SECTIONS = (series_errors, continuation_errors)
