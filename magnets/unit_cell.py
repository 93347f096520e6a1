"""A user's own unit cell, repeated."""

import itertools
import logging
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..errors import LatticeError, LimitError, counted
from .anisotropy import Anisotropy, Matrix, cleaned, flat, square, strength, traceless
from .families import FAMILIES, Family
from .lattice import Geometry, Lattice, Vectors
from .space_group import Array, one_way, reversed_bond
from .units import Laboratory

log = logging.getLogger("ncv_torch")
Periods = tuple[tuple[int, ...], ...]  # of a torus, in cells, as a lower triangular matrix


def wrap(cell: tuple[int, ...], periods: Periods) -> tuple[int, ...]:
    """Return the same cell within the box of the periods' diagonal."""
    for axis, period in reversed(list(enumerate(periods))):
        turns = cell[axis] // period[axis]
        cell = tuple(x - turns * step for x, step in zip(cell, period, strict=True))
    return cell


class Link(NamedTuple):
    """A bond from a site of one cell to a site of the cell at `offset`."""

    first: int
    second: int
    offset: tuple[int, ...]
    coupling: float
    line: int = 0  # of its file
    name: str = ""  # of its coupling
    tensor: Matrix | None = None  # beside the coupling, with the first site on its left

    def with_tensor(self, whole: Array) -> "Link":
        """Return the bond with this tensor in place of both its coupling and its tensor."""
        rest = cleaned(traceless(whole), abs(whole).max())
        if not rest.any():
            return self._replace(coupling=float(whole[0, 0]), tensor=None)
        return self._replace(coupling=float(whole.trace() / 3), tensor=flat(rest)[0])

    @property
    def strength(self) -> float:
        return strength(self.coupling, self.tensor)

    @property
    def reversed(self) -> "Link":
        """Return the same bond from its other end."""
        first, second, offset = reversed_bond((self.first, self.second, self.offset))
        tensor = self.tensor and flat(square(self.tensor).mT)[0]
        return self._replace(first=first, second=second, offset=offset, tensor=tensor)

    @property
    def term(self) -> tuple[object, ...]:
        """Return what equal bonds share, from either end."""
        forward = self if self[:3] == self.either_way else self.reversed
        return *forward[:4], forward.tensor and tuple(float(f"{x:.9g}") for x in forward.tensor)

    @property
    def either_way(self) -> tuple[int, int, tuple[int, ...]]:
        return one_way((self.first, self.second, self.offset))


def check_links(links: Iterable[Link], name: str, labels: Sequence[str]) -> None:
    """Refuse a bond from a site to itself, and one that is given twice."""
    seen: dict[tuple[int, int, tuple[int, ...]], Link] = {}
    for link in links:
        where = f"{name}, line {link.line}"
        first = labels[link.first]
        if link.first == link.second and not any(link.offset):
            raise LatticeError(
                f"{where}: a bond from site {first} to itself. Remove or correct the line."
            )
        if earlier := seen.get(link.either_way):
            how = "twice" if earlier[:3] == link[:3] else "twice, in both directions"
            offset = f" at offset {list(link.offset)}" if any(link.offset) else ""
            raise LatticeError(
                f"{where}: the pair {first} {labels[link.second]}{offset} is listed {how} (see "
                f"line {earlier.line}). Keep one, with the whole coupling."
            )
        seen[link.either_way] = link


