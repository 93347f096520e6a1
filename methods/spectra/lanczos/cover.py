"""A cover of the bonds by a few groups, each on so few sites that its matrix can be stored."""

import math
import random
from collections import Counter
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


class Group(NamedTuple):
    sites: list[int]  # those that no other group has come first, so that a reordering stays local
    bonds: list[Bond]


def _greedy(
    bonds: list[Bond], bits: list[float], most: float, draw: random.Random
) -> list[list[Bond]]:
    """Form groups of sites, each of which grows by the site that brings the most bonds."""
    groups = []
    left = bonds
    while left:
        chosen = set(draw.choice(left)[:2])
        while True:
            room = most + 1e-9 - sum(bits[k] for k in chosen)
            gains = Counter[int]()
            for i, j, _ in left:
                gains[i] += j in chosen
                gains[j] += i in chosen
            if not (fitting := [k for k in gains if k not in chosen and bits[k] <= room]):
                break
            chosen.add(max(fitting, key=lambda k: gains[k] + draw.random()))
        groups.append([x for x in left if x[0] in chosen and x[1] in chosen])
        left = [x for x in left if x[0] not in chosen or x[1] not in chosen]
    return groups


@lru_cache(maxsize=32)
def cover(lattice: Lattice) -> list[Group]:
    """Return the fewest groups that a short search finds, and of those the smallest."""
    bonds = bonds_of(lattice)
    bits = [math.log2(k + 1) for k in lattice.halves]
    if lattice.anisotropy:  # a site with no bond may still have terms
        bonded = {site for bond in lattice.bonds for site in bond}
        bonds += [(k, k, 0.0) for k in range(lattice.sites) if k not in bonded]
    roomy = math.ceil(sum(bits)) - OUTSIDE
    draw = random.Random(0)
    limits = range(min(max(roomy, SMALLEST), USUAL), min(max(roomy, USUAL), LARGEST) + 1)
    if lattice.modulus:
        limits = range(SMALLEST, UNDIVIDED + 1)
    best = min((_greedy(bonds, bits, most, draw) for most in limits for _ in range(TRIES)), key=len)
    members = [{site for bond in group for site in bond[:2]} for group in best]
    shared = Counter(site for sites in members for site in sites)
    return [
        Group(sorted(sites, key=lambda k: (shared[k], k)), group)
        for sites, group in zip(members, best, strict=True)
    ]
