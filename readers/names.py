"""From what a user types after --lattice to a `Lattice`."""

import difflib
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from .. import limits
from ..errors import LatticeError
from ..magnets.anisotropy import AXES, POWDER, Anisotropy, Direction
from ..magnets.families import FAMILIES, build
from ..magnets.lattice import Lattice, checked_spin
from ..magnets.tori import Tori
from ..magnets.unit_cell import UnitCell, built_in_cell
from .bond_file import parse_bonds
from .magnet_file import parse_magnet
from .tb2j import is_tb2j, parse_tb2j
from .text import lines_of, read_file

log = logging.getLogger("ncv_torch")
Magnet = TypeVar("Magnet", Lattice, UnitCell)


def make_lattice(
    spec: str | os.PathLike[str] | Lattice,
    j2: float = 0.0,
    periodic: bool = True,
    size: str | Sequence[int] | None = None,
    couplings: Mapping[str, float] | None = None,
    sites: int | None = None,
    spin: float | str | None = None,
    delta: float = 1.0,
    direction: str | Sequence[float] = "z",
    isotropic: bool = False,
) -> Lattice:
    """Make a lattice from `name:LXxLY`, or from a bond file, a magnet file or TB2J's exchange.out.

    A unit cell is repeated to `size`, or to the most compact torus of so many `sites`.
    `couplings` replace a magnet file's named ones. The other arguments act as their flags do.

        make_lattice("kagome:4x4"), make_lattice("triangular", sites=21)
    """
    request = Request(spec, j2, periodic, couplings or {}, spin, delta, direction, isotropic)
    return request.lattice(size, sites)


@dataclass(frozen=True)
class Request:
    """A magnet as the user names it, apart from its size."""

    spec: str | os.PathLike[str] | Lattice
    j2: float = 0.0
    periodic: bool = True
    couplings: Mapping[str, float] = field(default_factory=dict)
    spin: float | str | None = None
    delta: float = 1.0
    direction: str | Sequence[float] = "z"
    isotropic: bool = False

    def lattice(self, size: str | Sequence[int] | None, sites: int | None) -> Lattice:
        if sites is not None and size is not None:
            raise LatticeError("--size and --sites exclude each other. Give one of them.")
        if sites is not None:
            return self._dressed(_compact(self._cell("--sites"), sites))
        sides = size if size is None or isinstance(size, str) else "x".join(map(str, size))
        return self._dressed(self._repeated(sides))

    def crystal(self) -> UnitCell:
        """Return the unit cell of the infinite crystal."""
        return self._dressed(self._cell("--size bulk"))

    @cached_property
    def _path(self) -> Path | None:
        spec = self.spec
        if isinstance(spec, Lattice) or (isinstance(spec, str) and not os.path.exists(spec)):
            return None
        return Path(spec)

    @cached_property
    def _content(self) -> bytes:
        return read_file(self._path) if self._path else b""

    @cached_property
    def _lines(self) -> list[str]:
        return lines_of(self._content, self._path.name) if self._path else []

    def _given(self) -> Lattice | UnitCell | None:
        """Return the magnet of a file or an object, or None for the name of a built-in lattice."""
        path = self._path
        if path and path.suffix.lower() == ".cif":
            raise LatticeError(
                f'{path.name} has no couplings. Name it in a magnet file, as cif = "{path.name}".'
            )
        from_tb2j = is_tb2j(self._lines)
        if self.isotropic and not from_tb2j:
            raise LatticeError("--isotropic is for TB2J's exchange.out. Leave it out.")
        has_tables = any(re.match(r"\s*\[\[", x) for x in self._lines)
        if path and not from_tb2j and (has_tables or ".toml" in map(str.lower, path.suffixes)):
            return parse_magnet(self._content, path, self.couplings)
        if self.couplings:
            raise LatticeError(
                "--set changes the named couplings of a magnet file, and "
                f"{path.name if path else 'this'} is none."
            )
        if path is None:
            return self.spec if isinstance(self.spec, Lattice) else None
        if from_tb2j:
            return parse_tb2j(self._lines, path.name, self.spin, self.isotropic)
        return parse_bonds(self._content, path.name)

    def _repeated(self, size: str | None) -> Lattice:
        found = self._given()
        j2 = self.j2
        periodic = self.periodic
        if found is None and size is not None and str(self.spec).strip().lower() in FAMILIES:
            return _built_in(f"{self.spec}:{size}", j2, periodic)
        if isinstance(found, UnitCell) and found.cell and not j2:
            if size is None:
                example = "x".join("4" * len(found.cell))
                raise LatticeError(
                    f"{found.name} is a unit cell. Say how often it repeats, as in --size "
                    f"{example}, or give --sites N or --size bulk."
                )
            sides = _sides(size.strip().lower(), f"--size {size}", "--size 4x4")
            return found.repeated(sides, periodic)
        if found is not None and (j2 or not periodic):
            raise LatticeError(
                "--j2 and --open apply to a built-in lattice, not to a list of bonds. Edit the "
                "bonds instead."
            )
        if size is not None:
            raise LatticeError(
                "--size repeats a file's unit cell, and this has none. A built-in lattice has its "
                "size in its name, as in kagome:4x4."
            )
        if found is None:
            return _built_in(str(self.spec), j2, periodic)
        return found.repeated((1,)) if isinstance(found, UnitCell) else found

    def _cell(self, flag: str) -> UnitCell:
        """Return the unit cell that this `flag` is to repeat."""
        if not self.periodic:
            raise LatticeError(f"{flag} builds tori, so it takes no --open.")
        if (found := self._given()) is None:
            kind = str(self.spec).strip().lower()
            if kind not in FAMILIES or not math.isfinite(self.j2):
                kind = self._repeated(None).name.partition(":")[0]  # which finds any other fault
                raise LatticeError(f"{flag} sets the size, so write {kind} alone.")
            return built_in_cell(kind, self.j2)
        if not isinstance(found, UnitCell) or not found.cell:
            raise LatticeError(
                f"{flag} repeats a unit cell, and {found.name} has none. Leave it out."
            )
        if self.j2:
            raise LatticeError("--j2 applies to a built-in lattice. Add those bonds to the file.")
        return found

    def _dressed(self, magnet: Magnet) -> Magnet:
        """Apply --spin, --delta and --direction. The reader of TB2J has taken --spin already."""
        if self.spin is not None and not is_tb2j(self._lines):
            magnet = with_spin(magnet, self.spin)
        if self.delta != 1:
            if self._path or isinstance(self.spec, Lattice):
                raise LatticeError(
                    "--delta is for a built-in lattice. In a magnet file, write "
                    'J = ["J", "J", "Jz"].'
                )
            magnet = _with_delta(magnet, self.delta)
        along = direction_of(self.direction)
        if magnet.anisotropy is None:
            return magnet
        ions = zip(magnet.halves, magnet.anisotropy.single_ion, strict=False)
        if self._path and any(halves == 1 and any(tensor) for halves, tensor in ions):
            log.warning(
                "%s: single_ion on a spin 1/2 is a constant, and splits no level.", self._path.name
            )
        return replace(magnet, anisotropy=replace(magnet.anisotropy, direction=along))


