"""The tables of a TOML file, with the lines that their messages point to."""

import itertools
import math
import re
import tomllib
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from ..errors import LatticeError, counted
from .text import lines_of, nearest

# Terms that other codes have. Dropping one would give the results of another magnet.
LACKING = re.compile(r"biquadratic|dipol.*|ring(exchange)?")
CRYSTAL_FIELD = re.compile(r"stevens.*|b[246]m?[0-6]|cef|crystalfield")
ANISOTROPY = re.compile(
    r"[dek]|d[xyz]|dmi?|dmvector|dzyalosh.*|.*anisotrop.*|aniso|j(x|y|z|xx|yy|zz|xy|perp)|delta|zfs|"
    r"singleion|kitaev|gamma|matrix|tensor|gtensor|g[xyz]"
)
WHERE_TENSORS_GO = (
    'a [[bond]] takes J = ["Jxy", "Jxy", "Jz"] or three rows, and dm = [0, 0, "Dz"]. '
    'A [[site]] takes single_ion = "D" or ["D", "E"], and g = [2.2, 2.2, 2.05].'
)
WHERE_STEVENS_GOES = 'A [[site]] takes stevens = {B20 = "B20", B43 = -1e-3}.'


@dataclass(frozen=True)
class Table:
    """Keys are in lower case, but for those of a table that names things."""

    values: dict[str, Any]
    name: str  # of the file
    lines: list[str]
    start: int = 0  # the index of its first line

    def line(self, key: str = "") -> int:
        """Return the line of a key, or else that of the table."""
        wanted = re.compile(
            rf"""(^|[{{,\[])\s*["']?{re.escape(key)}["']?\s*[=\].]""", re.IGNORECASE
        )
        later = range(self.start, len(self.lines)) if key else ()
        return 1 + next(
            (k for k in later if wanted.search(self.lines[k].partition("#")[0])), self.start
        )

    def where(self, key: str = "") -> str:
        return f"{self.name}, line {self.line(key)}"

    def refuse(self, key: str, message: str) -> NoReturn:
        raise LatticeError(f"{self.where(key)}: {message}")

    def only(self, *known: str) -> "Table":
        lowered = {key.lower(): value for key, value in self.values.items()}
        if len(lowered) < len(self.values):
            self.refuse("", "two keys differ only in case. Keep one.")
        for key in self.values:
            if key.lower() in map(str.lower, known):
                continue
            if LACKING.fullmatch(bare := re.sub(r"[\W_]", "", key.lower())):
                self.refuse(
                    key,
                    f"'{key}' is a term that we lack: a bond has one spin operator at each end. "
                    "Remove it, if the magnet can do without.",
                )
            if CRYSTAL_FIELD.fullmatch(bare):
                self.refuse(key, f"there is no key '{key}' here. {WHERE_STEVENS_GOES}")
            if ANISOTROPY.fullmatch(bare):
                self.refuse(
                    key, f"there is no key '{key}' here. For anisotropy, {WHERE_TENSORS_GO}"
                )
            self.refuse(key, f"there is no key '{key}'. {nearest(key, known)}")
        return replace(self, values=lowered)

    def table(self, key: str) -> "Table":
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            self.refuse(key, f"write [{key}], with one 'name = value' a line beneath it.")
        return replace(self, values=values, start=self.line(key) - 1)

    def tables(self, key: str) -> list["Table"]:
        values = self.values.get(key, [])
        if not (isinstance(values, list) and all(isinstance(x, dict) for x in values)):
            self.refuse(key, f"write [[{key}]], in double brackets, above each {key}.")
        heads = [
            k
            for k, x in enumerate(self.lines)
            if re.match(rf"\s*\[\[\s*{key}\s*\]\]", x, re.IGNORECASE)
        ]
        inline = [k for k in range(self.line(key) - 1, len(self.lines)) if "{" in self.lines[k]]
        inline = [k for k in inline for _ in range(self.lines[k].count("{"))]
        starts = itertools.chain(heads or inline, itertools.repeat(self.line(key) - 1))
        return [replace(self, values=x, start=k) for x, k in zip(values, starts, strict=False)]

    def number(self, key: str, value: object) -> float:
        """Read a finite number, which may be text such as 1/3."""
        with suppress(ValueError, ZeroDivisionError, OverflowError):
            top, _, bottom = str(value).partition("/")
            if math.isfinite(found := float(top) / float(bottom or 1)) and abs(found) < 1e12:
                return found
        raise LatticeError(f"{self.where(key)}: {key} must be one number, not {value!r}.")

    def positive(self, key: str, default: float) -> float:
        if (value := self.number(key, self.values.get(key, default))) <= 0:
            self.refuse(key, f"{key} must be positive.")
        return value

    def vector(self, key: str, value: object, length: int) -> tuple[float, ...]:
        if not isinstance(value, list) or len(value) != length:
            self.refuse(
                key, f"{key} needs {counted(length, 'number')} in brackets, with decimal points."
            )
        return tuple(self.number(key, item) for item in value)

    def choice(self, key: str, spellings: dict[str, str], default: str | None) -> str | None:
        """Read a choice. `spellings` maps text in lower case, with no spaces, to its usual form."""
        if key not in self.values:
            return default
        text = unicodedata.normalize("NFKC", str(self.values[key])).replace("\u2212", "-")
        if (found := spellings.get(re.sub(r"[\s^*{}]", "", text.lower()))) is None:
            usual = list(dict.fromkeys(spellings.values()))
            self.refuse(
                key,
                f"there is no {key} '{text}'. {nearest(text, usual)} Choose from "
                f"{', '.join(usual)}.",
            )
        return found


def with_quoted_fractions(lines: list[str]) -> str:
    """People write spin = 3/2, and a position of 1/3, without the quotes that TOML needs."""
    fraction = re.compile(r"""("[^"]*"|'[^']*'|#.*)|(?<![\w.])(-?\d+/\d+)(?![\w.])""")
    return "\n".join(fraction.sub(lambda x: x[1] or f'"{x[2]}"', line) for line in lines) + "\n"


def parse_toml(content: bytes, name: str) -> Table:
    lines = lines_of(content, name)
    try:
        return Table(tomllib.loads(with_quoted_fractions(lines)), name, lines)
    except (ValueError, RecursionError) as error:
        raise LatticeError(
            f"{name} is not TOML: {error}. Put text in quotes, and write numbers with decimal "
            "points."
        ) from error
