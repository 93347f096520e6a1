"""From what a user types after --lattice to a `Lattice`."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from ..errors import LatticeError
from ..lattices.families import FAMILIES, build
from ..lattices.lattice import Lattice, checked_spin
from ..lattices.unit_cell import UnitCell
from .bond_file import parse_bonds
from .magnet_file import parse_magnet
from .text import lines_of, read_file


def make_lattice(
    spec: str | os.PathLike[str] | Lattice,
    j2: float = 0.0,
    periodic: bool = True,
    size: str | Sequence[int] | None = None,
    couplings: Mapping[str, float] | None = None,
) -> Lattice:
    """A lattice from `name:LXxLY`, or from the path of a bond file or a magnet file.

    A file's unit cell is repeated to `size`, and `couplings` replace its named ones.
    """
    is_file = not isinstance(spec, Lattice) and (not isinstance(spec, str) or os.path.exists(spec))
    found = (
        spec
        if isinstance(spec, Lattice)
        else _read(Path(spec), couplings or {})
        if is_file
        else None
    )
    if couplings and not is_file:
        raise LatticeError("--set changes the named couplings of a magnet file, and this is none.")
    if isinstance(found, UnitCell) and found.cell and not j2:
        if size is None:
            example = "x".join("4" * len(found.cell))
            raise LatticeError(
                f"{found.name} is a unit cell. Say how often it repeats, as in --size {example}."
            )
        text = size if isinstance(size, str) else "x".join(map(str, size))
        return found.repeated(
            _sides(text.strip().lower(), f"--size {text}", "--size 4x4"), periodic
        )
    if found is not None and (j2 or not periodic):
        raise LatticeError(
            "--j2 and --open apply to a built-in lattice, not to a list of bonds. Edit the bonds "
            "instead."
        )
    if size is not None:
        raise LatticeError(
            "--size repeats a file's unit cell, and this has none. A built-in lattice has its "
            "size in its name, as in kagome:4x4."
        )
    if found is not None:
        return found.repeated((1,)) if isinstance(found, UnitCell) else found
    return _built_in(str(spec), j2, periodic)


def _read(path: Path, couplings: Mapping[str, float]) -> Lattice | UnitCell:
    content = read_file(path)
    if path.suffix.lower() == ".cif":
        raise LatticeError(
            f'{path.name} has no couplings. Name it in a magnet file, as cif = "{path.name}".'
        )
    if ".toml" in map(str.lower, path.suffixes) or any(
        re.match(r"\s*\[\[", x) for x in lines_of(content, path.name)
    ):
        return parse_magnet(content, path, couplings)
    if couplings:
        raise LatticeError(
            f"--set changes the named couplings of a magnet file, and {path.name} is none."
        )
    return parse_bonds(content, path.name)


def _sides(text: str, given: str, example: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]{1,18}([x×][0-9]{1,18}){0,2}", text):
        raise LatticeError(f"'{given}' has no readable size. Write it as in {example}.")
    return tuple(map(int, re.split("[x×]", text)))


def _built_in(spec: str, j2: float, periodic: bool) -> Lattice:
    kind, colon, size = spec.strip().lower().partition(":")
    if kind not in FAMILIES:
        nearest = difflib.get_close_matches(kind, FAMILIES, n=1)
        hint = f" Did you mean {nearest[0]}{colon}{size}?" if nearest else ""
        raise LatticeError(
            f"'{spec}' is neither a lattice nor an existing bond file.{hint} "
            f"The lattices are {', '.join(FAMILIES)}."
        )
    example = f"{kind}:" + "x".join("3" * len(FAMILIES[kind].cell))
    return build(kind, _sides(size, spec, example), j2, periodic)


def with_spin(lattice: Lattice, spin: float | str) -> Lattice:
    """The same bonds, with this spin on every site."""
    value = checked_spin(spin, "--spin")
    if lattice.spins and set(lattice.spins) != {value}:
        raise LatticeError(
            f"{lattice.name} gives its own spins. Change them there, and leave out --spin."
        )
    if lattice.spins or value == 0.5:
        return lattice
    return replace(
        lattice, name=f"{lattice.name} --spin {Fraction(value)}", spins=(value,) * lattice.sites
    )
