"""The product of H with a block of vectors, without storing H.

The bonds are covered by a few groups of sites, so that H = sum_g H_g (x) 1. With the states in a
group's own order, a block of vectors is a matrix whose rows are the states of that group, and H_g
is a small sparse matrix that multiplies it from the left. One gather reorders the states between
two groups. Within a sector, that order consists of slabs: all states of the group that have some
S^z, times a few states of the other sites.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ....magnets.anisotropy import Anisotropy
from ....magnets.hamiltonian import (
    Rows,
    SpinTerms,
    basis,
    digits,
    matrix_rows,
    projections,
    strides,
    tensor_rows,
    terms_of,
)
from ....magnets.lattice import Lattice
from .costs import is_double
from .cover import Group, cover
from .recursion import Buffers

SLAB_FLOATS = 96  # of a row on a CPU. The rows that one product reads then stay in its cache
LEAST_SLAB = 1 << 17  # floats. A group with few states gets longer rows, or its launches cost most
# A row as one or two numbers, by its floats. Those are gathered faster than short rows.
WORDS = {1: torch.float32, 2: torch.float64, 4: torch.complex128, 8: torch.complex128}
PIECE_ROWS = 1 << 14  # of a small matrix at a time, which keeps its products in the cache


class GroupOperator:
    """One group's H_g, with any `terms` of an anisotropic magnet. `rest` lists the other sites.

    A complex H is written as a real matrix on twice the states, so each level comes twice. The
    lowest digit of a state tells the real from the imaginary part, like one more site.
    """

    def __init__(
        self, lattice: Lattice, group: Group, device: torch.device, terms: SpinTerms | None = None
    ) -> None:
        anisotropy = lattice.anisotropy or Anisotropy()
        self.device = device
        self.terms = terms
        self.modulus = anisotropy.modulus
        self.twice = not anisotropy.is_real
        self.dtype = torch.float64 if is_double(lattice) else torch.float32
        self.sites = [lattice.sites, *group.sites] if self.twice else list(group.sites)
        self.rest = [k for k in range(lattice.sites) if k not in group.sites]
        self.halves, self.rest_halves = (
            [(*lattice.halves, 1)[k] for k in x] for x in (self.sites, self.rest)
        )
        self.bonds = [(self.sites.index(i), self.sites.index(j), x) for i, j, x in group.bonds]
        self.states, self.rest_states = (
            [basis(x, k, self.modulus) for k in range(self.modulus or sum(x) + 1)]
            for x in (self.halves[self.twice :], self.rest_halves)
        )
        if self.twice:
            self.states = [torch.stack([2 * x, 2 * x + 1], 1).flatten() for x in self.states]
        self._pieces: dict[int, list[Rows]] = {}

    def pieces(self, raised: int) -> list[Rows]:
        """Return H_g among the group's states of one digit sum, cut into sets of rows."""
        if raised not in self._pieces:
            states = self.states[raised]
            self._pieces[raised] = []
            for rows in states.split(PIECE_ROWS if self.device.type == "cpu" else 4 * PIECE_ROWS):
                offsets, columns, values = self._rows(rows, states)
                if self.dtype == torch.float64:  # PyTorch's CSR needs rising columns in each row.
                    row = torch.repeat_interleave(offsets.diff())
                    order = (row * len(states) + columns).argsort()
                    columns = columns[order]
                    values = values[order]
                narrow = offsets.int(), columns.int(), values.to(self.dtype)
                self._pieces[raised].append(Rows(*(x.to(self.device) for x in narrow)))
        return self._pieces[raised]

    def _rows(self, wanted: Tensor, states: Tensor) -> Rows:
        if self.terms is None:
            return matrix_rows(self.halves, self.bonds, wanted, states)
        if not self.twice:
            rows = tensor_rows(self.halves, self.terms, self.modulus, wanted, states)
            return rows._replace(values=rows.values.real.contiguous())
        wanted = wanted[::2] // 2
        states = states[::2] // 2
        offsets, columns, values = tensor_rows(
            self.halves[1:], self.terms, self.modulus, wanted, states
        )
        blocks = torch.stack([values.real, -values.imag, values.imag, values.real]).view(2, 2, -1)
        down, across, entry = blocks.nonzero().T
        row, order = (2 * torch.repeat_interleave(offsets.diff())[entry] + down).sort(stable=True)
        offsets = torch.searchsorted(row, torch.arange(2 * len(wanted) + 1))
        return Rows(
            offsets, (2 * columns[entry] + across)[order], blocks[down, across, entry][order]
        )

    @cached_property
    def rank(self) -> Tensor:
        """Return the place of each state of the group among those with the same digit sum."""
        places = torch.cat([torch.arange(len(x), dtype=torch.int32) for x in self.states])
        return torch.empty_like(places).scatter_(0, torch.cat(self.states), places).to(self.device)

    def numbers(self, sites: list[int], their_digits: Tensor) -> Tensor:
        """Return what these sites add to the number of the group's state, and of the rest's."""
        worth = torch.zeros(2, len(self.sites) + len(self.rest), dtype=torch.float64)
        worth[0, self.sites] = torch.tensor(strides(self.halves)[:-1], dtype=torch.float64)
        worth[1, self.rest] = torch.tensor(strides(self.rest_halves)[:-1], dtype=torch.float64)
        return (worth[:, sites] @ their_digits.T.double()).to(self.device, torch.int32)


