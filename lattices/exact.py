"""Exact diagonalization by S^z sector, which judges estimates but never enters one."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .. import limits
from ..errors import LimitError
from .lattice import Lattice
from .problem import Problem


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


@dataclass(frozen=True)
class _Spectrum:
    energies: Tensor
    unsigned_energies: Tensor  # of the Hamiltonian whose partition function is sum |W|
    magnetization: Tensor
    zz: Tensor | None  # <S^z_i S^z_j> in each level, [levels, N, N]


def solvable(lattice: Lattice) -> bool:
    return math.prod(k + 1 for k in lattice.halves) <= limits.EXACT_STATES


def _sector(
    lattice: Lattice, spins: Tensor, states: Tensor, stride: Tensor
) -> tuple[Tensor, Tensor]:
    """The diagonal and the off-diagonal part of H among basis `states` with S^z `spins`."""
    square = torch.tensor([k * (k + 2) / 4 for k in lattice.halves], dtype=torch.float64)
    raised, lowered = ((square - spins * (spins + step)).sqrt() for step in (1, -1))
    diagonal = torch.zeros(len(states), dtype=torch.float64)
    flips = torch.zeros(len(states), len(states), dtype=torch.float64)
    for (i, j), coupling in zip(lattice.bonds, lattice.couplings, strict=True):
        diagonal += coupling * spins[:, i] * spins[:, j]
        element = coupling / 2 * raised[:, i] * lowered[:, j]
        source = element.nonzero()[:, 0]
        target = torch.searchsorted(states, states[source] + stride[i] - stride[j])
        flips[source, target] = flips[target, source] = element[source]
    return diagonal.diag(), flips


@lru_cache(maxsize=4)
def _spectrum(lattice: Lattice, correlations: bool) -> _Spectrum:
    levels_of = torch.tensor(lattice.halves) + 1
    stride, states = levels_of.cumprod(0) // levels_of, torch.arange(int(levels_of.prod()))
    spins = (states[:, None] // stride % levels_of).double() - (levels_of - 1) / 2
    total = spins.sum(1)
    energies, unsigned, magnetization, zz = [], [], [], []
    for value in total[total >= 0].unique().tolist():
        inside = spins[total == value]
        diagonal, flips = _sector(lattice, inside, states[total == value], stride)
        mirrored = {value, -value}  # the sector at -S^z is its mirror image
        if correlations:
            levels, vectors = torch.linalg.eigh(diagonal + flips)
            products = inside[:, :, None] * inside[:, None]
            zz += len(mirrored) * [torch.einsum("sl,sij->lij", vectors**2, products)]
        else:
            levels = torch.linalg.eigvalsh(diagonal + flips)
        energies += len(mirrored) * [levels]
        unsigned += len(mirrored) * [torch.linalg.eigvalsh(diagonal - flips.abs())]
        magnetization += [torch.full_like(levels, moment) for moment in mirrored]
    joined = (torch.cat(part) for part in (energies, unsigned, magnetization))
    return _Spectrum(next(joined), next(joined), next(joined), torch.cat(zz) if zz else None)


def exact_values(
    lattice: Lattice, beta: float, correlations: bool = False, field: float = 0.0
) -> Exact:
    """The exact thermal averages of a magnet of up to `limits.EXACT_STATES` states."""
    if not solvable(lattice):
        raise LimitError(
            f"{lattice.name} has more than the limit of {limits.EXACT_STATES} states, which is "
            f"{limits.EXACT_SITES} sites of spin 1/2. Sample it instead."
        )
    spectrum, zeeman = _spectrum(lattice, correlations), Problem(lattice, beta, field).zeeman
    moments = spectrum.magnetization
    levels, unsigned = (
        x - zeeman * moments for x in (spectrum.energies, spectrum.unsigned_energies)
    )
    weight = (-beta * levels).softmax(0)
    energy, moment = float(weight @ levels), float(weight @ moments) if field else 0.0
    ratio = (-beta * levels).logsumexp(0) - (-beta * unsigned).logsumexp(0)
    sign = float(ratio.exp()) if lattice.frustrated else 1.0
    zz = None if spectrum.zz is None else torch.einsum("l,lij->ij", weight, spectrum.zz)
    return Exact(
        sign,
        sign * beta * (lattice.total_coupling / 4 - energy - zeeman * moment),
        energy / lattice.sites,
        beta**2 * float(weight @ (levels - energy) ** 2) / lattice.sites,
        beta * float(weight @ (moments - moment) ** 2) / lattice.sites,
        zz if zz is None or field else 3 * zz,
        moment / lattice.sites,
    )
