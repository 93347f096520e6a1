"""Measured tables, however they were saved."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import TextFileError, counted
from .ac_columns import ADVICE, marks_ac, primes
from .points import Array, Points
from .text import Row, Title, is_number, numbers, rows_of, titles_of
from .units import EXAMPLES, POWER_OF_TEN, Unit, parse_unit

log = logging.getLogger("ncv_torch")
CHI = r"(molar|magnetic|dc|mass)?(chi|χ|x|susceptibility|susc)(m|mol|molar|g|dc)?"
HEAT = r"c[pvm]?|cmag|(molar|specific|magnetic)?heat(capacity)?|samphc"
# Of the magnetic quantities that one table has, which restate each other, the first is taken.
NAMES = {
    "T": r"t|(sample)?temp(erature)?",
    "B": r"b|h|(mu|μ)0h|(magnetic|applied)?field",
    "chi": rf"{CHI}|mover[hb]",
    "chi T": rf"{CHI}x?t",
    "M": r"m|(molar)?magneti[sz]ation|(long|magnetic|dc)?moment(freectr|fixedctr)?",
    "1/chi": rf"(1over|inverse|inv|reciprocal){CHI}|[hb]overm",
    "mu_eff": r"(mu|μ|u|p)eff|effective(magnetic)?moment",
    "C": HEAT,
    "C/T": rf"({HEAT})overt",
    "error": r".*(err|error|sigma|σ|uncertainty|stddev)|(err|error|sigma|σ|d|δ)_?(chi|χ|m|c)t?",
}
FAMILIES = (("chi", "chi T", "M", "1/chi", "mu_eff"), ("C", "C/T"))
# Ratios, which `titles_of` would take for a name and its unit.
RATIOS = (
    (r"\b(1)\s*/\s*(chi|χ|x)", r"\1_over_\2"),
    (r"\b((?:chi|χ|x)_?(?:m|mol)?)\s*\^?\{?\(?-1\)?\}?", r"1_over_\1"),
    (r"\b(m)\s*/\s*(?:μ0|mu0)?([hb])(?![a-z])|\b([hb])\s*/\s*(m)(?![a-z])", r"\1\3_over_\2\4"),
    (r"\b(c_?(?:[pvm]|mag)?)\s*/\s*t(?![a-z])", r"\1_over_T"),
)
BRANCH = r"zfc|fc[cw]?|cooling|warming|heating|up|down|exp|obs|powder"
HELD = r"(?:(?:at|@|[TBH]\s*=)[\s_]*)?([0-9]+(?:[.,][0-9]+)?)[\s_]*(m?K|m?T|k?Oe)"
QUALIFIER = re.compile(rf"(?:^|[\s_,-]+)(?:({BRANCH})|{HELD})(?![^\W_])", re.IGNORECASE)
# A name, its symbol in brackets, and then its unit in other brackets or after a slash.
WITH_SYMBOL = re.compile(r"([^(\[/]+?)\s*[(\[]([^()\[\]]+)[)\]]\s*([(\[/].*)")
GAPS = ("", "nan", "--", "na", "n/a", "#n/a")


class NoHeaderError(TextFileError):
    """No row of a table names its columns."""


class Column(NamedTuple):
    place: int
    title: Title
    quantity: str
    label: str  # such as ZFC
    held: dict[str, float]  # T or B, where the title gives it
    factor: float  # of a title such as "chi x 10^3"


def _quantity(title: Title) -> str | None:
    return next((x for x, names in NAMES.items() if re.fullmatch(names, title.key)), None)


def _without_symbol(text: str) -> str:
    """Drop the symbol of a title such as "Moment (m) [emu]", which only repeats its name."""
    if not (parts := WITH_SYMBOL.fullmatch(text)):
        return text
    name, symbol = titles_of(Row(0, [parts[1], parts[2]]))
    is_repeated = _quantity(name) == _quantity(symbol) and not primes(symbol)
    return f"{parts[1]} {parts[3]}" if is_repeated else text


def _has_values(column: Column, data: list[Row]) -> bool:
    """Tell a column of data from an empty one, and from remarks such as "Moment (m) Status"."""
    cells = [row.cell(column.place) for row in data]
    if re.search(r"[)\]]\s+[^\W\d]+$", column.title.text):
        return any(map(is_number, cells))
    return any(x.lower() not in GAPS for x in cells)


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    width = max(len(row.cells) for row in rows)
    data = [row for row in rows if not row.commented]
    used = [k for k in range(width) if any(row.cell(k) for row in data)]
    return [row._replace(cells=[row.cell(k) for k in used]) for row in data]


def _column(place: int, text: str) -> Column | None:
    bare = _without_symbol(unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    labels = []
    held = {}
    factor = 1.0
    for pattern, spelt in RATIOS:
        bare = re.sub(pattern, spelt, bare, count=1, flags=re.IGNORECASE)
    for branch, value, symbol in QUALIFIER.findall(bare):
        if branch:
            labels.append(branch)
        for axis in "TB" if value else "":
            if unit := parse_unit(symbol, axis):
                held[axis] = float(value.replace(",", ".")) * unit.factor
    [title] = titles_of(Row(0, [QUALIFIER.sub("", bare).strip(" _")]))
    head = re.split(r"[(\[/]", bare)[0].replace("_", " ")
    if tens := re.search(rf"(?<![\d.]){POWER_OF_TEN}", head):
        factor = 10.0 ** -int(tens[1])
        title = title._replace(key=titles_of(Row(0, [head.replace(tens[0], "")]))[0].key)
    quantity = _quantity(title)
    is_dc = not primes(title) or (primes(title) == 1 and "chi" in (quantity or ""))
    if quantity is None or not is_dc:
        return None
    return Column(place, title._replace(text=text), quantity, " ".join(labels), held, factor)


def _titles(row: Row) -> list[str]:
    if not row.spaced:
        return row.cells
    text = " ".join(x.replace(" ", "_") for x in row.cells)
    for pattern, spelt in RATIOS:
        text = re.sub(pattern, spelt, text, flags=re.IGNORECASE)
    text = re.sub(rf"(?i) ({BRANCH})\b", r"_\1", text)
    return [x.text for x in titles_of(row._replace(cells=text.split()))]


def _header(rows: list[Row], name: str) -> tuple[Row, int, list[Column], list[Row]]:
    """Return the header's row, its width, the known columns that hold anything, and the data."""
    for place, row in enumerate(rows[:200]):
        titles = _titles(row)
        columns = [x for k, text in enumerate(titles) if (x := _column(k, text))]
        if not any(x.quantity in "TB" for x in columns):
            continue
        data = [x for x in rows[place + 1 :] if not x.commented]
        if (
            data
            and not any(map(is_number, data[0].cells))
            and not any(x.title.unit for x in columns)
        ):
            units = data[0]._replace(cells=[x.strip("()[]") for x in data[0].cells])
            if any(parse_unit(x, axis) for x in units.cells for axis in "TB"):  # as Origin writes
                columns = [
                    x._replace(title=x.title._replace(unit=units.cell(x.place))) for x in columns
                ]
                data = data[1:]
        columns = [x for x in columns if _has_values(x, data)]
        kinds = {x.quantity for x in columns}
        marks = [k for k, x in enumerate(titles_of(Row(0, titles))) if marks_ac(x)]
        is_ac = any(x.cell(k).lower() not in GAPS for x in data for k in marks)
        if is_ac and not any("chi" in x for x in kinds):
            raise TextFileError(f"{name} holds AC moments. {ADVICE}")
        if kinds & {"T", "B"} and kinds - {"T", "B", "error"}:
            return row, len(titles), columns, data
    raise NoHeaderError(
        f"{name} has no header that names its columns. Give 'T (K)' with 'chi (cm3/mol)', "
        "'chiT (cm3 K/mol)' or 'C (J/mol K)'; or 'B (T)' with 'M (muB)'. "
        'For a table with no header, add --columns "T (K)" "chiT (cm3 K/mol)".'
    )


