"""The Heisenberg Hamiltonian among the states of one total S^z.

A state is a number whose digit k counts how far site k is raised above its lowest S^z.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .lattice import Lattice

Bond = tuple[int, int, float]


class Rows(NamedTuple):
    """Of a sparse matrix."""

    offsets: Tensor  # [rows + 1], where each begins
    columns: Tensor
    values: Tensor


def bonds_of(lattice: Lattice) -> list[Bond]:
    return [(i, j, x) for (i, j), x in zip(lattice.bonds, lattice.couplings, strict=True)]


def strides(halves: Sequence[int]) -> list[int]:
    """Of each digit, and then the number of all states."""
    return list(itertools.accumulate((k + 1 for k in halves), operator.mul, initial=1))


def basis(halves: Sequence[int], raised: int) -> Tensor:
    """The states whose digits add up to `raised`, in rising order."""
    none, left = torch.zeros(0, dtype=torch.long), sum(halves)
    by_sum = {0: torch.zeros(1, dtype=torch.long)}
    for most, stride in zip(halves, strides(halves), strict=False):
        left -= most
        by_sum = {
            total: torch.cat([by_sum.get(total - k, none) + k * stride for k in range(most + 1)])
            for total in range(max(raised - left, 0), raised + 1)
        }
    return by_sum.get(raised, none)


def digits(halves: Sequence[int], states: Tensor) -> Tensor:
    """[states, sites]."""
    place = torch.tensor(strides(halves))
    return states[:, None] % place[1:] // place[:-1]


def projections(halves: Sequence[int], states: Tensor) -> Tensor:
    """S^z of each site, [states, sites]."""
    return digits(halves, states) - torch.tensor(halves, dtype=torch.float64) / 2


def matrix_rows(halves: Sequence[int], bonds: Sequence[Bond], own: Tensor, among: Tensor) -> Rows:
    """Those of the states `own`, with a column for each state `among` the sector's. The diagonal
    element is the first of each row.
    """
    first, second, couplings = zip(*bonds, strict=True)
    i, j = torch.tensor([first + second, second + first])
    coupling, stride = (
        torch.tensor(2 * couplings, dtype=torch.float64),
        torch.tensor(strides(halves)),
    )
    spins, square = projections(halves, own), torch.tensor([k * (k + 2) / 4 for k in halves])
    raising, lowering = ((square - spins * (spins + step)).sqrt() for step in (1, -1))
    between = spins.new_zeros(len(halves), len(halves)).index_put_((i, j), coupling / 2)
    diagonal = (spins @ between * spins).sum(1, keepdim=True)
    values = torch.cat([diagonal, coupling / 2 * raising[:, i] * lowering[:, j]], 1)
    present = values != 0
    present[:, 0] = True
    row, term = present.nonzero().T
    moves = torch.nn.functional.pad(stride[i] - stride[j], [1, 0])
    offsets = torch.nn.functional.pad(present.sum(1).cumsum(0), [1, 0])
    return Rows(offsets, torch.searchsorted(among, own[row] + moves[term]), values[row, term])


def dense_sector(lattice: Lattice, raised: int) -> tuple[Tensor, Tensor]:
    """H in float64, and the `projections` of its states."""
    states = basis(lattice.halves, raised)
    offsets, columns, values = matrix_rows(lattice.halves, bonds_of(lattice), states, states)
    matrix = values.new_zeros(len(states), len(states))
    matrix[torch.repeat_interleave(offsets.diff()), columns] = values
    return matrix, projections(lattice.halves, states)


def raised_in(lattice: Lattice, twice_moment: int) -> int:
    """Of the sector at minus this 2 S^z, which mirrors the one at plus."""
    return (sum(lattice.halves) - twice_moment) // 2
