"""A cover of the bonds by a few groups, each on so few sites that its matrix can be stored."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ....magnets.hamiltonian import Bond, bonds_of
from ....magnets.lattice import Lattice

# A group's states, as powers of 2. A larger group takes longer to build, and a smaller one needs
# more others. What it leaves outside gives its product long rows.
SMALLEST = 12
USUAL = 16
LARGEST = 20
OUTSIDE = 8
UNDIVIDED = 14  # the most where S^z is not conserved, so that a group's matrix is one block
TRIES = 24  # of the random greedy search, for each size. They take a fraction of a second together
Pair = tuple[int, int]


class Group(NamedTuple):
    sites: list[int]  # those that no other group has come first, so that a reordering stays local
    bonds: list[Bond]


def _greedy(
    pairs: Sequence[Pair], bits: Sequence[float], most: float, draw: random.Random
) -> list[list[Pair]]:
    """Form groups of sites, each of which grows by the site that brings the most bonds."""
    groups = []
    left = pairs
    while left:
        chosen = set(draw.choice(left))
        while True:
            room = most + 1e-9 - sum(bits[k] for k in chosen)
            gains = Counter[int]()
            for i, j in left:
                gains[i] += j in chosen
                gains[j] += i in chosen
            if not (fitting := [k for k in gains if k not in chosen and bits[k] <= room]):
                break
            chosen.add(max(fitting, key=lambda k: gains[k] + draw.random()))
        groups.append([x for x in left if x[0] in chosen and x[1] in chosen])
        left = [x for x in left if x[0] not in chosen or x[1] not in chosen]
    return groups


@lru_cache(maxsize=64)  # A fit meets each torus again, with other couplings.
def _fewest_groups(
    pairs: tuple[Pair, ...], bits: tuple[float, ...], limits: range
) -> list[list[Pair]]:
    """Return the fewest groups that a short search finds, and of those the smallest."""
    draw = random.Random(0)
    return min((_greedy(pairs, bits, most, draw) for most in limits for _ in range(TRIES)), key=len)


@lru_cache(maxsize=32)
def cover(lattice: Lattice) -> list[Group]:
    """Return groups that together hold each bond once."""
    bonds = bonds_of(lattice)
    if lattice.anisotropy:  # a site with no bond may still have terms
        bonded = {site for bond in lattice.bonds for site in bond}
        bonds += [(k, k, 0.0) for k in range(lattice.sites) if k not in bonded]
    bits = tuple(math.log2(k + 1) for k in lattice.halves)
    roomy = math.ceil(sum(bits)) - OUTSIDE
    limits = range(min(max(roomy, SMALLEST), USUAL), min(max(roomy, USUAL), LARGEST) + 1)
    if lattice.modulus:
        limits = range(SMALLEST, UNDIVIDED + 1)
    best = _fewest_groups(tuple((i, j) for i, j, _ in bonds), bits, limits)
    members = [{site for pair in group for site in pair} for group in best]
    shared = Counter(site for sites in members for site in sites)
    return [
        Group(sorted(sites, key=lambda k: (shared[k], k)), [x for x in bonds if x[:2] in group])
        for sites, group in zip(members, best, strict=True)
    ]
