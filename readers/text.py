"""Text from any program, cut into rows of cells."""

import codecs
import csv
import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import limits
from ..errors import TextFileError

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
WITH_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)
GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}
# A spreadsheet's error, such as #DIV/0!, stands for a number and is no comment.
COMMENT = re.compile(
    r"#(?!N/A\b|NAME\?|(?:DIV/0|REF|VALUE|NUM|NULL)!)|//|(?<!\S)%"
    r"|(?<!#DIV/0)(?<!#REF)(?<!#VALUE)(?<!#NUM)(?<!#NULL)!"
)
LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\uff08": "(", "\uff09": ")"}
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
)
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limits.BOND_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise TextFileError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error
    limits.check(
        f"The size of {path}", len(content), limits.BOND_FILE_BYTES, "Is it the right file?"
    )
    return content


def lines_of(content: bytes, name: str) -> list[str]:
    """Return the lines in whatever encoding, with typographic quotes,
    dashes and spaces made plain.
    """
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TextFileError(f"{name} is a workbook or an archive. Save its table as CSV.")
    encoding = next((kind for mark, kind in MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 5 * content.count(0) > len(content):  # UTF-16 without its mark
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise TextFileError(f"{name} is not readable text. Save it as UTF-8.") from error
        text = content.decode("cp1252", errors="replace")  # numbers are ASCII in every code page
    return re.split(r"\r\n|\r|\n", text.translate(LOOKALIKES))


class Row(NamedTuple):
    line: int
    cells: list[str]
    spaced: bool = False  # whether only spaces part the cells, so that a name may span several
    commented: bool = False  # a whole line of comment, which may yet be a header

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """Return a row without the empty cells at its end."""
        return self.cells[: max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)]


def rows_of(lines: list[str]) -> list[Row]:
    """Return every line that holds anything, less the columns at the left that are
    empty throughout.
    """
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("#,") or re.match(r"\s*#[;\t]", line) and not rows:
            line = line.replace("#", "number", 1)  # the title of a column of row numbers
        text, *comment = COMMENT.split(line, maxsplit=1)
        commented = bool(comment) and not text.strip(' \t"')
        row = Row(number, *_cells(comment[0] if commented else text), commented)
        if row.filled and not row.cells[0].lower().startswith("sep="):
            rows.append(row)
    plain = [row for row in rows if not row.commented and len(row.filled) > 1]
    blank = min((next(k for k, cell in enumerate(x.cells) if cell) for x in plain), default=0)
    return [x if any(x.cells[:blank]) else x._replace(cells=x.cells[blank:]) for x in rows]


def _cells(line: str) -> tuple[list[str], bool]:
    words = line.replace('"', " ").split()
    commas = [word for word in words if "," in word]
    numeric = all(
        WITH_COMMA.fullmatch(x)
        or NUMBER.fullmatch(x.replace(",", ""))
        and "." in x
        and x.count(".") == 1
        and GROUPED[","].match(x)
        for x in commas
    )
    delimiter = next((mark for mark in ";|" if mark in line), "")
    if not delimiter and commas and not (numeric and len(words) > 1):
        delimiter = "\t" if "\t" in line.strip() and not re.search(r",\s*\t|\t\s*,", line) else ","
    if not delimiter and "\t" in line and not re.search(r"[0-9] +[-+0-9.]+\s*(\t|$)", line):
        delimiter = "\t"
    if not delimiter:
        return [
            word.strip("'")
            for word in re.findall(r'"[^"]*"|[^\s"]+', line)
            for word in [word.strip('"')]
        ], True
    try:
        [cells] = csv.reader([line.replace("\0", "?")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip().strip("'\"").strip() for cell in cells], False


def is_number(cell: str) -> bool:
    """Tell whether the text is a number, in any of the spellings that `numbers` tells apart."""
    return bool(NUMBER.fullmatch(re.sub(r"[,.' ](?=[0-9])", "", cell)))


def numbers(cells: Sequence[tuple[int, str]], what: str, name: str) -> list[float]:
    """Read a column's cells, each with its line. Between them they must tell what a comma means."""
    texts = [re.sub(r"(?<=[0-9])[ '](?=[0-9]{3}(?![0-9]))", "", cell) for _, cell in cells]
    decimal = set()
    for text in texts:
        if (marks := re.findall("[,.]", text)) and not GROUPED[marks[-1]].fullmatch(text):
            decimal.add(marks[-1])
    values = []
    for (line, cell), text in zip(cells, texts, strict=True):
        if GROUPED[","].fullmatch(text) and "," not in decimal:
            if "." not in decimal and text.count(",") == 1:
                raise TextFileError(
                    f"{name}, line {line}: the {what} {cell} could be {text.replace(',', '')} or "
                    f"{text.replace(',', '.')}. Write it as one of these."
                )
            text = text.replace(",", "")
        elif GROUPED["."].fullmatch(text) and (decimal == {","} or text.count(".") > 1):
            text = text.replace(".", "")
        elif "," in text and "." in text:
            group = min(",.", key=text.index)
            text = text.replace(group, "") if GROUPED[group].match(text) else "?"
        text = text.replace(",", ".")
        value = float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise TextFileError(
                f"{name}, line {line}: the {what} {cell[:40]!r} is not a finite number. "
                "Correct it, or start the line with # if it is a comment."
            )
        values.append(value)
    return values


class Title(NamedTuple):
    """The title of a column."""

    text: str
    key: str  # lower case, with neither spaces nor punctuation
    unit: str


def titles_of(row: Row) -> list[Title]:
    """Read the titles of a row. A unit may follow in brackets, or after a slash or an "in"."""
    cells = row.cells
    if row.spaced:
        text = re.sub(
            r"(?i)\b(site|atom|ion|spin|node|centre|center) ([0-9abij])\b",
            r"\1_\2",
            " ".join(x.replace(" ", "_") for x in cells),
        )
        text = re.sub(
            r"(?i)\b(exchange|coupling|magnetic|molar|heat|specific|bond) "
            r"(constant|coupling|field|moment|susceptibility|capacity|heat|length|type)\b",
            r"\1_\2",
            text,
        )
        cells = re.findall(
            r"[^\s(\[/]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|/\s*\S+| in \S+))?", text
        )
    titles = []
    for cell in cells:
        head, *unit = re.split(r"\s*[(\[/]|[ _]in[ _]|_(?=(?:K|meV|cm-?1|Oe|T)$)", cell, maxsplit=1)
        key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", head).lower())
        titles.append(Title(cell, key, re.sub(r"[)\]]$", "", "".join(unit).strip())))
    return titles


def nearest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the closest choice."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0)
    return f"Did you mean {by_lower[close[0]]}?" if close else ""