def parts_of(
    lattice: Lattice, device: torch.device, terms: SpinTerms | None = None
) -> list[GroupOperator]:
    """Split H into its groups. `terms` replace those of an anisotropic magnet in no field."""
    if not lattice.anisotropy:
        return [GroupOperator(lattice, group, device) for group in cover(lattice)]
    terms = terms or terms_of(lattice)
    parts = []
    served = set[int]()
    for group in cover(lattice):
        pairs = [(i, j) for i, j, _ in group.bonds]
        inside = terms.on(group.sites, pairs, [k for k in group.sites if k not in served])
        parts.append(GroupOperator(lattice, group, device, inside))
        served.update(group.sites)
    return parts


def _product(matrix: Rows, source: Tensor) -> Tensor:
    """Multiply by a sparse matrix. In float32 on a CPU, `embedding_bag` is the faster one."""
    offsets, columns, values = matrix
    if values.dtype == torch.float32:
        return embedding_bag(
            columns,
            source,
            offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that CSR is in beta
        shape = (len(offsets) - 1, len(source))
        return torch.sparse_csr_tensor(*matrix, shape) @ source


class Slab(NamedTuple):
    raised: int  # the group's digit sum
    rest: Tensor  # its states of the other sites
    rows: slice  # in the sector


class Sector:
    """H among the states of one digit sum, as the operator that the recursion takes.

    A product leaves the vectors in the last group's order. The next product goes through the
    groups backward, which saves one reordering each time.
    """

    def __init__(self, parts: list[GroupOperator], raised: int, vectors: int) -> None:
        self.parts = parts
        self.vectors = vectors
        self.device = parts[0].device
        self.slabs = [list(_slabs(part, raised, vectors)) for part in parts]
        self.size = self.slabs[0][-1].rows.stop
        self.at_home = True
        self.dtype = parts[0].dtype
        self.floats = vectors * parts[0].dtype.itemsize // 4
        self.word = WORDS.get(self.floats) if self.size < 1 << 30 else None
        pairs = [(k, k + step) for k in range(len(parts)) for step in (1, -1)]
        self.orders = {(a, b): self._reordering(a, b) for a, b in pairs if 0 <= b < len(parts)}

    def _reordering(self, source: int, target: int) -> Tensor:
        """Return, for each row in the target's order, its row in the source's order."""
        theirs = self.parts[source]
        ours = self.parts[target]
        start, stride = torch.zeros(2, strides(theirs.rest_halves)[-1], dtype=torch.int32)
        for slab in self.slabs[source]:
            start[slab.rest] = slab.rows.start + torch.arange(len(slab.rest), dtype=torch.int32)
            stride[slab.rest] = len(slab.rest)
        start = start.to(self.device)
        stride = stride.to(self.device)
        order = torch.empty(self.size, dtype=torch.int32, device=self.device)
        of_group = {}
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
        if self.word and self.floats == 8:
            return torch.stack([order.mul_(2), order + 1], 1).view(-1)
        return order

    def _gather(self, source: Tensor, order: Tensor, target: Tensor) -> None:
        if self.word is None:
            torch.index_select(source, 0, order, out=target[: self.size])
        else:
            source, target = (x.view(-1).view(self.word) for x in (source, target))
            torch.index_select(source, 0, order, out=target[: len(order)])

    def multiply(self, buffers: Buffers) -> Buffers:
        """Add H x to y. The buffers may change their roles and their common order."""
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
                for piece, out in zip(
                    pieces, target.split(len(pieces[0].offsets) - 1), strict=True
                ):
                    out += _product(piece, source)
        self.at_home = route[-1] == 0
        return Buffers(x, y, spare)

    def pair_sums(self, weights: Tensor) -> Tensor:
        """Sum S^z_i S^z_j to [columns, N, N], under `weights` [states, columns] at home."""
        part = self.parts[0]
        columns = weights.shape[1]
        inner = len(part.sites)
        count = len(part.sites) + len(part.rest)
        sums = weights.new_zeros(columns, count, count, dtype=torch.float64)
        for raised, rest, rows in self.slabs[0]:
            inside = projections(part.halves, part.states[raised]).to(self.device)
            outside = projections(part.rest_halves, rest).to(self.device)
            by_column = weights[rows].view(len(inside), len(rest), columns).unbind(2)
            for total, weight in zip(sums, map(Tensor.double, by_column), strict=True):
                total[:inner, :inner] += inside.T * weight.sum(1) @ inside
                total[inner:, inner:] += outside.T * weight.sum(0) @ outside
                total[:inner, inner:] += inside.T @ weight @ outside
        sums[:, inner:, :inner] = sums[:, :inner, inner:].mT
        back = torch.tensor(part.sites + part.rest).argsort()[: count - part.twice]
        return sums.cpu()[:, back][:, :, back]


def _slabs(part: GroupOperator, raised: int, vectors: int) -> Iterator[Slab]:
    start = 0
    for in_group, states in enumerate(part.states):
        left = (raised - in_group) % part.modulus if part.modulus else raised - in_group
        if 0 <= left < len(part.rest_states) and len(part.rest_states[left]):
            floats = max(SLAB_FLOATS, LEAST_SLAB // len(states))
            width = max(floats // vectors, 1) if part.device.type == "cpu" else 1 << 30
            for rest in part.rest_states[left].split(width):
                stop = start + len(states) * len(rest)
                yield Slab(in_group, rest, slice(start, stop))
                start = stop
