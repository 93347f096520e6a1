"""The built-in lattices, each a unit cell that is repeated."""

import itertools
import logging
import math
from dataclasses import dataclass

from .. import limits
from ..errors import LatticeError
from .lattice import Geometry, Lattice, Vectors

log = logging.getLogger("ncv_torch")
# The dimer, the triangle and the tetrahedron are meant as such.
CLUSTERS = ("chain:2", "triangular:3x1", "triangular:2x2")
Step = tuple[int, int, tuple[int, ...]]  # from a basis site, to a basis site, this many cells away


@dataclass(frozen=True)
class Family:
    """A unit cell, with nearest neighbours at distance 1."""

    cell: Vectors
    basis: Vectors  # in units of the primitive vectors
    zones: int = 1  # the common denominator of the basis
    by_direction: bool = False  # number the bonds direction by direction, not cell by cell

    def position(self, site: int, cell: tuple[int, ...]) -> tuple[float, ...]:
        steps = [whole + part for whole, part in zip(cell, self.basis[site], strict=True)]
        return tuple(
            sum(step * part for step, part in zip(steps, axis, strict=True))
            for axis in zip(*self.cell, strict=True)
        )

    def links(self, shell: int) -> list[Step]:
        """List one cell's bonds to nearest (shell 0) or second neighbours (shell 1), each once."""
        origin = (0,) * len(self.cell)
        distance: dict[Step, float] = {}
        for first, second in itertools.combinations_with_replacement(range(len(self.basis)), 2):
            for shift in itertools.product(range(-2, 3), repeat=len(origin)):
                if first < second or shift > origin:
                    apart = math.dist(self.position(first, origin), self.position(second, shift))
                    distance[first, second, shift] = round(apart, 6)
        wanted = sorted(set(distance.values()))[shell]
        links = [link for link in distance if distance[link] == wanted]
        return sorted(links, key=lambda link: (link[:2], sum(map(abs, link[2])), link[2][::-1]))


R2 = math.sqrt(2)
R3 = math.sqrt(3)
FAMILIES = {
    "triangular": Family(((1, 0), (-0.5, R3 / 2)), ((0, 0),)),
    "square": Family(((1, 0), (0, 1)), ((0, 0),), by_direction=True),
    "kagome": Family(((2, 0), (1, R3)), ((0, 0), (0.5, 0), (0, 0.5)), zones=2),
    "honeycomb": Family(((R3, 0), (R3 / 2, 1.5)), ((0, 0), (1 / 3, 1 / 3)), zones=3),
    "chain": Family(((1,),), ((0,),)),
    "cubic": Family(((1, 0, 0), (0, 1, 0), (0, 0, 1)), ((0, 0, 0),)),
    "pyrochlore": Family(
        ((0, R2, R2), (R2, 0, R2), (R2, R2, 0)),
        ((0, 0, 0), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)),
        zones=2,
    ),
}


def build(
    kind: str, size: tuple[int, ...], j2: float = 0.0, periodic: bool = True, notices: bool = True
) -> Lattice:
    """Build `size` cells of a family.

    The site number is basis + len(basis) * (x + LX * (y + LY * z)).

    A bond from a site to itself is dropped. A pair that the wrap repeats keeps its first place
    and its first coupling, and all J1 bonds come before the J2 bonds.
    """
    family = FAMILIES[kind]
    name = f"{kind}:{'x'.join(map(str, size))}"
    axes = len(family.cell)
    if min(size) < 1:
        raise LatticeError(f"{name} has a side of no cells. Each side must be at least 1.")
    if math.prod(size[axes:]) > 1:
        raise LatticeError(f"{name} has too many sides: the {kind} lattice has {axes}.")
    if not math.isfinite(j2):
        raise LatticeError(f"--j2 must be a finite number, not {j2}.")
    size = (*size, 1, 1)[:axes]
    sites = len(family.basis) * math.prod(size)
    limits.check(f"The number of sites of {name}", sites, limits.SITES, "Use a smaller lattice.")

    cells = [cell[::-1] for cell in itertools.product(*map(range, size[::-1]))]
    first_site = {cell: place * len(family.basis) for place, cell in enumerate(cells)}
    found: dict[frozenset[int], tuple[tuple[int, int], int]] = {}
    repeats = [0, 0]  # of J1 and of J2
    couplings = [1.0, float(j2)] if j2 else [1.0]
    for shell in range(len(couplings)):
        order = list(itertools.product(cells, links := family.links(shell)))
        if family.by_direction:
            order.sort(key=lambda item: links.index(item[1]))
        for cell, (first, second, shift) in order:
            target = tuple(x + step for x, step in zip(cell, shift, strict=True))
            wrapped = tuple(x % side for x, side in zip(target, size, strict=True))
            i = first_site[cell] + first
            j = first_site[wrapped] + second
            if i != j and (periodic or wrapped == target):
                repeats[shell] += frozenset((i, j)) in found
                found.setdefault(frozenset((i, j)), ((i, j), shell))
    if name in CLUSTERS:
        repeats[0] = 0
    for shell, count in enumerate(repeats if notices else (), 1):
        if count:
            log.warning(
                "%s: %d of the J%d bonds fall on a pair that has a bond already, and are left out. "
                "Other codes add them, and so does a magnet file.",
                name,
                count,
                shell,
            )

    places = tuple(family.position(k, cell) for cell in cells for k in range(len(family.basis)))
    return Lattice(
        name + (f" --j2 {j2:g}" if j2 else "") + ("" if periodic else " --open"),
        sites,
        tuple(bond for bond, _ in found.values()),
        tuple(couplings[shell] for _, shell in found.values()),
        Geometry(places, family.cell, size, family.zones),
        coupling_names=tuple(f"J{shell + 1}" for _, shell in found.values()),
    )