def _compact(crystal: UnitCell, sites: int) -> Lattice:
    each = len(crystal.basis)
    name = f"{crystal.name} --sites {sites}"
    limits.check("--sites", sites, limits.SITES, "Use a smaller lattice.")
    if sites % each or sites < 1:
        lower = max(sites // each, 1) * each
        raise LatticeError(f"{name}: a cell has {each} sites. Use {lower} or {lower + each}.")
    return crystal.torus(Tori(crystal).compact(sites // each), name)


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


def _with_delta(magnet: Magnet, delta: float) -> Magnet:
    def tensor(coupling: float) -> tuple[float, ...]:
        return (*[0.0] * 8, coupling * (delta - 1))

    name = f"{magnet.name} --delta {delta:g}"
    line = f"H = J (Sx Sx + Sy Sy + {delta:g} Sz Sz) for each bond, - h n.S for each site"
    if isinstance(magnet, UnitCell):
        links = tuple(x._replace(tensor=tensor(x.coupling)) for x in magnet.links)
        return replace(magnet, name=name, description=(line,), links=links)
    anisotropy = Anisotropy(tuple(map(tensor, magnet.couplings)))
    return replace(magnet, name=name, description=(line,), anisotropy=anisotropy)


def direction_of(given: str | Sequence[float]) -> Direction:
    """Return a unit vector, or `POWDER`."""
    text = given.strip().lower() if isinstance(given, str) else ""
    if text == "powder" or text in AXES:
        return AXES.get(text, POWDER)
    with suppress(ValueError, TypeError):
        words = re.split(r"[,\s]+", text.strip("[]() ")) if isinstance(given, str) else given
        x, y, z = map(float, words)
        if 0 < (length := math.hypot(x, y, z)) < math.inf:
            return x / length + 0.0, y / length + 0.0, z / length + 0.0
    raise LatticeError(
        f"--direction {given!r} is not x, y, z, powder or three Cartesian numbers, as in 1,1,0."
    )


def with_spin(lattice: Magnet, spin: float | str) -> Magnet:
    """Return the same bonds, with this spin on every site."""
    value = checked_spin(spin, "--spin")
    if (present := set(lattice.halves)) not in ({1}, {2 * value}):
        raise LatticeError(
            f"{lattice.name} gives its own spins. Change them there, and leave out --spin."
        )
    if present == {2 * value}:
        return lattice
    return replace(
        lattice,
        name=f"{lattice.name} --spin {Fraction(value)}",
        spins=(value,) * len(lattice.halves),
    )
