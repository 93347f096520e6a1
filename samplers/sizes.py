"""How many slots, bytes and seconds a chain needs."""

import math
from collections.abc import Callable
from statistics import NormalDist

from .. import limits
from ..magnets.lattice import Lattice
from ..magnets.problem import Problem
from .tables import lookup_for
from .tempering import ladder_for

IDLE_BYTES = 280e6  # of a process with PyTorch at work on a few chains
GROWTH = 0.09  # of its memory, with ten times the samples


def cutoff_for(mean: float, spread: float, samples: float = 1e6) -> int:
    """Return a cutoff that an order of this mean and deviation reaches in about one run of a
    thousand.

    With fewer than half the slots free, removals would be rare and the chains slow.
    """
    deviations = -NormalDist().inv_cdf(1e-3 / max(samples, 1e5))
    skew = (deviations**2 - 1) / 6  # the Cornish-Fisher term of a Poisson tail
    return math.ceil(max(mean + deviations * spread + skew, 2 * mean))


def is_traced(lattice: Lattice, zeeman: float = 0.0) -> bool:
    """Tell whether the sweep carries the matrices along the loops."""
    anisotropy = lattice.anisotropy
    return bool(anisotropy and lattice.has_tensors and (zeeman or anisotropy.floor < 1))


def _slowness(problem: Problem) -> float:
    """Return the time of a sweep, over that of an isotropic magnet in no field."""
    if is_traced(problem.lattice, problem.field):
        return 20 if problem.field else 9
    return 2.5 if problem.field else 1


def _extents(lattice: Lattice, beta: float) -> list[tuple[str, float, float, str]]:
    smaller = "RSSE takes no more. Use a smaller lattice."
    return [
        ("The sum of 2S over the sites", sum(lattice.halves), limits.RSSE_SITES, smaller),
        ("The number of bonds, each times 4 S S'", lattice.half_bonds, limits.RSSE_BONDS, smaller),
        (
            "beta times the sum of |J|",
            beta * lattice.total_coupling,
            limits.ORDER,
            "Use a smaller beta.",
        ),
    ]


def within_limits(lattice: Lattice, beta: float) -> bool:
    return all(value <= limit for _, value, limit, _ in _extents(lattice, beta))


def check_size(lattice: Lattice, beta: float, chains: int = 1) -> None:
    """Refuse a run whose strings or working set would be past the limits."""
    for extent in _extents(lattice, beta):
        limits.check(*extent)
    slots = chains * slots_per_chain(lattice, beta)
    limits.check("Chains times slots", slots, limits.SLOTS, "Use fewer --chains.")


def slots_per_chain(lattice: Lattice, beta: float) -> int:
    """Return about how many numbers of state a chain has."""
    reach = beta * lattice.total_coupling
    return cutoff_for(0.6 * reach, reach**0.5) + 4 * sum(lattice.halves)


def slots_of(problem: Problem) -> int:
    """Return `slots_per_chain`, with the replicas that a field may need."""
    rungs = len(ladder_for(problem.lattice, problem.beta, problem.zeeman).factors)
    return rungs * slots_per_chain(problem.lattice, problem.beta)


def sweep_bytes(problem: Problem) -> int:
    """Return the most that one chain holds during a sweep, roughly."""
    lattice = problem.lattice
    each = 20 if not problem.zeeman and lookup_for(lattice) else 90 if problem.zeeman else 56
    if is_traced(lattice, problem.field):
        each = 600 if problem.field else 200
    rungs = len(ladder_for(lattice, problem.beta, problem.zeeman).factors)
    order = problem.beta * lattice.total_coupling / 2
    return rungs * (each * cutoff_for(order, order**0.5) + 40 * sum(lattice.halves))


def affordable(wanted: Callable[[float], float], samples: float, size: float) -> float:
    """Return the chains that are `wanted` for so many samples, if the memory stays nearly level.

    Each takes `size` bytes. A run may have only a little more than one of a tenth its length.
    """
    if samples < 1000 or not size:
        return wanted(samples)
    before = affordable(wanted, samples / 10, size)
    return min(wanted(samples), before + GROWTH * (IDLE_BYTES / size + before))


def sweep_seconds(problem: Problem) -> float:
    """Return the rough seconds of one chain's sweep on a CPU core, whatever the machine."""
    return 1e-7 * slots_of(problem) * _slowness(problem)


def launch_seconds(problem: Problem) -> float:
    """Return the rough seconds that a sweep takes however few its chains are."""
    lattice = problem.lattice
    slots = slots_per_chain(lattice, problem.beta) - 4 * sum(lattice.halves)
    if _slowness(problem) == 1 and lookup_for(lattice):
        return 8e-5 * slots
    return (
        1.8e-5
        * (2 + math.log2(slots))
        * slots
        * min(_slowness(problem) ** 2, 8 if lattice.has_tensors else 4)
    )


def most_chains(problem: Problem) -> int:
    """Return the most chains of one sampler, with room for its cutoff to grow."""
    return max(1, limits.SLOTS // 8 // slots_of(problem))
