"""The multiplets of an isotropic magnet, and the lowest levels of any molecule.

Isotropic exchange commutes with the total spin S. Each multiplet has exactly one state in the
sector of least |S^z|, so H splits there into a block for each S, and those blocks hold every level.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import IDENTITY, Array
from ...magnets.hamiltonian import (
    SpinTerms,
    basis,
    dense,
    dense_terms,
    matrix_rows,
    states_of,
    terms_of,
)
from ...magnets.lattice import Lattice
from ...reports.report import Level
from .diagonalization import eigensystem, in_eigenbasis
from .exact import check_solvable

DEGENERATE = 1e-9  # of the spectrum's width, within which levels are listed as one


def _all_pairs(lattice: Lattice) -> tuple[list[tuple[int, int]], float]:
    """Return the pairs and the constant in S^2 = constant + 2 sum S_i.S_j."""
    pairs = [(i, j) for i in range(lattice.sites) for j in range(i)]
    return pairs, sum(k * (k + 2) / 4 for k in lattice.halves)


def _spin_of(square: Tensor) -> Tensor:
    return (square + 0.25).sqrt() - 0.5


def spin_blocks(
    lattice: Lattice, couplings: Sequence[Array], device: torch.device | str = "cpu"
) -> dict[float, Tensor]:
    """Return the block [terms, K, K] of each total spin, for some `couplings` of the bonds."""
    states = basis(lattice.halves, sum(lattice.halves) // 2)

    def matrix(pairs: Sequence[tuple[int, int]], values: Sequence[float]) -> Tensor:
        bonds = [(i, j, x) for (i, j), x in zip(pairs, values, strict=True)]
        return dense(matrix_rows(lattice.halves, bonds, states, states)).to(device)

    pairs, constant = _all_pairs(lattice)
    squares, vectors = eigensystem(matrix(pairs, [2.0] * len(pairs)))
    spins = (2 * _spin_of(squares + constant)).round() / 2
    bases = {spin: vectors[:, spins == spin] for spin in spins.unique().tolist()}
    terms = (matrix(lattice.bonds, x.tolist()) for x in couplings)
    blocks = [[in_eigenbasis(term, x) for x in bases.values()] for term in terms]
    return dict(zip(bases, map(torch.stack, zip(*blocks, strict=True)), strict=True))


def _with_spins(lattice: Lattice) -> list[tuple[float, int, float]]:
    """Return the energy, the degeneracy and <S^2> of every level in no field."""
    anisotropy = lattice.anisotropy
    if not (anisotropy and (anisotropy.exchange or anisotropy.single_ion or anisotropy.multipoles)):
        blocks = spin_blocks(lattice, [np.array(lattice.couplings)])
        return [
            (energy, round(2 * spin + 1), spin * (spin + 1))
            for spin, [block] in blocks.items()
            for energy in eigensystem(block)[0].tolist()
        ]
    lattice, (pairs, constant) = lattice.aligned(probed=False), _all_pairs(lattice)
    square = SpinTerms(pairs, np.tile(2 * IDENTITY, (len(pairs), 1, 1)), np.zeros((0, 3)))
    found: list[tuple[float, int, float]] = []
    for sector in range(lattice.modulus or sum(lattice.halves) + 1):
        states = states_of(lattice, sector)
        energies, vectors = eigensystem(dense_terms(lattice, terms_of(lattice), states))
        squares = in_eigenbasis(dense_terms(lattice, square, states), vectors).diagonal().real
        found += [(x, 1, y + constant) for x, y in torch.stack([energies, squares], 1).tolist()]
    return found


def lowest_levels(lattice: Lattice, count: int) -> list[Level]:
    """List the lowest levels in no field. Degenerate ones are joined if they have the same spin."""
    check_solvable(lattice)
    energies, states, squares = np.array(sorted(_with_spins(lattice))).T
    spins = _spin_of(torch.tensor(squares)).numpy().round(4) + 0.0
    steps = np.diff(energies, prepend=energies[0]) > DEGENERATE * np.ptp(energies)
    _, first, member = np.unique(np.c_[steps.cumsum(), spins], True, True, axis=0)
    above = energies - energies[0]
    counts = np.bincount(member, states)
    return [
        Level(float(above[k] * steps[: k + 1].any()), int(n), float(spins[k]))
        for k, n in zip(first[:count], counts, strict=False)
    ]
