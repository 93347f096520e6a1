"""Parallel tempering, which carries each chain over the barriers of a strong field.

Turning one spin against the field takes a first operator that costs exp(-beta h), however much
the later ones gain. Cold chains would keep the magnetization that they started with.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .. import limits
from ..magnets.lattice import Lattice
from .field import log_cosh
from .quaternions import line_probes
from .topology.loops import loop_sums, trace_loops

PATIENCE = 12.0  # sweeps for turning a spin, up to which a chain needs no replicas
SPACING = 1.2  # between neighbouring replicas, in deviations of their log weight
FROZEN = 25.0  # beta times the field past saturation, beyond which no spin ever turns
MOST_RUNGS = 40
STRONGEST = 4.0  # beta h, for chains with no replicas
FEWEST_EXCHANGES = 200  # tries, for a rate that can tell a broken ladder from bad luck


class Ladder(NamedTuple):
    factors: tuple[float, ...] = (
        1.0,
    )  # of beta, from the chain's own down to the hottest replica's
    least_sweeps: int = 0  # of a warm-up, whose own measurements cannot see a barrier


@lru_cache(maxsize=64)
def ladder_for(lattice: Lattice, beta: float, zeeman: float) -> Ladder:
    if lattice.has_tensors:  # which have no replicas
        beta_h = beta * abs(zeeman) * float(line_probes(lattice)[-1].norm(dim=0).max())
        remedy = "Use a higher temperature, a weaker field, or --method lanczos or auto."
        limits.check("With anisotropy, the field over the temperature", beta_h, STRONGEST, remedy)
        assert lattice.anisotropy is not None
        # A loop's sign changes by way of a trace of 0. On a large lattice, nothing shows that.
        return Ladder(
            least_sweeps=math.ceil(max(5 * math.expm1(beta_h), 6 / lattice.anisotropy.floor))
        )
    pull = [0.0] * lattice.sites  # bounds the field at which a spin is free to turn
    for (i, j), coupling in zip(lattice.bonds, lattice.couplings, strict=True):
        pull[i] += max(coupling, 0) * lattice.halves[j]
        pull[j] += max(coupling, 0) * lattice.halves[i]
    if not zeeman or not any(pull) or beta * (abs(zeeman) - max(pull)) > FROZEN:
        return Ladder()
    typical = sum(x * k for x, k in zip(pull, lattice.halves, strict=True)) / sum(lattice.halves)

    def turning_sweeps(factor: float) -> float:
        """A sweep tries beta times the pull on each spin. If that is below 1, few spins need it."""
        return math.exp(min(factor * beta * abs(zeeman), 99)) / max(factor * beta * typical, 1)

    factors = [1.0]
    matters = beta * typical > 1e-3
    while matters and turning_sweeps(factors[-1]) > (
        PATIENCE if len(factors) == 1 else PATIENCE / 2
    ):
        variance = 0.35 * factors[-1] * beta * lattice.total_coupling + 0.5 * lattice.sites
        factors.append(factors[-1] * math.exp(-SPACING / math.sqrt(variance)))
        limits.check(
            "The number of temperatures that parallel tempering needs in this field",
            len(factors),
            MOST_RUNGS,
            "Use a higher temperature, a weaker field or a smaller magnet.",
        )
    rungs = len(factors) - 1
    return Ladder(
        tuple(factors),
        math.ceil(5 * min(turning_sweeps(factors[-1]), PATIENCE) + 2 * rungs * (rungs + 4)),
    )


def exchange(
    pairing: Tensor, order: Tensor, factors: Tensor, beta_h: float, first: int, uniform: Tensor
) -> Tensor:
    """Return which column each one takes its string from, after Metropolis swaps between
    neighbours.

    The columns are [K, C], by `factors` [K, 1]. Every other pair tries, from the rung `first`.
    """
    loops = trace_loops(pairing)
    winding = loop_sums(loops, loops.direction).double().view(-1, *uniform.shape)
    order = order.view_as(uniform)
    rungs = len(factors)
    cold = slice(first, rungs - 1, 2)
    hot = slice(first + 1, rungs, 2)

    def log_weight(strings: slice, at: slice) -> Tensor:
        magnetic = log_cosh(beta_h / 2 * factors[at] * winding[:, strings]).sum(0)
        return order[strings] * factors[at].log() + magnetic

    gain = (
        log_weight(cold, hot)
        + log_weight(hot, cold)
        - log_weight(cold, cold)
        - log_weight(hot, hot)
    )
    step = (uniform[cold].log() < gain) * uniform.shape[1]
    source = torch.arange(uniform.numel(), device=uniform.device).view_as(uniform)
    source[cold] += step
    source[hot] -= step
    return source.view(-1)
