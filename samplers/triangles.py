"""Frustrated triangles, by how many of their bonds hold an operator.

With two, one loop touches itself across the third bond, and its mean sign falls. The chains can
be tilted away from those, which the numbers of loops and operators alone do not see.
"""

import math
from collections import defaultdict
from functools import lru_cache

import torch
from torch import Tensor

from ..magnets.halves import split_spins
from ..magnets.lattice import Lattice

MOST_AT_A_BOND = 6  # beyond which they would slow the sweep too much


class Triangles:
    """A triangle counts for its weakest coupling, over the largest of those."""

    def __init__(self, lattice: Lattice, device: torch.device) -> None:
        halves = split_spins(lattice)
        found = _frustrated(lattice)
        self.bonds = halves.real
        weakest = [min(abs(halves.couplings[bond]) for bond in sides) for sides in found]
        weights = [x / max(weakest) for x in weakest]
        around: list[list[tuple[int, int, float]]] = [[] for _ in range(self.bonds)]
        for (a, b, c), weight in zip(found, weights, strict=True):
            for side, first, second in ((a, b, c), (b, c, a), (c, a, b)):
                around[side].append((first, second, weight))
        most = max(map(len, around))
        table = torch.tensor([x + [(0, 0, 0.0)] * (most - len(x)) for x in around])
        table = table.view(self.bonds, most, 3).permute(2, 1, 0).to(device)
        # For each bond: itself and the other sides of its triangles, and the weights of those.
        self.near = torch.cat([torch.arange(self.bonds, device=device)[None], *table[:2]]).int()
        self.weights_at = table[2].contiguous()
        self.sides = torch.tensor(found, dtype=torch.long).view(-1, 3).T.to(device)
        self.weights = torch.tensor(weights, dtype=torch.float64).to(device)

    def __len__(self) -> int:
        return len(self.weights)

    def count(self, strings: Tensor) -> Tensor:
        """Count the triangles of strings [S, L] with two bonds taken, and with all three,
        as [2, S].
        """
        taken = strings.new_zeros(self.bonds + 1, len(strings), dtype=torch.int8)
        taken = taken.scatter_(0, strings.T + 1, 1)[1:]
        first, second, third = (taken.index_select(0, side) for side in self.sides)
        sides = first + second + third
        return torch.stack([self.weights @ (sides == k).double() for k in (2, 3)])


class TriangleBias:
    """The factor that a tilt gives to each insertion of one sweep."""

    def __init__(self, triangles: Triangles, two: float, three: float, slots: Tensor) -> None:
        columns = slots.shape[1]
        stride = triangles.bonds + 1
        self.row = torch.arange(columns, dtype=torch.int32, device=slots.device) * stride
        places = (slots + self.row).view(-1).long()
        self.held = torch.zeros(columns * stride, device=slots.device)  # operators on each bond
        self.held.scatter_add_(0, places, self.held.new_ones(()).expand_as(places))
        self.near = triangles.near
        # With k other sides taken, a first operator adds k (linear + k square) to the log.
        self.square = (math.log(three) - 3 * math.log(two)) / 2
        self.linear = math.log(two) - self.square
        self.weights = triangles.weights_at
        self.place = self.row
        self.before = self.held[:columns]

    def factor(self, bond: Tensor, removes: Tensor) -> Tensor:
        """Return the bias with an operator on `bond` over that without.

        `removes` is 1 where it is there now.
        """
        places = self.near.new_empty(len(self.near), len(bond))
        weights = self.weights.new_empty(len(self.weights), len(bond))
        for table, rows in ((self.near, places), (self.weights, weights)):
            for values, row in zip(table, rows, strict=True):
                torch.index_select(values, 0, bond, out=row)
        held = self.held.index_select(0, places.add_(self.row).view(-1)).view_as(places)
        self.place = places[0]
        self.before = held[0]
        first, second = held[1:].sign_().chunk(2)
        taken = first.add_(second)
        change = weights.mul_(taken).mul_(taken.mul_(self.square).add_(self.linear)).sum(0)
        return change.addcmul_(change, (self.before - removes).sign_(), value=-1).exp_()

    def advance(self, added: Tensor) -> None:
        """Update the counts. `added` [C] is 1 for an insertion, -1 for a removal and else 0."""
        self.held.scatter_(0, self.place.long(), self.before + added)


@lru_cache(maxsize=4)
def _frustrated(lattice: Lattice) -> list[tuple[int, int, int]]:
    """Return the bonds of each triangle with an odd number of J > 0. None for larger spins."""
    linked: dict[int, dict[int, int]] = defaultdict(dict)
    _, bonds, couplings, *_ = split_spins(lattice)
    for bond in sorted(range(len(bonds)), key=lambda x: abs(couplings[x])):
        i, j = bonds[bond]  # of a pair's rotated bonds, the strongest stands for it
        linked[i][j] = linked[j][i] = bond
    found = []
    for bond, (i, j) in enumerate(bonds if max(lattice.halves) == 1 else ()):
        if linked[i][j] != bond:
            continue
        closed = [(bond, linked[i][k], linked[j][k]) for k in sorted(linked[i].keys() & linked[j])]
        closed = [x for x in closed if math.prod(-1 if couplings[b] > 0 else 1 for b in x) < 0]
        if len(closed) > MOST_AT_A_BOND:
            return []
        found += [sides for sides in closed if bond == min(sides)]
    return found
