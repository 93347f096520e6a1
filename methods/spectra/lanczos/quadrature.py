"""The noise of a Lanczos trace, and whether more steps would change it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..thermodynamics import boltzmann, energy_terms
from .spectrum import Ritz, Spectrum

# A run has converged when its last steps moved a trace by less than this share of its noise. The
# drift is added to the error in quadrature, where this share costs 1%.
DRIFT_SHARE = 0.15
# Shares of Z: a drift that no printed digit shows, and a noise too small to be worth more steps.
NEGLIGIBLE = 1e-8
NOT_WORTH_DEFLATING = 1e-5
LEVEL_ROUNDING = 4e-7  # of a level in float32, over the largest one: three units of the last place


def lowest_of(spectrum: Spectrum) -> float:
    return float(spectrum.ritz.levels[spectrum.weights > 1e-9][0])


def pulls(spectrum: Spectrum, values: Tensor, states: Tensor) -> Tensor:
    """Return independent errors [T, K, columns] of the traces of `values` g [T, K, columns].

    R random unit vectors give Tr g the variance (2 / R) Tr (g - Tr g / D)^2. That is a sum over
    the levels, each with its number of `states`, and a row here is the root of one term.
    """
    weights = spectrum.random_weights
    centred = values - (weights @ values / weights.sum())[:, None]
    return centred * (2 * states / spectrum.amplitudes.shape[1]).sqrt()[:, None]


def drift(now: Ritz, before: Ritz, lowest: float, betas: Tensor) -> Tensor:
    """Return how far the sums of 1, E and E^2 have moved since an earlier step, as [T, 3]."""
    later, earlier = (x.weights @ energy_terms(x.levels, lowest, betas) for x in (now, before))
    return later - earlier


class Convergence(NamedTuple):
    converged: bool
    worth_deflating_more: bool


def convergence_of(
    spectrum: Spectrum,
    before: Ritz,
    betas: Tensor,
    relevance: Tensor,
    strictness: float,
    few_states: float,
) -> Convergence:
    """Judge a run by Z, and by the sum of (beta (E - E_0))^2 that C is made of.

    `relevance` [T] bounds the sector's share of the whole Z. More levels are worth deflating while
    those that have not converged cause a relative noise above `few_states`.
    """
    now = spectrum.ritz
    lowest = lowest_of(spectrum)

    def probes(levels: Tensor) -> Tensor:
        factor = boltzmann(levels, lowest, betas)
        return torch.stack([factor, factor * (betas[:, None] * (levels - lowest)) ** 2], 2)

    values = probes(now.levels)
    sums = spectrum.weights @ values
    moved = now.weights @ values - before.weights @ probes(before.levels)
    whole = (sums[:, 0] / relevance.clamp(min=1e-200))[:, None]
    rounding = (
        3 * LEVEL_ROUNDING * (1 + betas[:, None] * now.levels.abs().max()) * sums.sum(1, True)
    )
    noise = pulls(spectrum, values, spectrum.random_weights).norm(dim=1)
    converged = moved.abs() <= DRIFT_SHARE / strictness * noise + rounding + NEGLIGIBLE * whole

    still_open = spectrum.random_weights * (
        torch.arange(len(now.levels)) >= spectrum.first_unconverged
    )
    curable = pulls(spectrum, values, still_open).norm(dim=1)
    few = (curable > few_states * sums) & (curable > NOT_WORTH_DEFLATING * whole)
    return Convergence(bool(converged.all()), bool(few.any()))
