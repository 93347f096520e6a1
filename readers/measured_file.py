"""Measured tables, however they were saved."""

import logging
import math
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from ..errors import TextFileError
from ..lattices.curve import QUANTITIES, Curve
from ..lattices.units import EMU_A_BOHR
from .text import Row, Title, is_number, lines_of, numbers, rows_of, titles_of

log = logging.getLogger("ncv_torch")
CHI = r"(molar|magnetic|dc)?(chi|χ|x|susceptibility|susc)(m|mol|molar)?"
NAMES = {
    "T": r"t|(sample)?temp(erature)?",
    "B": r"b|h|(mu|μ)0h|(magnetic|applied)?field",
    "chi": CHI,
    "chi T": rf"{CHI}x?t",
    "C": r"c[pvm]?|cmag|(molar|specific)?heat(capacity)?|samphc",
    "M": r"m|(molar)?magneti[sz]ation|(long|magnetic|dc)?moment(freectr|fixedctr)?",
    "error": r".*(err|error|sigma|σ|uncertainty|stddev)|(err|error|sigma|σ|d|δ)_?(chi|χ|m|c)t?",
}
# Factors to our own units. A unit is spelt by its symbols in order, each with its power.
UNITS = {
    "T": {"k": 1, "kelvin": 1, "mk": 1e-3},
    "B": {
        "t": 1,
        "tesla": 1,
        "mt": 1e-3,
        "oe": 1e-4,
        "g": 1e-4,
        "gauss": 1e-4,
        "koe": 0.1,
        "kg": 0.1,
    },
    "chi": {
        "cm3 mol-1": 1,
        "emu mol-1": 1,
        "emu mol-1 oe-1": 1,
        "emu g-1 mol-1": 1,
        "m3 mol-1": 1e6 / (4 * math.pi),
    },
    "C": {"j k-1 mol-1": 1, "k-1 mj mol-1": 1e-3, "r": 8.314463},
    "M": dict.fromkeys(
        ("mub", "nmub", "namub", "mub n", "mub na", "nβ", "bm", "fu-1 mub", "molecule-1 mub"), 1.0
    )
    | {"emu mol-1": 1 / EMU_A_BOHR},
}
UNITS["chi T"] = {" ".join(sorted([*unit.split(), "k"])): x for unit, x in UNITS["chi"].items()}


