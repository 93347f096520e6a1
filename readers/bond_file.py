"""Bond files, however they were saved."""

import ast
import logging
import re
from collections import Counter

from .. import limits
from ..errors import LatticeError, counted
from ..magnets.lattice import Lattice
from ..magnets.unit_cell import Link, UnitCell
from .assembly import assemble
from .bond_columns import COUPLING, BondLayout, is_header, layout_of
from .bond_shapes import matrix_bonds, without_count_line
from .text import Row, Title, is_number, lines_of, numbers, rows_of, titles_of

log = logging.getLogger("ncv_torch")
HPHI = re.compile(
    r"\s*N(Exchange|Ising|Hund|InterAll|Coulomb\w+|Pair\w+|Transfer)\b", re.IGNORECASE
)


def parse_bonds(content: bytes, name: str) -> Lattice | UnitCell:
    """Every line becomes a bond, a notice or an error, unless it is empty or a comment."""
    lines = lines_of(content, name)
    if kind := next(filter(None, map(HPHI.match, lines[:5])), None):
        part = (
            "the transverse part of each bond alone"
            if kind[1].lower() == "exchange"
            else "one term alone"
        )
        raise LatticeError(
            f"{name} is HPhi's {kind[1]} file, which holds {part}. Write 'i j J' with the J of "
            "H = J S.S instead, which is twice the value in an Exchange file."
        )
    rows = rows_of([_without_attributes(x, f"{name}, line {k}") for k, x in enumerate(lines, 1)])
    if (matrix := matrix_bonds([row for row in rows if not row.commented], name)) is not None:
        return assemble(matrix, name, None)
    header, data = _split(rows, name)
    if header is None:
        data = without_count_line(data, name)
    layout, unit = _layout(header, data, name)
    labels = _labels(data, layout, name, header is not None)
    ends = [
        [labels.index(row.cell(k)) for row in data] if labels else _whole(data, k, "site", name)
        for k in layout.sites
    ]
    offsets = [_whole(data, k, "cell offset", name) for k in layout.offsets]
    couplings = _couplings(data, layout.coupling, name, header is not None and not header.commented)
    links = [
        Link(i, j, tuple(offset), coupling, row.line)
        for row, coupling, i, j, *offset in zip(data, couplings, *ends, *offsets, strict=True)
    ]
    if unit:
        log.warning("%s gives J in %s, so temperatures and fields are in %s too.", name, unit, unit)
    return assemble(links, name, labels)


def _without_attributes(line: str, where: str) -> str:
    """NetworkX writes an edge as 0 1 {'weight': 0.5}."""
    if not (found := re.fullmatch(r"([^#!{]*?)[,;\s]*(\{.*\})\s*", line)):
        return line
    try:
        attributes = dict(ast.literal_eval(re.sub(r"np\.\w+\(([^)]*)\)", r"\1", found[2][:1000])))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError) as error:
        raise LatticeError(f"{where}: the attributes in braces cannot be read.") from error
    values = [x for key, x in attributes.items() if COUPLING.fullmatch(str(key).lower())]
    if attributes and len(values) != 1:
        raise LatticeError(f"{where}: one attribute must be the coupling. Name it weight or J.")
    return " ".join([*re.split(r"[,;\s]+", found[1].strip()), *map(str, values)])


def _split(rows: list[Row], name: str) -> tuple[Row | None, list[Row]]:
    """Return the header, which may be a comment, and the rows of data."""
    plain = [row for row in rows if not row.commented]
    if not plain:
        raise LatticeError(f"{name} has no bonds. Write one bond a line, as 'i j' or 'i j J'.")
    width = len(plain[-1].filled)
    numbered = any(sum(map(is_number, row.cells)) > 1 for row in plain[1:] or plain)
    header = None
    for place, row in enumerate(rows):
        titles = titles_of(row)
        if row.commented:
            if (
                len(titles) == width
                and is_header(titles, width)
                and (header is None or header.commented)
            ):
                header = row
        elif (
            is_header(titles, width)
            and (header is None or header.commented or numbered)
            and row is not plain[-1]
            and (numbered or width > 2 or not _could_be_a_label(titles[0].key, plain[-1]))
        ):
            header = row
        elif (header is None or header.commented or len(row.filled) == 1) and _is_title(
            row, numbered, width
        ):
            log.warning(
                "%s, line %d is read as a title: %r", name, row.line, " ".join(row.filled)[:60]
            )
        else:
            return header, [row for row in rows[place:] if not row.commented]
    raise LatticeError(f"{name} has no bonds. Write one bond a line, as 'i j' or 'i j J'.")


def _could_be_a_label(key: str, bond: Row) -> bool:
    """Tell whether a word is a label like those of this bond, rather than a column's title."""
    if key in ("s1", "site1"):
        return any(x.lower().startswith(key[:-1]) for x in bond.filled)
    return key in ("a", "m", "u")


