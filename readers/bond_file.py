"""Bond files: lines of `i j [J]`, as editors, spreadsheets and scripts save them."""

import codecs
import logging
import math
import re
import unicodedata
from pathlib import Path

from .. import limits
from ..errors import LatticeError
from ..lattices.lattice import Lattice

log = logging.getLogger("ncv_torch")

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
# A spreadsheet's error, such as #DIV/0!, stands for a number and is no comment.
COMMENT = re.compile(r"#(?!N/A\b|NAME\?|(?:DIV/0|REF|VALUE|NUM|NULL)!)|!|//|(?<!\S)%")
LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-") | dict.fromkeys("\ufeff\u200b\x1a", "")
)
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
COUPLING_TITLES = {"j", "jij", "j_ij", "coupling", "exchange", "weight", "strength"}


def read_bond_file(path: Path) -> Lattice:
    """The lattice in a bond file, named after the file."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.BOND_FILE_BYTES + 1)
    except OSError as error:
        raise LatticeError(f"Cannot read the bond file {path}: {error.strerror}.") from error
    limits.check(f"The size of {path}", len(content), limits.BOND_FILE_BYTES, "Is it a bond file?")
    return parse_bonds(content, path.name)


def parse_bonds(content: bytes, name: str) -> Lattice:
    """Every line becomes a bond, a notice or an error, unless it is empty or a comment."""
    rows: dict[frozenset[int], tuple[int, tuple[int, int], float | None]] = {}
    blank_cells = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(content, name)), 1):
        fields, where = _fields(line), f"{name}, line {number}"
        if not fields:
            continue
        if not rows and _is_heading(fields, where):
            log.warning("%s is read as a title or header: %r", where, line.strip()[:60])
            continue
        (i, j), coupling = _bond(fields, where)
        if earlier := rows.get(frozenset((i, j))):
            how = "twice" if earlier[1] == (i, j) else "in both directions"
            raise LatticeError(
                f"{where}: the pair {i} {j} is listed {how} (see line {earlier[0]}). "
                "Keep one line, with the whole coupling."
            )
        rows[frozenset((i, j))] = (number, (i, j), coupling)
        if coupling is None and line.rstrip().endswith((",", ";")):
            blank_cells.append(where)
    if blank_cells and any(coupling is not None for _, _, coupling in rows.values()):
        raise LatticeError(
            f"{blank_cells[0]}: the coupling's cell is empty, where other lines have one. "
            "Fill it in, with 0 for no bond."
        )
    if not rows:
        raise LatticeError(f"{name} has no bonds. Write one bond a line, as 'i j' or 'i j J'.")
    return _assemble(list(rows.values()), name)


def _decode(content: bytes, name: str) -> str:
    encoding = next((kind for mark, kind in MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 5 * content.count(0) > len(content):  # UTF-16 without its mark
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise LatticeError(f"{name} is not readable text. Save it as UTF-8.") from error
        return content.decode("cp1252", errors="replace")  # numbers are ASCII in every code page


def _fields(line: str) -> list[str]:
    """The cells of a line, with decimal commas turned into points."""
    line = COMMENT.split(line.translate(LOOKALIKES), maxsplit=1)[0]
    line = "".join(" " if unicodedata.category(c) == "Zs" or c in "\"'" else c for c in line)
    line = line.strip(" ").rstrip(" \t,;")
    if ";" in line:
        cells = line.replace(",", ".").split(";")
    elif re.fullmatch(r"\s*[^\s,]+(,0+)?\s+[^\s,]+(,0+)?\s+[^\s,]+,[^\s,]+", line):
        cells = line.replace(",", ".").split()  # as in "0 1 0,5": the only comma is a decimal one
    elif "," in line:
        cells = line.split(",")
    else:
        cells = line.split("\t")
        cells = cells if len(cells) == 3 and not cells[1].strip() else line.split()
    cells = [cell.strip() for cell in cells]
    while cells and not cells[0]:  # a spreadsheet's empty first columns
        del cells[0]
    return cells


def _is_heading(fields: list[str], where: str) -> bool:
    """Text above the data. A line that is mostly numbers is a damaged bond, not a title."""
    words = " ".join(fields).split()
    numbers = [bool(NUMBER.fullmatch(word)) for word in words]
    if len(words) == 3 and not any(numbers):
        sites = {word.lower() for word in words[1:]}
        if words[0].lower() in COUPLING_TITLES and "i" in sites and words[0] != "j":
            raise LatticeError(f"{where}: the coupling comes first. Order the columns as i j J.")
    if numbers[0]:
        return len(words) > 1 and not any(numbers[1:]) and words[1][:3].isalpha()
    return not (len(words) <= 3 and (all(numbers[1:]) and len(words) > 1) and len(words[0]) < 3)


def _number(field: str, what: str, where: str) -> float:
    value = float(field.lower().replace("d", "e")) if NUMBER.fullmatch(field) else math.nan
    if not math.isfinite(value):
        raise LatticeError(
            f"{where}: the {what} {field[:40]!r} is not a finite number. "
            "Correct it, or start the line with # if it is a comment."
        )
    return value


def _bond(fields: list[str], where: str) -> tuple[tuple[int, int], float | None]:
    ends = [_number(field, "site", where) for field in fields[:2]]
    if len(fields) not in (2, 3):
        raise LatticeError(
            f"{where} has {len(fields)} field(s), where a bond is 'i j' or 'i j J'. "
            "Start a comment with #, and use semicolons between numbers with decimal commas."
        )
    for site, field in zip(ends, fields, strict=False):
        if site < 0 or not site.is_integer():
            raise LatticeError(f"{where}: the site {field!r} is not a whole number from 0 up.")
        limits.check(f"{where}: the site number", site, limits.SITES, "Use a smaller lattice.")
    i, j = map(int, ends)
    if i == j:
        raise LatticeError(f"{where}: a bond from site {i} to itself. Remove or correct the line.")
    return (i, j), _number(fields[2], "coupling", where) if len(fields) == 3 else None


def _assemble(rows: list[tuple[int, tuple[int, int], float | None]], name: str) -> Lattice:
    used = {site for _, bond, _ in rows for site in bond}
    base = 0 if 0 in used else 1
    if missing := sorted(set(range(base, max(used))) - used):
        line = next(number for number, bond, _ in rows if max(bond) > missing[0])
        raise LatticeError(
            f"{name}, line {line}: a gap in the site numbers, since no bond has site {missing[0]}. "
            "Number the sites without gaps, from 0 or from 1."
        )
    if base:
        log.warning("%s has no site 0, so its sites count from 1. Results count from 0.", name)
    bare = [number for number, _, coupling in rows if coupling is None]
    if 0 < len(bare) < len(rows):
        log.warning(
            "%s: J = 1 on the %d line(s) with no coupling, from line %d.", name, len(bare), bare[0]
        )
    if idle := [number for number, _, coupling in rows if coupling == 0]:
        log.warning(
            "%s: no bond for the %d line(s) with J = 0, from line %d.", name, len(idle), idle[0]
        )
    kept = [(bond, coupling or 1.0) for _, bond, coupling in rows if coupling != 0]
    bonds = tuple((i - base, j - base) for (i, j), _ in kept)
    return Lattice(name, len(used), bonds, tuple(coupling for _, coupling in kept))
