"""From what a user types after --lattice to a `Lattice`."""

import difflib
import os
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from ..errors import LatticeError
from ..lattices.families import FAMILIES, build
from ..lattices.lattice import Lattice, checked_spin
from .bond_file import read_bond_file


def make_lattice(
    spec: str | os.PathLike[str] | Lattice, j2: float = 0.0, periodic: bool = True
) -> Lattice:
    """A lattice from `name:LXxLY`, or from the path of a bond file."""
    if not isinstance(spec, str) or os.path.exists(spec):
        if j2 or not periodic:
            raise LatticeError(
                "--j2 and --open apply to a built-in lattice, not to a list of bonds. "
                "Edit the bonds instead."
            )
        return spec if isinstance(spec, Lattice) else read_bond_file(Path(spec))
    kind, colon, size = spec.strip().lower().partition(":")
    if kind not in FAMILIES:
        nearest = difflib.get_close_matches(kind, FAMILIES, n=1)
        hint = f" Did you mean {nearest[0]}{colon}{size}?" if nearest else ""
        raise LatticeError(
            f"'{spec}' is neither a lattice nor an existing bond file.{hint} "
            f"The lattices are {', '.join(FAMILIES)}."
        )
    if not re.fullmatch(r"[0-9]{1,18}([x×][0-9]{1,18}){0,2}", size):
        example = "x".join("3" * len(FAMILIES[kind].cell))
        raise LatticeError(f"'{spec}' has no readable size. Write it as in {kind}:{example}.")
    return build(kind, tuple(map(int, re.split("[x×]", size))), j2, periodic)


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
