"""Ions of any spin as spins 1/2 (docs/method.md, "Larger spins")."""

import itertools
from functools import lru_cache
from typing import NamedTuple

from .lattice import Lattice


class Halves(NamedTuple):
    """`bonds` has every pair on coupled ions. After those come the swaps within each ion."""

    ion: list[int]  # of each spin 1/2
    bonds: list[tuple[int, int]]
    couplings: list[float]  # -1 for a swap, which acts as a bond with J < 0 does
    real: int  # how many of the bonds are the Hamiltonian's
    # Each turn holds one of so many swaps from the first on, or none. Between them, the turns of
    # an ion give each permutation of its spins once, as in a Fisher-Yates shuffle.
    turns: list[tuple[int, int]]


@lru_cache(maxsize=4)
def split_spins(lattice: Lattice) -> Halves:
    first = [0, *itertools.accumulate(lattice.halves)]
    own = [range(start, stop) for start, stop in itertools.pairwise(first)]
    bonds: list[tuple[int, int]] = []
    couplings: list[float] = []
    for (i, j), coupling in zip(lattice.bonds, lattice.couplings, strict=True):
        bonds += itertools.product(own[i], own[j])
        couplings += [coupling] * (len(bonds) - len(couplings))
    real, turns = len(bonds), []
    for spins in own:
        for count, spin in enumerate(spins[1:], 1):
            turns.append((len(bonds), count))
            bonds += [(other, spin) for other in spins[:count]]
    ion = [site for site, spins in enumerate(own) for _ in spins]
    return Halves(ion, bonds, couplings + [-1.0] * (len(bonds) - real), real, turns)
