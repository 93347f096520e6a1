"""Exact diagonalization by S^z sector. It judges estimates, and never enters one."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .. import limits
from .lattice import Lattice


@dataclass(frozen=True)
class Exact:
    """Thermal values at one beta. Energy, specific heat and susceptibility are per site."""

    sign: float
    order_sign: float
    energy: float
    specific_heat: float
    susceptibility: float
    correlation: Tensor | None  # <S_i.S_j> as [N, N]


@dataclass(frozen=True)
class _Spectrum:
    energies: Tensor
    unsigned_energies: Tensor  # of the Hamiltonian whose partition function is sum |W|
    magnetization: Tensor
    zz: Tensor | None  # <S^z_i S^z_j> in each level, [levels, N, N]


def _sector(lattice: Lattice, spins: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal and the off-diagonal part of H among these basis states."""
    place = torch.zeros(1 << lattice.sites, dtype=torch.long)
    place[states] = torch.arange(len(states))
    diagonal = torch.zeros(len(states), dtype=torch.float64)
    flips = torch.zeros(len(states), len(states), dtype=torch.float64)
    for (i, j), coupling in zip(lattice.bonds, lattice.couplings, strict=True):
        diagonal += coupling * spins[:, i] * spins[:, j]
        opposite = states[spins[:, i] != spins[:, j]]
        flips[place[opposite], place[opposite ^ (1 << i | 1 << j)]] = coupling / 2
    return diagonal.diag(), flips


@lru_cache(maxsize=4)
def _spectrum(lattice: Lattice, correlations: bool) -> _Spectrum:
    states = torch.arange(1 << lattice.sites)
    spins = (states[:, None] >> torch.arange(lattice.sites) & 1).double() - 0.5
    total = spins.sum(1)
    energies, unsigned, magnetization, zz = [], [], [], []
    for value in total[total >= 0].unique().tolist():
        inside = spins[total == value]
        diagonal, flips = _sector(lattice, inside, states[total == value])
        copies = 2 if value else 1  # the sector at -S^z is its mirror image
        if correlations:
            levels, vectors = torch.linalg.eigh(diagonal + flips)
            products = inside[:, :, None] * inside[:, None]
            zz += copies * [torch.einsum("sl,sij->lij", vectors**2, products)]
        else:
            levels = torch.linalg.eigvalsh(diagonal + flips)
        energies += copies * [levels]
        unsigned += copies * [torch.linalg.eigvalsh(diagonal - flips.abs())]
        magnetization += copies * [torch.full_like(levels, value)]
    joined = (torch.cat(part) for part in (energies, unsigned, magnetization))
    return _Spectrum(next(joined), next(joined), next(joined), torch.cat(zz) if zz else None)


def exact_values(lattice: Lattice, beta: float, correlations: bool = False) -> Exact:
    """The exact thermal averages of a lattice of up to `limits.EXACT_SITES` sites."""
    limits.check("The number of sites", lattice.sites, limits.EXACT_SITES, "Sample it instead.")
    spectrum = _spectrum(lattice, correlations)
    exponent = -beta * spectrum.energies
    weight = exponent.softmax(0)
    energy = float(weight @ spectrum.energies)
    ratio = exponent.logsumexp(0) - (-beta * spectrum.unsigned_energies).logsumexp(0)
    sign = float(ratio.exp()) if lattice.frustrated else 1.0
    return Exact(
        sign,
        sign * beta * (lattice.total_coupling / 4 - energy),
        energy / lattice.sites,
        beta**2 * float(weight @ (spectrum.energies - energy) ** 2) / lattice.sites,
        beta * float(weight @ spectrum.magnetization**2) / lattice.sites,
        None if spectrum.zz is None else 3 * torch.einsum("l,lij->ij", weight, spectrum.zz),
    )