def _unit(column: Column, quantity: str, where: str) -> Unit:
    title = column.title
    if not title.unit and not re.fullmatch("h|.*field|.*moment.*|.*mass.*|.*g", title.key):
        usual = re.split(", | or ", EXAMPLES[quantity])[0]
        log.warning("%s: %s has no unit, and is read as %s.", where, title.text, usual)
        title = title._replace(unit=usual)
    is_cut = sum(map(title.text.count, "([")) != sum(map(title.text.count, ")]"))  # by a separator
    if not title.unit or is_cut or (unit := parse_unit(title.unit, quantity)) is None:
        raise TextFileError(
            f"{where}: the unit of {title.text!r} is unknown. Give it in brackets, as in "
            f"{EXAMPLES[quantity]}, with any power of ten before it."
        )
    return unit._replace(factor=unit.factor * column.factor)


def _error_of(column: Column, columns: list[Column]) -> Column | None:
    """Among several quantities, an error belongs to the one before it.

    That of an axis is no use.
    """
    values = [x for x in columns if x.quantity not in ("T", "B", "error")]
    for error in (x for x in columns if x.quantity == "error"):
        before = [x for x in values if x.place < error.place]
        if (
            not re.match("t|b|h(?!eat)|field", error.title.key)
            and column in (before or values)[-1:]
        ):
            return error
    return None


