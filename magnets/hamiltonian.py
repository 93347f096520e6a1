"""The Hamiltonian among the states of one total S^z, or of one parity of it.

A state is a number whose digit k counts how far site k is raised above its lowest S^z.
"""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .anisotropy import ROUNDING, Anisotropy, Array
from .lattice import Lattice
from .spin_operators import Complex

Bond = tuple[int, int, float]
LADDERS = np.array([[0.5, 0, 0.5], [0.5j, 0, -0.5j], [0, 1, 0]])  # S^x, S^y, S^z from S^-, S^z, S^+


class Rows(NamedTuple):
    """Some rows of a sparse matrix."""

    offsets: Tensor  # [rows + 1], where each begins
    columns: Tensor
    values: Tensor


def bonds_of(lattice: Lattice) -> list[Bond]:
    return [(i, j, x) for (i, j), x in zip(lattice.bonds, lattice.couplings, strict=True)]


def strides(halves: Sequence[int]) -> list[int]:
    """Return the stride of each digit, and then the number of all states."""
    return list(itertools.accumulate((k + 1 for k in halves), operator.mul, initial=1))


def basis(halves: Sequence[int], raised: int, modulus: int = 0) -> Tensor:
    """Return the states whose digits add up to `raised`, within any `modulus`, in rising order."""
    if modulus:
        sums = torch.zeros(1, dtype=torch.int16)
        for most in halves:
            sums = (torch.arange(most + 1, dtype=torch.int16)[:, None] + sums).flatten()
        return (sums % modulus == raised).nonzero()[:, 0]
    none = torch.zeros(0, dtype=torch.long)
    left = sum(halves)
    by_sum = {0: torch.zeros(1, dtype=torch.long)}
    for most, stride in zip(halves, strides(halves), strict=False):
        left -= most
        by_sum = {
            total: torch.cat([by_sum.get(total - k, none) + k * stride for k in range(most + 1)])
            for total in range(max(raised - left, 0), raised + 1)
        }
    return by_sum.get(raised, none)


def digits(halves: Sequence[int], states: Tensor) -> Tensor:
    """Return the digits [states, sites] of these states."""
    place = torch.tensor(strides(halves))
    return states[:, None] % place[1:] // place[:-1]


def projections(halves: Sequence[int], states: Tensor) -> Tensor:
    """Return S^z of each site, [states, sites]."""
    return digits(halves, states) - torch.tensor(halves, dtype=torch.float64) / 2


def mean_projections(halves: Sequence[int], raised: int, modulus: int) -> Array:
    """Return S^z of each site, averaged over the states of a `basis` without listing them."""

    def total(site: int | None) -> float:
        by_sum = np.ones(1)
        for k, most in enumerate(halves):
            by_digit = np.arange(most + 1) - most / 2 if k == site else np.ones(most + 1)
            by_sum = np.convolve(by_sum, by_digit)
        return float(by_sum[raised :: modulus or len(by_sum)].sum())

    return np.array([total(k) for k in range(len(halves))]) / total(None)


def matrix_rows(
    halves: Sequence[int], bonds: Sequence[Bond], row_states: Tensor, among: Tensor
) -> Rows:
    """Return the rows of H for `row_states`, with a column for each state `among` the sector's.

    The diagonal element is the first of each row.
    """
    first, second, couplings = zip(*bonds, strict=True)
    i, j = torch.tensor([first + second, second + first])
    coupling = torch.tensor(2 * couplings, dtype=torch.float64)
    stride = torch.tensor(strides(halves))
    spins = projections(halves, row_states)
    square = torch.tensor([k * (k + 2) / 4 for k in halves])
    raising, lowering = ((square - spins * (spins + step)).sqrt() for step in (1, -1))
    between = spins.new_zeros(len(halves), len(halves)).index_put_((i, j), coupling / 2)
    diagonal = (spins @ between * spins).sum(1, keepdim=True)
    values = torch.cat([diagonal, coupling / 2 * raising[:, i] * lowering[:, j]], 1)
    return _sparse(
        values, torch.nn.functional.pad(stride[i] - stride[j], [1, 0]), row_states, among
    )


def _sparse(values: Tensor, moves: Tensor, row_states: Tensor, among: Tensor) -> Rows:
    """Gather the rows from `values` [states, moves], of which the first stays on the diagonal."""
    present = values != 0
    present[:, 0] = True
    row, term = present.nonzero().T
    offsets = torch.nn.functional.pad(present.sum(1).cumsum(0), [1, 0])
    return Rows(
        offsets, torch.searchsorted(among, row_states[row] + moves[term]), values[row, term]
    )


class SpinTerms(NamedTuple):
    """The sum of S_i.T.S_j over the `pairs`, of v_i.S_i, and of a matrix on each of `ions`."""

    pairs: Sequence[tuple[int, int]]
    tensors: Array
    vectors: Array  # [sites, 3]
    ions: Mapping[int, Complex] = MappingProxyType({})

    def on(
        self, sites: list[int], pairs: Sequence[tuple[int, int]], with_ions: Sequence[int]
    ) -> "SpinTerms":
        """Return the terms of `pairs` and of the sites `with_ions`, numbered as in `sites`."""
        wanted = set(pairs)
        kept = [k for k, pair in enumerate(self.pairs) if pair in wanted]
        ends = [(sites.index(i), sites.index(j)) for i, j in (self.pairs[k] for k in kept)]
        vectors = self.vectors[sites] * np.isin(sites, with_ions)[:, None]
        ions = {sites.index(k): x for k, x in self.ions.items() if k in with_ions}
        return SpinTerms(ends, self.tensors[kept], vectors, ions)


