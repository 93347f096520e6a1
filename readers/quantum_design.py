"""The .dat files of Quantum Design's MPMS3, MPMS XL, VSM, ACMS and heat-capacity options."""

import csv
import logging
import re

import numpy as np

from ..errors import TextFileError, counted
from .ac_columns import ADVICE, marks_ac
from .points import Array, Points
from .text import Row, Title, numbers, titles_of
from .units import EXAMPLES, Unit, parse_unit

# Columns by their `Title.key`, each with that of its error. A row's first value counts.
MOMENTS = {
    "moment": "mstderr",
    "dcmomentfreectr": "dcmomenterrfreectr",
    "dcmomentfixedctr": "dcmomenterrfixedctr",
    "longmoment": "longscanstddev",
    "mdc": "mstddev",
    "dcmoment": "dcstderr",
}
HEATS = {"samphc": "samphcerr"}
AXES = {"T": ("sampletemp", "temperature"), "B": ("magneticfield", "field")}
MASS = "SAMPLE_MASS|MASS|WEIGHT"
MOLAR_MASS = "SAMPLE_MOLECULAR_WEIGHT|MOLWGHT|MOLECULAR_WEIGHT"


def data_line(lines: list[str]) -> int | None:
    """Return the index of [Data], if this is such a file."""
    marks = (k for k, x in enumerate(lines[:500]) if re.fullmatch(r"\W*\[data\]\W*", x.lower()))
    return next(marks, None)


def masses(header: list[str]) -> tuple[float | None, float | None]:
    """Return the sample's mass in mg, and the molar one.

    A value stands before its name, or after it.
    """

    def find(names: str, units: dict[str, float]) -> float | None:
        name = rf"(?:{names})(?::[^,;\t]*)?"
        gap = r"\s*[,;\t]\s*"
        value = rf"([0-9]*[.,]?[0-9]+(?:e[+-]?[0-9]+)?)\.?\s*({'|'.join(units)})"
        for line in (x.replace('"', "").strip(" ,;\t") for x in header):
            for pattern in (value + gap + name, name + gap + value):
                if found := re.fullmatch(f"INFO{gap}{pattern}", line, re.IGNORECASE):
                    return float(found[1].replace(",", ".")) * units[found[2].lower()] or None
        return None

    return find(MASS, {"mg": 1, "g": 1e3, "": 1}), find(
        MOLAR_MASS, {"g/mole": 1, "g/mol": 1, "": 1}
    )


def read_points(lines: list[str], start: int, name: str) -> list[Points]:
    """Return one entry for each way in which the file's rows were measured."""
    numbered = [(k, x) for k, x in enumerate(lines[start + 1 :], start + 2) if x.strip(' ,;\t"')]
    if not numbered:
        raise TextFileError(f"{name} has no values.")
    delimiter = max(",;\t|", key=numbered[0][1].count)
    header, *rows = (Row(k, _cells(x, delimiter)) for k, x in numbered)
    titles: dict[str, tuple[int, Title]] = {}
    ac_columns = []
    for k, title in enumerate(titles_of(header)):
        if marks_ac(title):
            ac_columns.append(k)
        else:
            titles.setdefault(title.key, (k, title))

    def is_ac(row: Row) -> bool:
        return any(_filled(row, k) for k in ac_columns)

    def column(key: str, quantity: str, rows: list[Row]) -> tuple[Array, Unit]:
        k, title = titles[key]
        cells = [(row.line, row.cell(k)) for row in rows if _filled(row, k)]
        values = np.full(len(rows), np.nan)
        values[[_filled(row, k) for row in rows]] = numbers(cells, title.text, name)
        if (unit := parse_unit(title.unit or "emu", quantity)) is None:
            raise TextFileError(
                f"{name}, line {header.line}: the unit of {title.text!r} is unknown. It may be "
                f"{EXAMPLES[quantity]}."
            )
        return values, unit

    if "rawvoltage" in titles:
        raise TextFileError(f"{name} holds raw SQUID scans, and no moments. Give its .dat file.")
    axes = {axis: next((x for x in keys if x in titles), "") for axis, keys in AXES.items()}
    if not all(axes.values()):
        raise TextFileError(f"{name}, line {header.line}: no column has the temperature or field.")
    rows = [x for x in rows if all(_filled(x, titles[key][0]) for key in axes.values())]
    found: list[Points] = []
    for key, error in (MOMENTS | HEATS).items():
        filled_rows = [x for x in rows if key in titles and _filled(x, titles[key][0])]
        filled_rows = [x for x in filled_rows if key != "moment" or not is_ac(x)]
        if not filled_rows or (
            key == "dcmomentfixedctr" and any("Free" in x.columns for x in found)
        ):
            continue
        taken = {x.line for x in filled_rows}
        rows = [x for x in rows if x.line not in taken]
        quantity = "C" if key in HEATS else "M"
        values, unit = column(key, quantity, filled_rows)
        temperature, field = (
            x * scale.factor
            for x, scale in (column(axes[axis], axis, filled_rows) for axis in "TB")
        )
        errors = abs(column(error, quantity, filled_rows)[0]) if error in titles else None
        used = ", ".join(titles[x][1].text for x in (*axes.values(), key, error) if x in titles)
        found.append(
            Points(
                quantity,
                unit,
                values,
                errors,
                temperature,
                field,
                [x.line for x in filled_rows],
                used,
            )
        )
    if not found:
        raise TextFileError(f"{name} has no DC moment and no heat capacity in any row. {ADVICE}")
    if count := sum(map(is_ac, rows)):
        logging.getLogger("ncv_torch").warning(
            "%s: %s left out.", name, counted(count, "AC point is", "AC points are")
        )
    return found


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _filled(row: Row, column: int) -> bool:
    return row.cell(column).lower() not in ("", "nan")
