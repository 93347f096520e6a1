"""Ions of any spin as spins 1/2 (docs/method.md, "Larger spins")."""

import itertools
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from .lattice import Lattice


class Halves(NamedTuple):
    """`bonds` has every pair on coupled ions, once for each rotated bond.

    After those come the swaps within each ion.
    """

    ion: list[int]  # of each spin 1/2
    bonds: list[tuple[int, int]]
    couplings: list[float]  # -1 for a swap, which acts as a bond with J < 0 does
    real: int  # how many of the bonds are the Hamiltonian's
    # Each turn holds one of so many swaps from the first on, or none. Between them, the turns of
    # an ion give each permutation of its spins once, as in a Fisher-Yates shuffle.
    turns: list[tuple[int, int]]
    terms: list[int]  # of each real bond: its number in the lattice, or among its rotated bonds


def _spins(lattice: Lattice) -> list[range]:
    first = [0, *itertools.accumulate(lattice.halves)]
    return [range(start, stop) for start, stop in itertools.pairwise(first)]


def pairs_between(
    lattice: Lattice, ends: Iterable[tuple[int, int]]
) -> Iterator[list[tuple[int, int]]]:
    """List the pairs of spins 1/2 on each two ions, or within one."""
    spins_of_site = _spins(lattice)
    for i, j in ends:
        yield list(
            itertools.combinations(spins_of_site[i], 2)
            if i == j
            else itertools.product(spins_of_site[i], spins_of_site[j])
        )


@lru_cache(maxsize=4)
def split_spins(lattice: Lattice) -> Halves:
    spins_of_site = _spins(lattice)
    bonds = list[tuple[int, int]]()
    terms = list[int]()
    ends, given = lattice.rotated[:2] if lattice.has_tensors else (lattice.bonds, lattice.couplings)
    for number, pairs in enumerate(pairs_between(lattice, ends)):
        bonds += pairs
        terms += [number] * len(pairs)
    couplings = [given[x] for x in terms]
    real = len(bonds)
    turns = []
    for spins in spins_of_site:
        for count, spin in enumerate(spins[1:], 1):
            turns.append((len(bonds), count))
            bonds += [(other, spin) for other in spins[:count]]
    ion = [site for site, spins in enumerate(spins_of_site) for _ in spins]
    return Halves(ion, bonds, couplings + [-1.0] * (len(bonds) - real), real, turns, terms)
