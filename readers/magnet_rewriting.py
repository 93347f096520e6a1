"""A magnet file's named couplings, and the same file with other values."""

import os
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

from .text import read_file
from .toml_tables import parse_toml, with_quoted_fractions


def named_couplings(path: Path) -> dict[str, float]:
    top = parse_toml(read_file(path), path.name)
    table = top.only(*top.values).table("couplings")
    return {name: table.number(name, value) for name, value in table.values.items()}


def _key(table: Mapping[str, Any], name: str) -> str:
    """Return a key as the user spelt it, in any case."""
    return next((x for x in table if x.lower() == name), name)


def rewritten(
    path: Path, couplings: Mapping[str, float], g: float | None, heading: str, folder: Path
) -> str:
    """Return the user's own text with these values, to be saved in `folder`.

    A `g` replaces that of every site. Comments and the layout are kept.
    """
    import tomlkit  # Only a refinement needs it.

    top = tomlkit.parse(with_quoted_fractions(parse_toml(read_file(path), path.name).lines))
    named: MutableMapping[str, Any] = top.get(_key(top, "couplings"), {})
    named.update({name: float(f"{value:.8g}") for name, value in couplings.items()})
    if (cif := _key(top, "cif")) in top:
        top[cif] = os.path.relpath(path.parent / str(top[cif]), folder)
    if g is not None:
        for table in (top, *top.get(_key(top, "site"), ())):
            key = _key(table, "g")
            if str(table.get(key)) in named:
                named[table[key]] = float(f"{g:.8g}")
            elif key in table or table is top:
                table[key] = float(f"{g:.8g}")
    return "".join(f"# {line}\n" for line in heading.splitlines()) + top.as_string().rstrip() + "\n"
