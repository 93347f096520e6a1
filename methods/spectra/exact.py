"""Exact diagonalization, sector by sector. It may judge an estimate, but never enters one."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ... import limits
from ...errors import LatticeError, LimitError
from ...magnets.hamiltonian import dense_sector, raised_in
from ...magnets.lattice import Lattice
from ...magnets.problem import Problem
from .diagonalization import Levels, levels_of

SHOWN_BITS = 10.01  # of the states of an anisotropic magnet


@dataclass(frozen=True)
class Exact:
    """Thermal values at one beta. All but the sign, <n s> and the correlations are per site."""

    sign: float
    order_sign: float
    energy: float
    specific_heat: float
    susceptibility: float
    correlation: (
        Tensor | None
    )  # <S_i.S_j> as [N, N], or in a field or with anisotropy one component
    magnetization: float = 0.0
    entropy: float = 0.0
    # The same two of the moment over the magnet's g, where g tensors make it differ from the spin.
    moment_magnetization: float | None = None
    moment_susceptibility: float | None = None


@dataclass(frozen=True)
class _Spectrum:
    energies: Tensor
    magnetization: Tensor
    zz: Tensor | None  # <S^z_i S^z_j> in each level, [levels, N, N]


def solvable(lattice: Lattice) -> bool:
    return lattice.bits <= math.log2(limits.EXACT_STATES) + 1e-9


def worth_showing(lattice: Lattice) -> bool:
    """Whether the exact values are quick enough to stand beside another method's."""
    return solvable(lattice) and not (lattice.anisotropy and lattice.bits > SHOWN_BITS)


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
            zz += len(mirrored) * [torch.einsum("sl,sij->lij", vectors.abs() ** 2, products)]
        else:
            levels = torch.linalg.eigvalsh(matrix)
        energies += len(mirrored) * [levels]
        magnetization += [torch.full_like(levels, moment) for moment in mirrored]
    return _Spectrum(torch.cat(energies), torch.cat(magnetization), torch.cat(zz) if zz else None)


@lru_cache(maxsize=16)
def _aligned(lattice: Lattice, probed: bool, correlations: bool) -> Lattice:
    if lattice.is_powder:
        raise LatticeError("exact_values takes one direction. For a powder, use measure().")
    return lattice.aligned(probed, correlations)


@lru_cache(maxsize=1)  # they may take gigabytes
def _levels(lattice: Lattice, zeeman: float, correlations: bool) -> list[Levels]:
    return [levels_of(lattice, x, zeeman, correlations) for x in lattice.sectors]


def _with_response(problem: Problem, correlations: bool) -> Exact:
    """Where the moment is not conserved, chi has a part from between the levels."""
    beta, sites = problem.beta, problem.lattice.sites
    sectors = _levels(problem.lattice, problem.zeeman, correlations)
    levels, moments = (torch.cat(x, -1) for x in zip(*(own[:2] for own in sectors), strict=True))
    weight, lowest = (-beta * levels).softmax(0), float(levels.min())
    energy, mean = float(weight @ levels), moments @ weight * bool(problem.field)
    spread = (moments - mean[:, None]) ** 2 @ weight
    spread += weight.max() * sum(x.van_vleck(beta, lowest) for x in sectors)
    pairs = [x.zz for x in sectors if x.zz is not None]
    (spin, chi), *own = (torch.stack([mean, beta * spread], 1) / sites).tolist()
    return Exact(
        math.nan,
        math.nan,
        energy / sites,
        beta**2 * float(weight @ (levels - energy) ** 2) / sites,
        chi,
        torch.einsum("l,lij->ij", weight, torch.cat(pairs)) if pairs else None,
        spin,
        float(torch.special.entr(weight).sum()) / sites,
        *(own[0] if own else ()),
    )


def check_solvable(lattice: Lattice) -> None:
    if not solvable(lattice):
        raise LimitError(
            f"{lattice.name} has more than the limit of {limits.EXACT_STATES} states, which is "
            f"{limits.EXACT_SITES} sites of spin 1/2. Use --method auto."
        )


def exact_values(
    lattice: Lattice,
    beta: float,
    correlations: bool = False,
    field: float = 0.0,
    sign: bool = True,
    spins: bool = True,
) -> Exact:
    """The exact thermal averages of a magnet of up to 16,384 states.

    H = sum J S_i.S_j - h sum S^z_i, with beta and h in the unit of J, or in 1/K and tesla for a
    magnet with a unit. Without `sign`, the chains' <s> and <n s> are NaN, which halves the time.
    With anisotropy they always are. Without `spins`, its chi may be left at 0, to save time.

        exact_values(make_lattice("triangular:3x3"), beta=2).energy
    """
    check_solvable(lattice)
    if lattice.anisotropy:
        lattice, sign = _aligned(lattice, spins or correlations or bool(field), correlations), False
    problem = Problem(lattice, beta, field)
    if not lattice.conserves_moment:
        return _with_response(problem, correlations)
    spectrum, zeeman = _spectrum(lattice, correlations), problem.zeeman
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
        zz if zz is None or problem.one_component else 3 * zz,
        moment / lattice.sites,
        float(torch.special.entr(weight).sum()) / lattice.sites,
    )
