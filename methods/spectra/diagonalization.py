"""Dense diagonalization. Every method and fit that needs whole spectra gets them here."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...magnets.hamiltonian import (
    SpinTerms,
    dense_sector,
    dense_terms,
    probes_of,
    projections,
    raised_in,
    states_of,
    terms_of,
)
from ...magnets.lattice import Lattice


class Levels(NamedTuple):
    """The K levels of one sector.

    P counts the probes: the total spin along the field, and the moment if g tensors make it differ.
    """

    energies: Tensor  # [K]
    moments: Tensor  # [P, K], the mean of each probe in each level
    between: Tensor | None = None  # [P, K, K], |<k|M|l>|^2 for k != l, unless M is conserved
    zz: Tensor | None = None  # [K, N, N], <S^z_i S^z_j> in each level, if it was asked for


def eigensystem(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the levels [..., K] of Hermitian matrices, and their eigenvectors as columns."""
    energies, vectors = torch.linalg.eigh(matrix)
    return energies, vectors


def in_eigenbasis(operator: Tensor, vectors: Tensor) -> Tensor:
    """Return the matrix elements <k|operator|l> between the eigenvectors."""
    return vectors.mH @ (operator @ vectors)


def _hamiltonian(lattice: Lattice, sector: int, zeeman: float) -> tuple[Tensor, Sequence[Tensor]]:
    """Return H in one sector, and the probes that do not commute with it."""
    if lattice.conserves_moment:
        return dense_sector(lattice, raised_in(lattice, sector)), ()
    states = states_of(lattice, sector)
    probes = probes_of(lattice)
    operators = [
        dense_terms(lattice, SpinTerms([], lattice.tensors[:0], x), states)
        for x in (probes if probes.any() else ())
    ]
    return dense_terms(lattice, terms_of(lattice, zeeman), states), operators


def diagonalize(
    lattice: Lattice,
    sector: int,
    zeeman: float = 0.0,
    correlations: bool = False,
    device: torch.device | str = "cpu",
    unsigned: bool = False,
) -> Levels:
    """Diagonalize one of `lattice.sectors`, and return its levels on the CPU.

    Where the moment is conserved the field only shifts the sector, and `zeeman` is not used.
    The `unsigned` H has minus the size of each off-diagonal element: the chains sample its Z.
    """
    matrix, probes = _hamiltonian(lattice, sector, zeeman)
    if unsigned:
        matrix = (-matrix.abs()).diagonal_scatter(matrix.diagonal())
    conserved = torch.full((1, len(matrix)), sector / 2 * lattice.conserves_moment).double()
    if not (probes or correlations):
        return Levels(torch.linalg.eigvalsh(matrix.to(device)).cpu(), conserved)
    energies, vectors = eigensystem(matrix.to(device))
    levels = Levels(energies.cpu(), conserved)
    if probes:
        elements = torch.stack([in_eigenbasis(x.to(device), vectors).cpu() for x in probes])
        moments = elements.diagonal(0, 1, 2).real.clone()
        between = elements.abs().square_()
        between.diagonal(0, 1, 2).zero_()
        levels = levels._replace(moments=moments, between=between)
    if correlations:
        spins = projections(lattice.halves, states_of(lattice, raised_in(lattice, sector)))
        products = spins[:, :, None] * spins[:, None]
        levels = levels._replace(zz=torch.einsum("sk,sij->kij", vectors.abs().cpu() ** 2, products))
    return levels