def _axis_of(column: Column, axis: str, columns: list[Column]) -> Column | None:
    """Return the nearest axis on a column's left,
    as in a sheet of curves side by side, or else the first.
    """
    candidates = [x for x in columns if x.quantity == axis]
    before = [x for x in candidates if x.place < column.place]
    if len(before) > 1 and not any(
        before[-2].place < x.place < before[-1].place for x in columns if x.quantity != axis
    ):
        return before[-2]
    return before[-1] if before else candidates[0] if candidates else None


def read_points(lines: list[str], name: str, titles: Sequence[str] = ()) -> list[Points]:
    """Return one entry for each column of values. `titles` serve a table that has no header."""
    rows = rows_of(lines)
    try:
        header, width, columns, data = _header(rows, name)
    except NoHeaderError:
        first = next(
            (k for k, x in enumerate(rows) if is_number(x.cell(0)) and not x.commented), None
        )
        if not titles or first is None:
            raise
        if skipped := [x.line for x in rows[:first] if not x.commented]:
            log.warning(
                "%s: %s from line %d on. A row must begin with a number.",
                name,
                counted(len(skipped), "row is skipped", "rows are skipped"),
                skipped[0],
            )
        rows = rows[first:]
        if any(len(row.filled) > len(titles) for row in rows if not row.commented):
            rows = _without_empty_columns(rows)
        header, width, columns, data = _header([Row(0, list(titles)), *rows], "--columns")
    else:
        if titles:
            log.warning("--columns has no effect on %s, which has a header of its own.", name)
    for row in data:
        if len(row.filled) > width or (row.spaced and 1 < len(row.filled) < width):
            raise TextFileError(
                f"{name}, line {row.line} has {len(row.filled)} cells, and its header "
                f"{width}. Use semicolons with decimal commas."
            )
    kinds = {x.quantity for x in columns}
    taken = [next((x for x in family if x in kinds), None) for family in FAMILIES]
    return [_points(x, columns, data, name, header.line) for x in columns if x.quantity in taken]


def _points(column: Column, columns: list[Column], data: list[Row], name: str, top: int) -> Points:
    where = f"{name}, line {top}"
    quantity = column.quantity
    rows = [row for row in data if row.cell(column.place).lower() not in GAPS]
    if gaps := sorted({x.line for x in data} - {x.line for x in rows}):
        log.warning(
            "%s: %s no value, from line %d.",
            name,
            counted(len(gaps), "row has", "rows have"),
            gaps[0],
        )

    def read(source: Column, may_lack: bool = False) -> Array:
        cells = [(row.line, row.cell(source.place)) for row in rows]
        cells = [(k, "0" if may_lack and x.lower() in GAPS else x) for k, x in cells]
        values = np.array(numbers(cells, source.title.text, name))
        if abs(values).max() > 1e12:
            raise TextFileError(f"{where}: {source.title.text} has values beyond 1e12.")
        return values

    unit = _unit(column, quantity, where)
    used = []
    errors = None
    axes: dict[str, Array | None] = {}
    for axis in "TB":
        axes[axis] = np.full(len(rows), column.held[axis]) if axis in column.held else None
        if axes[axis] is None and (source := _axis_of(column, axis, columns)):
            axes[axis] = read(source) * _unit(source, axis, where).factor
            used.append(source)
    used.append(column)
    if error := _error_of(column, columns):
        errors = read(error, may_lack=True)
        used = [*used, error]
        if error.title.unit.strip() == "%":
            errors *= abs(read(column)) / 100
        elif error.title.unit:
            if (its := _unit(error, quantity, where))[1:] != unit[1:]:
                raise TextFileError(
                    f"{where}: {error.title.text} is of another amount than its value."
                )
            errors *= its.factor / unit.factor
    titles = ", ".join(x.title.text for x in used)
    lines = [row.line for row in rows]
    temperature, field = axes.values()
    return Points(
        quantity, unit, read(column), errors, temperature, field, lines, titles, column.label
    )
