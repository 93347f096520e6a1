"""A user's own unit cell, repeated."""

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .. import limits
from ..errors import LatticeError, LimitError
from .families import Family
from .lattice import Geometry, Lattice, Vectors
from .space_group import one_way
from .units import Laboratory

log = logging.getLogger("ncv_torch")


class Link(NamedTuple):
    """A bond from a site of one cell to a site of the cell at `offset`."""

    first: int
    second: int
    offset: tuple[int, ...]
    coupling: float
    line: int = 0  # of its file
    name: str = ""  # of its coupling

    @property
    def either_way(self) -> tuple[int, int, tuple[int, ...]]:
        return one_way((self.first, self.second, self.offset))


def check_links(links: Iterable[Link], name: str, labels: Sequence[str]) -> None:
    """Refuse a bond from a site to itself, and one that is given twice."""
    seen: dict[tuple[int, int, tuple[int, ...]], Link] = {}
    for link in links:
        where, first = f"{name}, line {link.line}", labels[link.first]
        if link.first == link.second and not any(link.offset):
            raise LatticeError(
                f"{where}: a bond from site {first} to itself. Remove or correct the line."
            )
        if earlier := seen.get(link.either_way):
            how = "twice" if earlier[:3] == link[:3] else "twice, in both directions"
            offset = f" at offset {list(link.offset)}" * any(link.offset)
            raise LatticeError(
                f"{where}: the pair {first} {labels[link.second]}{offset} is listed {how} (see "
                "line "
                f"{earlier.line}). Keep one, with the whole coupling."
            )
        seen[link.either_way] = link


@dataclass(frozen=True)
class UnitCell:
    """With no `cell` it is a molecule."""

    name: str
    cell: Vectors
    basis: Vectors  # in cell vectors, or Cartesian in a molecule
    links: tuple[Link, ...]
    spins: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    laboratory: Laboratory | None = None
    description: tuple[str, ...] = ()

    def repeated(self, size: tuple[int, ...], periodic: bool = True) -> Lattice:
        """Sites are numbered as in the built-in lattices. Bonds that fall on one pair add."""
        axes, each = len(self.cell), len(self.basis)
        name = (
            self.name
            + f" --size {'x'.join(map(str, size))}" * bool(axes)
            + " --open" * (not periodic)
        )
        if min(size) < 1 or math.prod(size[axes:]) > 1:
            raise LatticeError(
                f"{name}: its cell has {axes} side(s), each to be repeated once or more."
            )
        self._check_size(name, size)
        size = (*size, 1, 1)[:axes]
        cells = [cell[::-1] for cell in itertools.product(*map(range, size[::-1]))]
        first_site = {cell: place * each for place, cell in enumerate(cells)}
        sums: dict[tuple[int, int], float] = {}
        names: dict[tuple[int, int], list[str]] = {}
        added = dropped = 0
        for cell, link in itertools.product(cells, self.links):
            target = tuple(x + step for x, step in zip(cell, link.offset, strict=True))
            wrapped = tuple(x % side for x, side in zip(target, size, strict=True))
            i, j = first_site[cell] + link.first, first_site[wrapped] + link.second
            if periodic or wrapped == target:
                pair = (j, i) if (j, i) in sums else (i, j)
                added, dropped = added + (pair in sums), dropped + (i == j)
                if i != j:
                    sums[pair] = sums.get(pair, 0.0) + link.coupling
                    names.setdefault(pair, []).append(link.name)
        if added:
            log.warning(
                "%s: %d bond(s) fall on a pair that has one, and are added to it.", name, added
            )
        if dropped:
            log.warning(
                "%s: %d bond(s) lead from a site to itself, and are dropped.", name, dropped
            )
        sums = {pair: coupling for pair, coupling in sums.items() if coupling}
        labels = self.labels and tuple(
            f"{x}{list(cell)}" if axes else x for cell in cells for x in self.labels
        )
        return Lattice(
            name,
            each * len(cells),
            tuple(sums),
            tuple(sums.values()),
            self._geometry(cells, size) if axes else self._shape(),
            self.spins and self.spins * len(cells),
            labels,
            self.laboratory,
            self.description,
            tuple("+".join(names[x]) for x in sums) if any(x.name for x in self.links) else None,
        )

    def _check_size(self, name: str, size: tuple[int, ...]) -> None:
        halves = [round(2 * spin) for spin in self.spins or (0.5,) * len(self.basis)]
        pairs = sum(halves[link.first] * halves[link.second] for link in self.links)
        most = min(limits.SITES // sum(halves), limits.BONDS // max(pairs, 1))
        if math.prod(size) > most:
            side = int(most ** (1 / max(sum(x > 1 for x in size), 1)) + 1e-9)
            fits = "x".join(str(min(x, side)) for x in size)
            raise LimitError(
                f"{name} is above the limit of {limits.SITES} spins 1/2 and {limits.BONDS} bonds "
                "between "
                f"them, which {most} cells reach." + f" Did you mean --size {fits}?" * bool(most)
            )

    def _shape(self) -> Geometry | None:
        """Of a molecule whose sites all have positions."""
        return Geometry(self.basis, (), ()) if all(self.basis) and self.basis[1:] else None

    def _geometry(self, cells: list[tuple[int, ...]], size: tuple[int, ...]) -> Geometry:
        family = Family(self.cell, self.basis)
        places = tuple(family.position(k, cell) for cell in cells for k in range(len(self.basis)))
        apart = [
            x - first for site in self.basis for x, first in zip(site, self.basis[0], strict=True)
        ]
        # Where S(q) never repeats, two zones are given.
        zones = next(
            (k for k in (1, 2, 3, 4) if all(abs(k * x - round(k * x)) < 1e-3 for x in apart)), 2
        )
        return Geometry(places, self.cell, size, zones, reciprocal_units=True)
