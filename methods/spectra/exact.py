"""Exact thermal averages of a small magnet. They may judge an estimate, but never enter one."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor

from ... import limits
from ...analysis.observables import Truth
from ...errors import LatticeError, LimitError
from ...magnets.lattice import Lattice
from ...magnets.momenta import structure_weights
from ...magnets.observables import OF_PAIRS, OF_SPINS
from ...magnets.problem import Problem
from ...magnets.symmetry import pair_orbits
from .diagonalization import Levels, diagonalize
from .thermodynamics import boltzmann, thermal, thermal_sums

# The states of an anisotropic magnet whose exact values stand beside another method's. Each field
# needs its own complex diagonalization, which takes a second at this size.
SHOWN_STATES = 1024


@dataclass(frozen=True)
class Exact:
    """Thermal values at one beta. All but the sign, <n s> and the correlations are per site."""

    sign: float
    order_sign: float
    energy: float
    specific_heat: float
    susceptibility: float
    correlation: Tensor | None  # <S_i.S_j> as [N, N]; in a field or with anisotropy one component
    magnetization: float = 0.0
    entropy: float = 0.0
    # The same two of the moment over the magnet's g, where g tensors make it differ from the spin.
    moment_magnetization: float | None = None
    moment_susceptibility: float | None = None


def solvable(lattice: Lattice) -> bool:
    return lattice.bits <= math.log2(limits.EXACT_STATES) + 1e-9


def worth_showing(lattice: Lattice) -> bool:
    """Tell whether the exact values are quick enough to stand beside another method's."""
    return solvable(lattice) and not (lattice.anisotropy and 2**lattice.bits > SHOWN_STATES + 0.5)


@lru_cache(maxsize=16)
def _aligned(lattice: Lattice, probed: bool, correlations: bool) -> Lattice:
    if lattice.is_powder:
        raise LatticeError("exact_values takes one direction. For a powder, use measure().")
    return lattice.aligned(probed, correlations)


@lru_cache(maxsize=8)
def _conserved(lattice: Lattice, correlations: bool, unsigned: bool) -> Levels:
    """Return all levels in no field. The sectors of negative S^z mirror the others."""
    sectors = [diagonalize(lattice, x, 0, correlations, unsigned=unsigned) for x in lattice.sectors]
    sectors += [x._replace(moments=-x.moments) for x in sectors if x.moments.any()]
    pairs = [x.zz for x in sectors if x.zz is not None]
    return Levels(
        torch.cat([x.energies for x in sectors]),
        torch.cat([x.moments for x in sectors], 1),
        zz=torch.cat(pairs) if pairs else None,
    )


@lru_cache(maxsize=1)  # they may take gigabytes
def _unconserved(lattice: Lattice, zeeman: float, correlations: bool) -> list[Levels]:
    return [diagonalize(lattice, x, zeeman, correlations) for x in lattice.sectors]


def _sectors(problem: Problem, correlations: bool, unsigned: bool = False) -> list[Levels]:
    """Return the levels in the problem's field."""
    if not problem.lattice.conserves_moment:
        return _unconserved(problem.lattice, problem.zeeman, correlations)
    levels = _conserved(problem.lattice, correlations, unsigned)
    return [levels._replace(energies=levels.energies - problem.zeeman * levels.moments[0])]


def _mean_sign(problem: Problem, levels: Levels) -> float:
    """Return the chains' <s>, which is Z over the Z of the unsigned Hamiltonian."""
    [unsigned] = _sectors(problem, False, unsigned=True)
    log_z, log_unsigned = ((-problem.beta * x.energies).logsumexp(0) for x in (levels, unsigned))
    return float((log_z - log_unsigned).exp())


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
    """Return the exact thermal averages of a magnet of up to 16,384 states.

    H = sum J S_i.S_j - h sum S^z_i, with beta and h in the unit of J, or in 1/K and tesla for a
    magnet with a unit. Without `sign`, the chains' <s> and <n s> are NaN, which halves the time.
    With anisotropy they always are. Without `spins`, its chi may be left at 0, to save time.

        exact_values(make_lattice("triangular:3x3"), beta=2).energy
    """
    check_solvable(lattice)
    if lattice.anisotropy:
        lattice = _aligned(lattice, spins or correlations or bool(field), correlations)
        sign = False
    problem = Problem(lattice, beta, field)
    betas = torch.tensor([beta], dtype=torch.float64)
    sectors = _sectors(problem, correlations)
    # Counting E and M from the ground state keeps a cold C and chi from cancelling in rounding.
    ground = min(sectors, key=lambda x: float(x.energies.min()))
    lowest, state = ground.energies.min(0)
    centre = ground.moments[:, state] * problem.may_have_moment
    above = [Levels(x.energies - lowest, x.moments - centre[:, None], *x[2:]) for x in sectors]
    sums = torch.cat([thermal_sums(x, 0.0, betas) for x in above]).sum(0)
    found = thermal(sums, beta)
    sites = lattice.sites
    energy = float(found.energy + lowest)
    moments = (found.magnetization + centre) * problem.may_have_moment
    (spin, chi), *of_moment = (torch.stack([moments, found.susceptibility], 1) / sites).tolist()

    mean_sign = math.nan
    mean_order = math.nan
    if sign:
        mean_sign = _mean_sign(problem, sectors[0]) if lattice.frustrated else 1.0
        mean_order = beta * (lattice.total_coupling / 4 - energy - problem.zeeman * spin * sites)
    pairs = [
        torch.tensordot(boltzmann(x.energies, 0.0, betas), x.zz, 1)
        for x in above
        if x.zz is not None
    ]
    components = 1 if problem.one_component else 3
    return Exact(
        mean_sign,
        mean_sign * mean_order,
        energy / sites,
        float(found.specific_heat) / sites,
        chi,
        components * torch.cat(pairs).sum(0) / sums[0] if pairs else None,
        spin,
        float(found.entropy) / sites,
        *(of_moment[0] if of_moment else ()),
    )


def _numbers(lattice: Lattice, exact: Exact, name: str) -> list[float | None]:
    if name not in OF_PAIRS:
        value = getattr(exact, name)
        return [None if value is None or math.isnan(value) else value]
    assert exact.correlation is not None
    pairs, orbit = pair_orbits(lattice)
    by_orbit = orbit.bincount(exact.correlation[pairs[0], pairs[1]]) / orbit.bincount()
    if name == "correlation":
        return by_orbit.tolist()
    weights = structure_weights(lattice, pairs, orbit)
    return (exact.correlation.diagonal().mean() + weights @ by_orbit).tolist()


def as_truth(lattice: Lattice, exact: Exact) -> Truth:
    return partial(_numbers, lattice, exact)


def exact_for(problem: Problem, wanted: Collection[str], sign: bool = True) -> Truth:
    """Return the exact values of the `wanted` observables, to stand beside their estimates."""
    pairs = any(name in wanted for name in OF_PAIRS)
    spins = any(name in wanted for name in OF_SPINS)
    exact = exact_values(problem.lattice, problem.beta, pairs, problem.field, sign, spins)
    return as_truth(problem.lattice, exact)
