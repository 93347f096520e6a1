"""Strings so long or so short that a run may never meet one."""

import math

import torch
from torch import Tensor

from .rsse import Sampler

SWEEPS = 5
HURRIED_SWEEPS = 2  # a hurried start is of a large lattice, where no string stands out


def _surprise(factor: Tensor, mean: float) -> Tensor:
    """Return -ln of the chance that a Poisson count lies at `factor` times its mean, or beyond."""
    return mean * (torch.xlogy(factor, factor) - factor + 1)


def stray(sampler: Sampler, order: Tensor, samples: float, sweeps: int = SWEEPS) -> Tensor:
    """Drive the chains to lengths that come about once in `samples`. Returns each one's chance.

    `order` has the lengths of ordinary samples. The chains are of no use afterwards.
    """
    mean = max(float(order.mean()), sampler.rate / 4)
    events = mean / max(float(order.var(correction=0)) / mean, 1.0)
    levels = torch.linspace(0.5, 1.0, sampler.chains, dtype=torch.float64) * math.log(samples + 2)
    scale = torch.logspace(0, 15, 6000, dtype=torch.float64)
    longer, shorter = (
        factors[torch.searchsorted(_surprise(factors, events), levels).clamp(max=len(scale) - 1)]
        for factors in (scale, scale.reciprocal())
    )
    is_long = torch.arange(sampler.chains) % 2 == 0
    boost = torch.where(is_long, longer, shorter)
    wanted = mean * float(boost[is_long].mean())
    for _ in range(sweeps):
        sampler.bias(sampler.tilt, boost.to(sampler.device, torch.float32))
        sampler.sweep()
        # Operators attract each other, so long strings overshoot, most of all when they are hot.
        excess = float(sampler.order[::2].mean()) / wanted
        boost = torch.where(is_long, boost / max(excess, 1) ** 0.5, boost)
    return (-_surprise(sampler.order / mean, events)).exp()
