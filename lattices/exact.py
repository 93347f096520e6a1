"""Exact diagonalization by S^z sector. It may judge an estimate, but never enters one."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .. import limits
from ..errors import LimitError
from .lattice import Lattice
from .problem import Problem
from .sectors import dense_sector, raised_in


@dataclass(frozen=True)
class Exact:
    """Thermal values at one beta. All but the sign, <n s> and the correlations are per site."""

    sign: float
    order_sign: float
    energy: float
    specific_heat: float
    susceptibility: float
    correlation: Tensor | None  # <S_i.S_j> as [N, N], or <S^z_i S^z_j> in a field
    magnetization: float = 0.0
    entropy: float = 0.0


@dataclass(frozen=True)
class _Spectrum:
    energies: Tensor
    magnetization: Tensor
    zz: Tensor | None  # <S^z_i S^z_j> in each level, [levels, N, N]


def solvable(lattice: Lattice) -> bool:
    return lattice.bits <= math.log2(limits.EXACT_STATES) + 1e-9


@lru_cache(maxsize=8)
def _spectrum(lattice: Lattice, correlations: bool, unsigned: bool = False) -> _Spectrum:
    """The `unsigned` one is of the Hamiltonian whose partition function is sum |W|."""
    energies, magnetization, zz = [], [], []
    for twice_moment in lattice.sectors:
        matrix, inside = dense_sector(lattice, raised_in(lattice, twice_moment))
        if unsigned:
            matrix = (-matrix.abs()).diagonal_scatter(matrix.diagonal())
        mirrored = {twice_moment / 2, -twice_moment / 2}
        if correlations:
            levels, vectors = torch.linalg.eigh(matrix)
            products = inside[:, :, None] * inside[:, None]
            zz += len(mirrored) * [torch.einsum("sl,sij->lij", vectors**2, products)]
        else:
            levels = torch.linalg.eigvalsh(matrix)
        energies += len(mirrored) * [levels]
        magnetization += [torch.full_like(levels, moment) for moment in mirrored]
    return _Spectrum(torch.cat(energies), torch.cat(magnetization), torch.cat(zz) if zz else None)


def check_solvable(lattice: Lattice) -> None:
    if not solvable(lattice):
        raise LimitError(
            f"{lattice.name} has more than the limit of {limits.EXACT_STATES} states, which is "
            f"{limits.EXACT_SITES} sites of spin 1/2. Use --method auto."
        )


def exact_values(
    lattice: Lattice, beta: float, correlations: bool = False, field: float = 0.0, sign: bool = True
) -> Exact:
    """The exact thermal averages of a magnet of up to 16,384 states.

    H = sum J S_i.S_j - h sum S^z_i, with beta and h in the unit of J, or in 1/K and tesla for a
    magnet with a unit. Without `sign`, the chains' <s> and <n s> are NaN, which halves the time.

        exact_values(make_lattice("triangular:3x3"), beta=2).energy
    """
    check_solvable(lattice)
    spectrum, zeeman = _spectrum(lattice, correlations), Problem(lattice, beta, field).zeeman
    moments = spectrum.magnetization
    levels = spectrum.energies - zeeman * moments
    weight = (-beta * levels).softmax(0)
    energy, moment = float(weight @ levels), float(weight @ moments) if field else 0.0
    mean_sign = 1.0 if sign else math.nan
    if sign and lattice.frustrated:
        unsigned = _spectrum(lattice, False, True).energies - zeeman * moments
        mean_sign = float(((-beta * levels).logsumexp(0) - (-beta * unsigned).logsumexp(0)).exp())
    zz = None if spectrum.zz is None else torch.einsum("l,lij->ij", weight, spectrum.zz)
    return Exact(
        mean_sign,
        mean_sign * beta * (lattice.total_coupling / 4 - energy - zeeman * moment),
        energy / lattice.sites,
        beta**2 * float(weight @ (levels - energy) ** 2) / lattice.sites,
        beta * float(weight @ (moments - moment) ** 2) / lattice.sites,
        zz if zz is None or field else 3 * zz,
        moment / lattice.sites,
        float(torch.special.entr(weight).sum()) / lattice.sites,
    )
