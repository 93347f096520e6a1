"""A whole sector of a magnet whose moment is not conserved, with the spins between its levels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...magnets.hamiltonian import Terms, dense_terms, probes_of, projections, states_of, terms_of
from ...magnets.lattice import Lattice


class Levels(NamedTuple):
    """P counts the spin along the direction, and the moment if that differs."""

    energies: Tensor  # [K], in the field
    moments: Tensor  # [P, K]
    between: Tensor  # [P, K, K], the squared elements off the diagonal; or [P, 0, 0]
    zz: Tensor | None  # [K, N, N]

    def van_vleck(self, beta: float, lowest: float) -> Tensor:
        """[P]: what those elements add to the sum of exp(-beta (E - lowest)) M^2 in chi."""
        total = self.moments.new_zeros(len(self.moments))
        weights = (-beta * (self.energies - lowest)).exp()
        for rows in torch.arange(self.between.shape[1]).split(256):
            gap = beta * (self.energies[rows, None] - self.energies).abs_().clamp_(min=1e-200)
            kernel = torch.expm1(-gap).div_(gap).mul_(weights[rows, None].maximum(weights))
            total -= self.between[:, rows].flatten(1) @ kernel.flatten()
        return total


def levels_of(
    lattice: Lattice,
    sector: int,
    zeeman: float,
    correlations: bool,
    device: torch.device | str = "cpu",
) -> Levels:
    states, probes = states_of(lattice, sector), probes_of(lattice)
    matrix = dense_terms(lattice, terms_of(lattice, zeeman), states).to(device)
    if not probes.any():
        energies = torch.linalg.eigvalsh(matrix).cpu()
        return Levels(energies, 0 * energies[None], energies.new_zeros(1, 0, 0), None)
    energies, vectors = torch.linalg.eigh(matrix)
    moments, between, zz = [], [], None
    for probe in probes:
        operator = dense_terms(lattice, Terms([], lattice.tensors[:0], probe), states).to(device)
        is_diagonal = not probe[:, :2].any()
        applied = operator.diagonal()[:, None] * vectors if is_diagonal else operator @ vectors
        elements = vectors.mH @ applied
        moments.append(elements.diagonal().real.cpu().clone())
        between.append(elements.abs().square_().fill_diagonal_(0).cpu())
    if correlations:
        spins = projections(lattice.halves, states)
        zz = torch.einsum(
            "sl,sij->lij", vectors.abs().cpu() ** 2, spins[:, :, None] * spins[:, None]
        )
    return Levels(energies.cpu(), torch.stack(moments), torch.stack(between), zz)
