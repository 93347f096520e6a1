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
    return lattice.states <= limits.EXACT_STATES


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


@lru_cache(maxsize=8)
def _spectrum(lattice: Lattice, correlations: bool, unsigned: bool = False) -> _Spectrum:
    """The `unsigned` one is of the Hamiltonian whose partition function is sum |W|."""
    levels_of = torch.tensor(lattice.halves) + 1
    stride, states = levels_of.cumprod(0) // levels_of, torch.arange(int(levels_of.prod()))
    spins = (states[:, None] // stride % levels_of).double() - (levels_of - 1) / 2
    total = spins.sum(1)
    energies, magnetization, zz = [], [], []
    for value in total[total >= 0].unique().tolist():
        inside = spins[total == value]
        diagonal, flips = _sector(lattice, inside, states[total == value], stride)
        matrix = diagonal + (-flips.abs() if unsigned else flips)
        mirrored = {value, -value}  # the sector at -S^z is its mirror image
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
