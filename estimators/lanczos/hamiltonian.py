"""H times a block of vectors, with no stored H (docs/lanczos.md, "The product").

In a group's own order of states, its part of H is a small sparse matrix on long rows. That order
has slabs: all states of the group with some digit sum, times a few states of the other sites.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ...lattices.cover import Group, cover
from ...lattices.lattice import Lattice
from ...lattices.sectors import Rows, basis, digits, matrix_rows, projections, strides
from .recursion import Buffers

SLAB_FLOATS = 96  # of a row on a CPU. The rows that one product reads then stay in its cache
LEAST_SLAB = 1 << 17  # floats. A group with few states gets longer rows, or its launches cost most
# A row as one or two numbers, by its floats. Those are gathered faster than short rows.
WORDS = {1: torch.float32, 2: torch.float64, 4: torch.complex128, 8: torch.complex128}
PIECE_ROWS = 1 << 14  # of a small matrix at a time, likewise


class Part:
    """One group's part of H. The other sites are its `rest`."""

    def __init__(self, lattice: Lattice, group: Group, device: torch.device) -> None:
        self.sites, self.device = group.sites, device
        self.rest = [k for k in range(lattice.sites) if k not in group.sites]
        self.halves, self.rest_halves = (
            [lattice.halves[k] for k in x] for x in (self.sites, self.rest)
        )
        self.bonds = [(self.sites.index(i), self.sites.index(j), x) for i, j, x in group.bonds]
        self.states = [basis(self.halves, k) for k in range(sum(self.halves) + 1)]
        self.rest_states = [basis(self.rest_halves, k) for k in range(sum(self.rest_halves) + 1)]
        self._pieces: dict[int, list[Rows]] = {}

    def pieces(self, raised: int) -> list[Rows]:
        if raised not in self._pieces:
            states, self._pieces[raised] = self.states[raised], []
            for own in states.split(PIECE_ROWS if self.device.type == "cpu" else 4 * PIECE_ROWS):
                offsets, columns, values = matrix_rows(self.halves, self.bonds, own, states)
                narrow = (x.to(self.device) for x in (offsets.int(), columns.int(), values.float()))
                self._pieces[raised].append(Rows(*narrow))
        return self._pieces[raised]

    @cached_property
    def rank(self) -> Tensor:
        """Of each state of the group, among those with its digit sum."""
        places = torch.cat([torch.arange(len(x), dtype=torch.int32) for x in self.states])
        return torch.empty_like(places).scatter_(0, torch.cat(self.states), places).to(self.device)

    def numbers(self, sites: list[int], their_digits: Tensor) -> Tensor:
        """What these sites add to the number of the group's state, and to that of the rest's."""
        worth = torch.zeros(2, len(self.sites) + len(self.rest), dtype=torch.float64)
        worth[0, self.sites] = torch.tensor(strides(self.halves)[:-1], dtype=torch.float64)
        worth[1, self.rest] = torch.tensor(strides(self.rest_halves)[:-1], dtype=torch.float64)
        return (worth[:, sites] @ their_digits.T.double()).to(self.device, torch.int32)


def parts_of(lattice: Lattice, device: torch.device) -> list[Part]:
    return [Part(lattice, group, device) for group in cover(lattice)]


class Slab(NamedTuple):
    raised: int  # the group's digit sum
    rest: Tensor  # its states of the other sites
    rows: slice  # in the sector


