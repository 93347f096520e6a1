"""Experiment files, which give each data file its own conditions, in TOML."""

from pathlib import Path
from typing import Any, NamedTuple

from ..errors import LatticeError, TextFileError
from .text import read_file
from .toml_tables import Table, parse_toml

# Beside `file`, each key is the name of a flag.
KEYS = (
    "direction", "temperature_range", "field", "temperature", "columns", "curves", "sample_mass",
    "molar_mass", "background", "errors", "phonons",
)  # fmt: skip


class Entry(NamedTuple):
    path: Path
    conditions: dict[str, Any]  # by the names of the flags
    where: str = ""  # its place in the experiment file, for a message


def _conditions(table: Table, *others: str) -> Table:
    spelt = {key.replace("-", "_"): value for key, value in table.values.items()}
    return Table(spelt, table.name, table.lines, table.start).only(*KEYS, *others)


def read_experiment(path: Path) -> list[Entry]:
    """Return its data files. A key above the first [[data]] serves each that lacks it."""
    try:
        top = _conditions(parse_toml(read_file(path), path.name), "data")
        shared = {key: value for key, value in top.values.items() if key != "data"}
        entries = []
        for table in (_conditions(x, "file") for x in top.tables("data")):
            stated = dict(table.values)
            name = stated.pop("file", None)
            if not isinstance(name, str) or not name or "\0" in name:
                table.refuse("file", 'each [[data]] needs its file, as in file = "chi.dat".')
            entries.append(Entry(path.parent / name, shared | stated, table.where()))
        if not entries:
            top.refuse("", 'there is no data file. Add each under [[data]], as file = "chi.dat".')
    except LatticeError as error:
        raise TextFileError(str(error)) from None
    return entries
