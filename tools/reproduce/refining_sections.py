"""The parts of the results page about --refine."""

from collections.abc import Iterable

from .refining import KINDS, SIZES
from .sheet import COVERAGE, Sheet, coverage
from .workbench import Row


def _coverage(cases: Iterable[Row]) -> list[object]:
    values = [x for case in cases for x in case["values"].values()]
    z = [(x - truth) / error for truth, x, error in values if error]
    return coverage(z, len(values) - len(z))


def refined_molecules(sheet: Sheet) -> None:
    rows = sheet.rows("refined_molecules").items()
    lines = [
        [kind, *_coverage(x for name, row in rows if kind in name for x in row["cases"])]
        for kind in KINDS
    ]
    sheet.table(["Curves", *COVERAGE], lines)


def refined_crystals(sheet: Sheet) -> None:
    rows = sheet.rows("refined_crystals").values()
    lines = [[k, *_coverage(x for x in rows if x["axes"] == k)] for k in SIZES]
    sheet.table(["Dimensions", *COVERAGE], lines)


SECTIONS = (refined_molecules, refined_crystals)