def _spelt(unit: str) -> tuple[str, float]:
    """The unit's symbols in order, and the power of ten before them."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-").replace("f.u.", "fu")
    text = re.sub(r"(μ|mu|u)[_ ]?b", "mub", re.sub(r"[\^{}$\\]", "", text)).replace("mole-", "mol ")
    factor = 1.0
    if power := re.match(r"\s*[x×]?\s*(?:10|1e)(-?[0-9]{1,2})\b", text):
        factor, text = 10.0 ** int(power[1]), text[power.end() :]
    top, _, bottom = text.partition("/")
    symbols = re.findall(r"[^\W\d_]+(?:-?[0-9])?", top)
    symbols += [f"{x}-1" for x in re.findall(r"[^\W\d_]+", bottom)]
    return " ".join(sorted(re.sub("^mole(?=-|$)", "mol", x) for x in symbols)), factor


def _factor(kind: str, title: Title, where: str, moles: float | None) -> float:
    known, (unit, power) = UNITS[kind], _spelt(title.unit)
    if not unit and title.key != "h" and "field" not in title.key and "moment" not in title.key:
        log.warning(
            "%s: %s has no unit, and is read as %s.",
            where,
            title.text,
            {"T": "K", "B": "tesla"}.get(kind) or QUANTITIES[kind][1],
        )
        return power
    if kind == "M" and unit == "emu":
        if moles is None:
            raise TextFileError(
                f"{where}: {title.text} is that of the whole sample. Divide it by the moles, and "
                "name the "
                "column 'M (emu/mol)', or give SAMPLE_MASS and SAMPLE_MOLECULAR_WEIGHT in the "
                "header."
            )
        return power / moles / EMU_A_BOHR
    if unit not in known:
        raise TextFileError(
            f"{where}: the unit of {title.text!r} is unknown. Give it in brackets, as one of: "
            f"{', '.join(known)}."
        )
    return power * known[unit]


def _moles(lines: list[str]) -> float | None:
    """From the header of a Quantum Design file, which has the mass in milligrams."""
    matches = (re.match(r"INFO, *([0-9]+\.?[0-9]*) *, *(\w+)", line) for line in lines[:200])
    found = {match[2]: match[1] for match in matches if match}
    mass, weight = (float(found.get(f"SAMPLE_{key}", 0)) for key in ("MASS", "MOLECULAR_WEIGHT"))
    return 1e-3 * mass / weight if mass and weight else None


def _header(rows: list[Row], name: str) -> tuple[Row, list[Title], dict[str, int], list[Row]]:
    """Its row, its titles, the column of each kind, and the rows of data."""
    for place, row in enumerate(rows[:200]):
        titles, data = titles_of(row), [x for x in rows[place + 1 :] if not x.commented]
        if data and not any(map(is_number, data[0].cells)) and not any(x.unit for x in titles):
            units = [x.strip("()[]") for x in data[0].cells]  # a row of units, as Origin writes
            if any(_spelt(x)[0] in UNITS["T"] | UNITS["B"] for x in units):
                titles, data = (
                    [
                        x._replace(unit=unit)
                        for x, unit in zip(titles, units + [""] * len(titles), strict=False)
                    ],
                    data[1:],
                )
        columns: dict[str, int] = {}
        for k, title in enumerate(titles):
            kind = next(
                (kind for kind, names in NAMES.items() if re.fullmatch(names, title.key)), None
            )
            if kind and any(x.cell(k) for x in data):
                if kind in columns and kind != "error" and titles[columns[kind]].key == title.key:
                    raise TextFileError(
                        f"{name}, line {row.line}: two columns are {title.text}. Keep one curve a "
                        "file."
                    )
                columns.setdefault(kind, k)
        if columns.keys() & {"T", "B"} and columns.keys() & QUANTITIES.keys():
            return row, titles, columns, data
    raise TextFileError(
        f"{name} has no header that names its columns. Give 'T (K)' with 'chi (cm3/mol)', "
        "'chiT (cm3 K/mol)' or 'C (J/mol K)'; or 'B (T)' with 'M (muB)'."
    )


def _has_errors(kind: str, titles: list[Title], columns: dict[str, int]) -> bool:
    """Among several quantities, an error belongs to the one before it.

    That of an axis is no use.
    """
    if "error" not in columns or re.match("t|b|h|field", titles[columns["error"]].key):
        return False
    quantities = [k for key, k in columns.items() if key in QUANTITIES]
    before = [k for k in quantities if k < columns["error"]]
    return len(quantities) == 1 or max(before, default=-1) == columns[kind]


def parse_curve(content: bytes, name: str) -> Curve:
    lines = lines_of(content, name)
    header, titles, columns, data = _header(rows_of(lines), name)
    where, kind = f"{name}, line {header.line}", next(x for x in QUANTITIES if x in columns)
    for row in data:
        if len(row.filled) > len(titles) or (row.spaced and 1 < len(row.filled) < len(titles)):
            raise TextFileError(
                f"{name}, line {row.line} has {len(row.filled)} cells, and its header "
                f"{len(titles)}. Use semicolons with decimal commas."
            )
    if gaps := [
        row for row in data if row.cell(columns[kind]).lower() in ("", "nan", "--", "na", "#n/a")
    ]:
        log.warning("%s: %d row(s) have no value, from line %d.", name, len(gaps), gaps[0].line)
        data = [row for row in data if row not in gaps]
    if not data:
        raise TextFileError(f"{name} has no values.")

    def column(key: str, unit_of: str) -> NDArray[np.float64]:
        k = columns[key]
        title = titles[k] if titles[k].unit or key != "error" else titles[columns[kind]]
        values = np.array(numbers([(row.line, row.cell(k)) for row in data], titles[k].text, name))
        if abs(values).max() > 1e12:
            raise TextFileError(f"{where}: {titles[k].text} has values beyond 1e12.")
        return values * _factor(unit_of, title, where, _moles(lines))

    y = column(kind, kind)
    errors = column("error", kind) if _has_errors(kind, titles, columns) else None
    axes = {key: column(key, key) for key in ("T", "B") if key in columns}
    varies = {key for key, x in axes.items() if np.ptp(x) > 0.05 * abs(x).max()}
    if "T" in axes and axes["T"].min() < 1e-6:
        raise TextFileError(
            f"{name}, line {data[axes['T'].argmin()].line}: a temperature must be positive, in "
            "kelvin."
        )
    if len(varies) > 1:
        raise TextFileError(f"{name} varies both T and B. Keep one curve a file.")
    if kind == "M" and varies == {"T"} and "B" in axes and axes["B"].all():  # chi is M / H
        kind, scale = "chi", EMU_A_BOHR / (1e4 * axes["B"])
        y, errors = y * scale, None if errors is None else errors * abs(scale)
    along, other = ("B", "T") if kind == "M" else ("T", "B")
    if along not in axes or other in varies:
        raise TextFileError(f"{where}: {kind} must be given against {along}.")
    if errors is not None and errors.min() <= 0:
        raise TextFileError(
            f"{name}, line {data[errors.argmin()].line}: an error must be positive."
        )
    held = float(axes[other].mean()) if other in axes else None
    return Curve(
        name,
        kind,
        axes[along].tolist(),
        y.tolist(),
        None if errors is None else errors.tolist(),
        held,
    )
