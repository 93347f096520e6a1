"""The parts of the results page about --refine."""

import numpy as np

from ...analysis.value import with_error
from .refining import SERIES_J2
from .sheet import Sheet

WRONG = 5.0  # errors from the truth, at which a fit has ended in another minimum


def refined_molecules(sheet: Sheet) -> None:
    cases = [x for row in sheet.rows("refined_molecules").values() for x in row["cases"]]
    z = [
        {k: (x - truth) / error for k, (truth, x, error) in case["values"].items() if error}
        for case in cases
    ]
    wrong = [max(map(abs, x.values()), default=0) > WRONG for x in z]
    lines: list[list[object]] = []
    for name in ("J1", "J2", "J3"):
        own = np.array(
            [x[name] for x, is_wrong in zip(z, wrong, strict=True) if name in x and not is_wrong]
        )
        withheld = sum(
            name in case["values"] and name not in x for case, x in zip(cases, z, strict=True)
        )
        lines.append(
            [
                name,
                *(
                    [len(own), withheld, f"{own.mean():+.2f}", f"{own.std():.2f}"]
                    if len(own)
                    else []
                ),
            ]
        )
    sheet.table(["Coupling", "Printed", "Withheld", "Mean z", "Spread"], lines)
    if cases:
        silent = sum(x and not case["warnings"] for x, case in zip(wrong, cases, strict=True))
        others = sum("other_minima" in case["warnings"] for case in cases)
        sheet.text(
            f"Of {len(cases)} fits, {others} listed other minima. {sum(wrong)} ended in a wrong "
            f"one, and {silent} of those had no warning."
        )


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
