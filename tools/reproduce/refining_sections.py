"""The parts of the results page about --refine."""

from ...analysis.value import with_error
from .refining import KINDS, SERIES_J2
from .sheet import COVERAGE, Sheet, coverage


def refined_molecules(sheet: Sheet) -> None:
    lines: list[list[object]] = []
    for kind in KINDS:
        rows = [x for name, x in sheet.rows("refined_molecules").items() if kind in name]
        values = [x for row in rows for case in row["cases"] for x in case["values"].values()]
        z = [(x - truth) / error for truth, x, error in values if error]
        lines.append([kind, *coverage(z, len(values) - len(z))])
    sheet.table(["Curves", *COVERAGE], lines)


def refined_series(sheet: Sheet) -> None:
    lines = []
    for j2 in SERIES_J2:
        lines.append([f"{100 * j2:g} K"])
        if row := sheet.rows("refined_series").get(f"{j2:g}"):
            lines[-1] += [
                "withheld" if x[1] is None else with_error(*x[1:]) for x in row["values"].values()
            ]
            lines[-1].append(", ".join(f"`{x}`" for x in row["warnings"]) or "-")
    sheet.table(["True J2", "J1", "J2", "Warnings"], lines)


SECTIONS = (refined_molecules, refined_series)
