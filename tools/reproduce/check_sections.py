"""The parts of the results page that test the error bars."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .grid import FAMILIES
from .sheet import Sheet
from .tensor_grid import FAMILIES as TENSOR_FAMILIES
from .workbench import Row

DROPPED = {"control_mean", "heavy_tail"}


def _printed(cases: Iterable[Row]) -> NDArray[np.float64]:
    return np.array([z for case in cases for z in case["z"].values() if z is not None])


def _line(name: str, cases: list[Row]) -> list[object]:
    z = _printed(cases)
    cold = _printed(x for x in cases if x["sign"] < 0.9 or (x["sign"] == 1 and x["beta"] > 1))
    if len(cold) < 2:
        return [name]
    withheld = [case for case in cases for x in case["z"].values() if x is None]
    easy = sum(case["sign"] > 0.5 for case in withheld)
    return [
        name,
        len(z),
        f"{abs(z).max():.1f}",
        f"{(abs(z) > 3).mean():.2%}",
        f"{z.mean():+.2f}",
        f"{cold.std():.2f}",
        len(withheld),
        easy,
    ]


def grid(sheet: Sheet) -> None:
    cases = {
        family: [
            case
            for name, row in sheet.rows("grid").items()
            if name.rpartition("-")[0] == family
            for case in row["cases"]
        ]
        for family in (*FAMILIES, *TENSOR_FAMILIES)
    }
    everything = [case for found in cases.values() for case in found]
    sheet.table(
        [
            "Family",
            "Values",
            "Largest σ",
            "Beyond 3σ",
            "Mean z",
            "Spread of z when cold",
            "Withheld",
            "Withheld at ⟨s⟩ > 0.5",
        ],
        [_line(name, found) for name, found in (cases | {"all": everything}).items()],
    )
    if len(z := _printed(dropped := [x for x in everything if DROPPED & set(x["warnings"])])) > 1:
        sheet.text(
            f"{len(dropped)} of the {len(everything)} estimates dropped their controls. Their "
            f"{len(z)} values have a mean z of {z.mean():+.2f} and a spread of {z.std():.2f}."
        )


def barely_resolved(sheet: Sheet) -> None:
    runs = [
        z
        for row in sheet.rows("barely_resolved").values()
        for clear, z in row["runs"]
        if 3 <= clear <= 6
    ]
    z = np.array([x for x in runs if x is not None])
    line = (
        [len(runs), len(z), f"{z.mean():+.2f}", f"{z.std():.2f}", f"{abs(z).max():.1f}"]
        if len(z)
        else []
    )
    sheet.table(["Runs", "Energies printed", "Mean z", "Spread", "Largest σ"], [line])


SECTIONS = (grid, barely_resolved)
