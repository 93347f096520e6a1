"""The parts of the results page about --refine."""

from collections.abc import Iterable

from .refining import CRYSTALS, KINDS
from .sheet import COVERAGE, Sheet, coverage
from .workbench import Row

RIVALS = "Withheld with a second minimum"


def _coverage(cases: Iterable[Row]) -> list[object]:
    """Return the cells of `COVERAGE`, and how many withheld couplings have a second minimum."""
    values = [(*x, case["rivals"]) for case in cases for x in case["values"].values()]
    z = [(x - truth) / error for truth, x, error, _ in values if error]
    with_rivals = sum(bool(rivals) for _, _, error, rivals in values if not error)
    return [*coverage(z, len(values) - len(z)), with_rivals] if values else []


def refined_molecules(sheet: Sheet) -> None:
    rows = sheet.rows("refined_molecules").items()
    lines = [
        [kind, *_coverage(x for name, row in rows if kind in name for x in row["cases"])]
        for kind in KINDS
    ]
    sheet.table(["Curves", *COVERAGE, RIVALS], lines)


def refined_crystals(sheet: Sheet) -> None:
    rows = sheet.rows("refined_crystals").values()
    lines = [[kind, *_coverage(x for x in rows if x["kind"] == kind)] for kind in CRYSTALS]
    sheet.table(["Crystals", *COVERAGE, RIVALS], [*lines, ["all", *_coverage(rows)]])


SECTIONS = (refined_molecules, refined_crystals)