class Sector:
    """The states with one digit sum. A product leaves the vectors in the last part's order, and
    the next one takes them back, which saves a reordering each time.
    """

    def __init__(self, parts: list[Part], raised: int, vectors: int) -> None:
        self.parts, self.vectors, self.device = parts, vectors, parts[0].device
        self.slabs = [list(_slabs(part, raised, vectors)) for part in parts]
        self.size, self.at_home = self.slabs[0][-1].rows.stop, True
        self.word = WORDS.get(vectors) if self.size < 1 << 30 else None
        pairs = [(k, k + step) for k in range(len(parts)) for step in (1, -1)]
        self.orders = {(a, b): self._reordering(a, b) for a, b in pairs if 0 <= b < len(parts)}

    def _reordering(self, source: int, target: int) -> Tensor:
        """For each row in the target's order, its row in the source's."""
        theirs, ours = self.parts[source], self.parts[target]
        start, stride = torch.zeros(2, strides(theirs.rest_halves)[-1], dtype=torch.int32)
        for slab in self.slabs[source]:
            start[slab.rest] = slab.rows.start + torch.arange(len(slab.rest), dtype=torch.int32)
            stride[slab.rest] = len(slab.rest)
        start, stride = start.to(self.device), stride.to(self.device)
        order, of_group = torch.empty(self.size, dtype=torch.int32, device=self.device), {}
        for raised, rest, rows in self.slabs[target]:
            if raised not in of_group:
                of_group = {
                    raised: theirs.numbers(ours.sites, digits(ours.halves, ours.states[raised]))
                }
            of_rest = theirs.numbers(ours.rest, digits(ours.rest_halves, rest))
            inside, outside = (of_group[raised][:, :, None] + of_rest[:, None]).flatten(1)
            rank = theirs.rank.index_select(0, inside)
            first = start.index_select(0, outside)
            torch.addcmul(first, rank, stride.index_select(0, outside), out=order[rows])
        if self.word and self.vectors == 8:
            return torch.stack([order.mul_(2), order + 1], 1).view(-1)
        return order

    def _gather(self, source: Tensor, order: Tensor, target: Tensor) -> None:
        if self.word is None:
            torch.index_select(source, 0, order, out=target[: self.size])
        else:
            source, target = (x.view(-1).view(self.word) for x in (source, target))
            torch.index_select(source, 0, order, out=target[: len(order)])

    def multiply(self, buffers: Buffers) -> Buffers:
        """y += H x, where the buffers may change their roles and their common order."""
        x, y, spare = buffers
        route = list(range(len(self.parts)))[:: 1 if self.at_home else -1]
        for before, number in zip([None, *route], route, strict=False):
            if before is not None:
                self._gather(x, self.orders[before, number], spare)
                self._gather(y, self.orders[before, number], x)
                x, y, spare = spare, x, y
            for raised, rest, rows in self.slabs[number]:
                source, target = (z[rows].view(-1, len(rest) * self.vectors) for z in (x, y))
                pieces = self.parts[number].pieces(raised)
                for piece, own in zip(
                    pieces, target.split(len(pieces[0].offsets) - 1), strict=True
                ):
                    own += embedding_bag(  # a sparse product, and on a CPU the faster one
                        piece.columns, source, piece.offsets, mode="sum",
                        per_sample_weights=piece.values, include_last_offset=True,
                    )  # fmt: skip
        self.at_home = route[-1] == 0
        return Buffers(x, y, spare)

    def pair_sums(self, weights: Tensor) -> Tensor:
        """Of S^z_i S^z_j, [columns, N, N], under `weights` [states, columns] in home order."""
        part, columns = self.parts[0], weights.shape[1]
        own, count = len(part.sites), len(part.sites) + len(part.rest)
        sums = weights.new_zeros(columns, count, count, dtype=torch.float64)
        for raised, rest, rows in self.slabs[0]:
            inside = projections(part.halves, part.states[raised]).to(self.device)
            outside = projections(part.rest_halves, rest).to(self.device)
            by_column = weights[rows].view(len(inside), len(rest), columns).unbind(2)
            for total, weight in zip(sums, map(Tensor.double, by_column), strict=True):
                total[:own, :own] += inside.T * weight.sum(1) @ inside
                total[own:, own:] += outside.T * weight.sum(0) @ outside
                total[:own, own:] += inside.T @ weight @ outside
        sums[:, own:, :own] = sums[:, :own, own:].mT
        back = torch.tensor(part.sites + part.rest).argsort()
        return sums.cpu()[:, back][:, :, back]


def _slabs(part: Part, raised: int, vectors: int) -> Iterator[Slab]:
    start = 0
    for own, states in enumerate(part.states):
        if 0 <= raised - own < len(part.rest_states):
            floats = max(SLAB_FLOATS, LEAST_SLAB // len(states))
            width = max(floats // vectors, 1) if part.device.type == "cpu" else 1 << 30
            for rest in part.rest_states[raised - own].split(width):
                stop = start + len(states) * len(rest)
                yield Slab(own, rest, slice(start, stop))
                start = stop