def _is_title(row: Row, numbered: bool, width: int) -> bool:
    """Tell whether this is text above the data. A line of mostly numbers is a damaged bond."""
    words = " ".join(row.filled).split()
    numeric = [is_number(word) for word in words]
    if not numbered:  # the sites have labels
        return not any(numeric[:1]) and (
            len(row.filled) != width or (width > 2 and not any(numeric))
        )
    if numeric[0]:
        return len(words) > 1 and not any(numeric[1:]) and words[1][:3].isalpha()
    return not (1 < len(words) <= 3 and all(numeric[1:]) and len(words[0]) < 3)


def _layout(header: Row | None, data: list[Row], name: str) -> tuple[BondLayout, str]:
    """Return the layout of the columns, and the unit that the header gives J."""
    layout = BondLayout((0, 1), 2)
    width = 3
    unit = ""
    if header is not None:
        titles = titles_of(header)
        counting = ([str(k + base) for k in range(len(data))] for base in (0, 1))
        one_more = all(len(row.filled) == len(titles) + 1 for row in data)
        if one_more and [row.cells[0] for row in data] in counting:
            if len(titles) == 2:
                raise LatticeError(
                    f"{name}, line {header.line} names two columns of three. The first could be an "
                    "index, or the last a coupling. Name all three."
                )
            titles = [Title("", "", ""), *titles]  # R and pandas may leave the index unnamed
        layout = layout_of(titles, f"{name}, line {header.line}")
        width = len(titles)
        unit = "" if layout.coupling is None else titles[layout.coupling].unit
        if ignored := [
            titles[k].text or "the unnamed one"
            for k in layout.ignored
            if any(x.cell(k) for x in data)
        ]:
            log.warning("%s: these columns are ignored: %s.", name, ", ".join(ignored))
    for row in data:
        count = len(row.filled)
        shifted = row.spaced and count < width and layout != BondLayout((0, 1), 2)
        if not 2 <= count <= width or shifted:
            form = "a bond is 'i j' or 'i j J'" if header is None else f"the header has {width}"
            raise LatticeError(
                f"{name}, line {row.line} has {counted(count, 'field')}, where {form}. Name "
                "further columns in a header, start a comment with #, and use semicolons with "
                "decimal commas."
            )
    return layout, unit


def _labels(data: list[Row], layout: BondLayout, name: str, named: bool) -> tuple[str, ...] | None:
    """Return the sites' names in natural order, if all of them have names."""
    cells = [row.cell(k) for row in data for k in layout.sites]
    if not all(any(map(str.isalpha, cell)) and not is_number(cell) for cell in cells):
        return None
    counts = Counter(cells)
    spellings = dict[str, str]()
    for place, cell in enumerate(cells):
        if spellings.setdefault(cell.lower(), cell) != cell:
            raise LatticeError(
                f"{name}, line {data[place // 2].line}: {cell} and {spellings[cell.lower()]} "
                "differ only in case. Spell each site one way."
            )
    if (
        not named
        and len(data) > 1
        and all(counts[x] == 1 and x.isalpha() and len(x) > 2 for x in cells[:2])
    ):
        raise LatticeError(
            f"{name}, line {data[0].line} could be a title or a bond. Start it with #, "
            "or put the header 'i j J' above it."
        )
    limits.check(
        f"The number of sites in {name}", len(counts), limits.SITES, "Use a smaller lattice."
    )
    return tuple(sorted(counts, key=lambda x: re.sub("[0-9]+", lambda n: n[0].zfill(12), x)))


def _whole(data: list[Row], column: int, what: str, name: str) -> list[int]:
    values = numbers([(row.line, row.cell(column)) for row in data], what, name)
    for row, value in zip(data, values, strict=True):
        where = f"{name}, line {row.line}"
        if not value.is_integer() or (what == "site" and value < 0):
            least = " from 0 up" if what == "site" else ""
            raise LatticeError(
                f"{where}: the {what} {row.cell(column)!r} is not a whole number{least}."
            )
        limits.check(
            f"{where}: the {what} number", abs(value), limits.SITES, "Use a smaller lattice."
        )
    return list(map(int, values))


def _couplings(data: list[Row], column: int | None, name: str, named: bool) -> list[float]:
    if column is None:
        return [1.0] * len(data)
    given = {row.line: row.cell(column) for row in data if row.cell(column)}
    bare = [row for row in data if row.line not in given]
    if named and not given:
        raise LatticeError(
            f"{name}: the column of couplings is empty. Fill it in, or remove it for J = 1."
        )
    if given and (
        blank := [row for row in bare if len(row.cells) > column or (named and not row.spaced)]
    ):
        raise LatticeError(
            f"{name}, line {blank[0].line}: the coupling's cell is empty, where other lines have "
            "one. Fill it in, with 0 for no bond."
        )
    if given and bare:
        log.warning(
            "%s: J = 1 on the %s with no coupling, from line %d.",
            name,
            counted(len(bare), "line"),
            bare[0].line,
        )
    values = dict(zip(given, numbers(list(given.items()), "coupling", name), strict=True))
    return [values.get(row.line, 1.0) for row in data]