@dataclass(frozen=True)
class UnitCell:
    """The sites and the bonds of one cell of a crystal. With no `cell` it is a molecule."""

    name: str
    cell: Vectors
    basis: Vectors  # in cell vectors, or Cartesian in a molecule
    links: tuple[Link, ...]
    spins: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    laboratory: Laboratory | None = None
    description: tuple[str, ...] = ()
    zones: int | None = None  # of a built-in lattice, whose q is Cartesian
    anisotropy: Anisotropy = Anisotropy()  # of the sites, since the links have their own

    def repeated(self, size: tuple[int, ...], periodic: bool = True) -> Lattice:
        """Repeat the cell.

        Sites are numbered as in the built-in lattices, and bonds on one pair add.
        """
        axes = len(self.cell)
        name = f"{self.name} --size {'x'.join(map(str, size))}" if axes else self.name
        if not periodic:
            name += " --open"
        if min(size) < 1 or math.prod(size[axes:]) > 1:
            raise LatticeError(
                f"{name}: its cell has {counted(axes, 'side')}, each to be repeated once or more."
            )
        size = (*size, 1, 1)[:axes]
        periods = tuple(tuple(side * (i == j) for j in range(axes)) for i, side in enumerate(size))
        return self.torus(periods, name, periodic)

    def torus(
        self, periods: Periods, name: str, periodic: bool = True, notices: bool = True
    ) -> Lattice:
        each = len(self.basis)
        size = tuple(row[k] for k, row in enumerate(periods))
        self._check_size(name, size)
        cells = [cell[::-1] for cell in itertools.product(*map(range, size[::-1]))]
        first_site = {cell: place * each for place, cell in enumerate(cells)}
        on_pair: dict[tuple[int, int], list[Link]] = {}
        dropped = 0
        for cell, link in itertools.product(cells, self.links):
            target = tuple(map(operator.add, cell, link.offset))
            inside = target in first_site
            wrapped = target if inside else wrap(target, periods)
            i = first_site[cell] + link.first
            j = first_site[wrapped] + link.second
            if periodic or inside:
                dropped += i == j
                if i != j:
                    pair, directed = (
                        ((j, i), link.reversed) if (j, i) in on_pair else ((i, j), link)
                    )
                    on_pair.setdefault(pair, []).append(directed)
        if notices and (added := sum(len(x) - 1 for x in on_pair.values())):
            log.warning(
                "%s: %s on a pair that has a bond already, and the couplings add up.",
                name,
                counted(added, "bond falls", "bonds fall"),
            )
        if notices and dropped:
            log.warning(
                "%s: %s from a site to itself. Such bonds are dropped.",
                name,
                counted(dropped, "bond leads", "bonds lead"),
            )
        sums = {pair: directed for pair, x in on_pair.items() if (directed := _summed(x)).strength}
        anisotropy = self.anisotropy.of_sites(list(range(each)) * len(cells))
        if any(x.tensor for x in sums.values()):
            tensors = tuple(x.tensor or (0.0,) * 9 for x in sums.values())
            anisotropy = replace(anisotropy, exchange=tensors)
        names = tuple("+".join(link.name for link in on_pair[pair]) for pair in sums)
        labels = self.labels and tuple(
            f"{x}{list(cell)}" if self.cell else x for cell in cells for x in self.labels
        )
        return Lattice(
            name,
            each * len(cells),
            tuple(sums),
            tuple(x.coupling for x in sums.values()),
            self._geometry(cells, periods) if self.cell else self._shape(),
            self.spins and self.spins * len(cells),
            labels,
            self.laboratory,
            self.description,
            names if any(link.name for link in self.links) else None,
            anisotropy,
        )

    @property
    def halves(self) -> list[int]:
        return [round(2 * spin) for spin in self.spins or (0.5,) * len(self.basis)]

    def _check_size(self, name: str, size: tuple[int, ...]) -> None:
        halves = self.halves
        pairs = sum(halves[link.first] * halves[link.second] for link in self.links)
        most = min(limits.SITES // sum(halves), limits.BONDS // max(pairs, 1))
        if math.prod(size) > most:
            side = int(most ** (1 / max(sum(x > 1 for x in size), 1)) + 1e-9)
            fits = "x".join(str(min(x, side)) for x in size)
            hint = f" Did you mean --size {fits}?" if most else ""
            raise LimitError(
                f"{name} is above the limit of {limits.SITES} spins 1/2 and {limits.BONDS} bonds "
                f"between them, which {most} cells reach.{hint}"
            )

    def _shape(self) -> Geometry | None:
        """Return the geometry of a molecule whose sites all have positions."""
        return Geometry(self.basis, (), ()) if all(self.basis) and self.basis[1:] else None

    def _geometry(self, cells: list[tuple[int, ...]], periods: Periods) -> Geometry:
        family = Family(self.cell, self.basis)
        size = tuple(x[k] for k, x in enumerate(periods))
        tilted = any(any(row[:k]) for k, row in enumerate(periods))
        if tilted:  # its box may be a long strip, so each cell is drawn at a compact image
            cells = list(
                map(
                    tuple, _folded(np.array(cells), np.array(periods), np.array(self.cell)).tolist()
                )
            )
        places = tuple(family.position(k, cell) for cell in cells for k in range(len(self.basis)))
        apart = [
            x - first for site in self.basis for x, first in zip(site, self.basis[0], strict=True)
        ]
        # Where S(q) never repeats, two zones are given.
        zones = next(
            (k for k in (1, 2, 3, 4) if all(abs(k * x - round(k * x)) < 1e-3 for x in apart)), 2
        )
        own_cell = self.zones is None
        return Geometry(
            places, self.cell, size, self.zones or zones, own_cell, periods if tilted else None
        )


def _summed(links: list[Link]) -> Link:
    if len(links) == 1:
        return links[0]
    tensors = [x.tensor for x in links if x.tensor]
    total = tuple(map(sum, zip(*tensors, strict=True))) or None
    return links[0]._replace(coupling=sum(x.coupling for x in links), tensor=total)


def _folded(
    cells: NDArray[np.int64], periods: NDArray[np.int64], vectors: Array
) -> NDArray[np.int64]:
    """Fold the positions into the parallelepiped of the shortest periods, around the origin."""
    for _, (i, j) in itertools.product(range(20), itertools.permutations(range(len(periods)), 2)):
        one, other = periods[[i, j]] @ vectors
        periods[i] -= round(one @ other / (other @ other)) * periods[j]
    return cells - np.floor(cells @ np.linalg.inv(periods) + 0.5 + 1e-9).astype(int) @ periods


def built_in_cell(kind: str, j2: float) -> UnitCell:
    family = FAMILIES[kind]
    shells = enumerate([1.0, float(j2)] if j2 else [1.0])
    links = tuple(Link(*x, value, name=f"J{k + 1}") for k, value in shells for x in family.links(k))
    name = kind
    if j2:
        name += f" --j2 {j2:g}"
    return UnitCell(name, family.cell, family.basis, links, zones=family.zones)