def probes_of(lattice: Lattice) -> Array:
    """Return the vectors [P, N, 3] of the spin along the direction,
    and of any moment of its own.
    """
    vectors = (lattice.anisotropy or Anisotropy()).probes[0]
    return np.broadcast_to(vectors, (len(vectors), lattice.sites, 3))


def terms_of(lattice: Lattice, zeeman: float = 0.0) -> SpinTerms:
    vectors = -zeeman * probes_of(lattice)[-1]
    return SpinTerms(lattice.bonds, lattice.tensors, vectors, lattice.ion_matrices)


def tensor_rows(
    halves: Sequence[int], terms: SpinTerms, modulus: int, row_states: Tensor, among: Tensor
) -> Rows:
    """Return complex rows, as `matrix_rows` does. What would leave the sector must be rounding."""
    spins = projections(halves, row_states).T.contiguous()
    stride = strides(halves)
    square = torch.tensor([k * (k + 2) / 4 for k in halves])[:, None]

    def ladder(at: Tensor, step: int, square: Tensor) -> Tensor:
        return (square - at * (at + step)).clamp(min=0).sqrt() if step else at

    steps = {step: ladder(spins, step, square) for step in (-1, 0, 1)}
    by_move = {0: torch.zeros(len(row_states), dtype=torch.float64)}

    def add(move: int, change: int, factor: complex, values: Callable[[], Tensor]) -> None:
        if factor and not (change % modulus if modulus else change):
            # Most magnets are real, and real arrays take a third of the time.
            term = (factor.conjugate() if factor.imag else factor.real) * values()
            by_move[move] = by_move[move] + term if move in by_move else term

    tensors = np.reshape(terms.tensors, (-1, 3, 3))
    of_bonds = LADDERS.T @ tensors @ LADDERS
    of_bonds *= abs(of_bonds) > ROUNDING * abs(tensors).max((1, 2), keepdims=True) / 10
    for bond, one, other in np.argwhere(of_bonds).tolist():
        i, j = terms.pairs[bond]
        a = one - 1
        b = other - 1
        product = partial(steps[a][i].mul, steps[b][j])
        add(a * stride[i] + b * stride[j], a + b, complex(of_bonds[bond, one, other]), product)
    for site, matrix in terms.ions.items():
        digit = (spins[site] + halves[site] / 2).long()
        for a in range(-halves[site], halves[site] + 1):
            # For each state, the conjugate of the element that leads from it to `a` steps higher.
            elements = np.pad(matrix.diagonal(-a).conj(), (max(-a, 0), max(a, 0)))
            elements *= abs(elements) > ROUNDING * abs(matrix).max() / 1000
            add(
                a * stride[site],
                a,
                float(elements.any()),
                partial(torch.tensor(elements).take, digit),
            )
    of_sites = terms.vectors @ LADDERS
    for site, one in np.argwhere(of_sites).tolist():
        a = one - 1
        add(a * stride[site], a, complex(of_sites[site, one]), steps[a][site].clone)
    values = torch.stack(list(by_move.values()), 1)
    rows = _sparse(values, torch.tensor(list(by_move)), row_states, among)
    return rows._replace(values=rows.values.to(torch.complex128))


def dense(rows: Rows) -> Tensor:
    matrix = rows.values.new_zeros(len(rows.offsets) - 1, len(rows.offsets) - 1)
    matrix[torch.repeat_interleave(rows.offsets.diff()), rows.columns] = rows.values
    return matrix


def states_of(lattice: Lattice, raised: int) -> Tensor:
    return basis(lattice.halves, raised, lattice.modulus)


def dense_terms(lattice: Lattice, terms: SpinTerms, states: Tensor) -> Tensor:
    """Return the dense matrix of the terms, which is real if the magnet is."""
    anisotropy = lattice.anisotropy or Anisotropy()
    matrix = dense(tensor_rows(lattice.halves, terms, anisotropy.modulus, states, states))
    return matrix.real.contiguous() if anisotropy.is_real else matrix


def dense_on_all_states(halves: Sequence[int], terms: SpinTerms) -> Tensor:
    """Return the complex matrix of the terms, with no use of any symmetry."""
    states = basis(halves, 0, 1)
    return dense(tensor_rows(halves, terms, 1, states, states))


def dense_sector(lattice: Lattice, raised: int) -> Tensor:
    """Return H with no field, in double precision."""
    states = states_of(lattice, raised)
    if lattice.anisotropy:
        return dense_terms(lattice, terms_of(lattice), states)
    return dense(matrix_rows(lattice.halves, bonds_of(lattice), states, states))


def raised_in(lattice: Lattice, sector: int) -> int:
    """Return the digit sum of one of `lattice.sectors`.

    That at minus 2 S^z mirrors the one at plus.
    """
    return (sum(lattice.halves) - sector) // 2 if lattice.conserves_moment else sector
