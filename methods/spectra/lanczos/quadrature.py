"""Thermal sums over one sector's levels, their noise, and whether more steps would change them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .spectrum import Ritz, Spectrum

DRIFT_SHARE = 0.15  # of the noise, which the last fifth of the steps may still have moved a sum by
NEGLIGIBLE, NOT_WORTH_LOCKING = 1e-8, 1e-5  # shares of Z
LEVEL_ROUNDING = 4e-7  # of float32, over the largest level


def boltzmann(levels: Tensor, lowest: float, betas: Tensor) -> Tensor:
    """[T, K]. Rounding may put a level of no weight below the lowest."""
    return (-betas[:, None] * (levels - lowest).clamp(min=0)).exp()


def powers(levels: Tensor, lowest: float, betas: Tensor) -> Tensor:
    """[T, K, 3]: the Boltzmann factor times 1, the level and its square."""
    return boltzmann(levels, lowest, betas)[:, :, None] * levels[:, None] ** torch.arange(3)


def lowest_of(spectrum: Spectrum) -> float:
    return float(spectrum.ritz.levels[spectrum.weights > 1e-9][0])


def pulls(spectrum: Spectrum, values: Tensor, states: Tensor) -> Tensor:
    """For `values` g [T, K, columns]. R random directions give Tr g the variance
    (2 / R) (Tr g^2 - (Tr g)^2 / dimension).
    """
    weights = spectrum.random_weights
    centred = values - (weights @ values / weights.sum())[:, None]
    return centred * (2 * states / spectrum.amplitudes.shape[1]).sqrt()[:, None]


def drift(now: Ritz, before: Ritz, lowest: float, betas: Tensor) -> Tensor:
    later, earlier = (x.weights @ powers(x.levels, lowest, betas) for x in (now, before))
    return later - earlier


class Verdict(NamedTuple):
    converged: bool
    worth_locking_more: bool


def judge(
    spectrum: Spectrum,
    before: Ritz,
    betas: Tensor,
    relevance: Tensor,
    strictness: float,
    few_states: float,
) -> Verdict:
    """`relevance` [T] bounds the sector's share of Z. It looks at Z, and at what C is made of."""
    now, lowest = spectrum.ritz, lowest_of(spectrum)

    def probes(levels: Tensor) -> Tensor:
        factor = boltzmann(levels, lowest, betas)
        return torch.stack([factor, factor * (betas[:, None] * (levels - lowest)) ** 2], 2)

    values = probes(now.levels)
    sums, moved = (
        spectrum.weights @ values,
        now.weights @ values - before.weights @ probes(before.levels),
    )
    whole = (sums[:, 0] / relevance.clamp(min=1e-200))[:, None]
    rounding = (
        3 * LEVEL_ROUNDING * (1 + betas[:, None] * now.levels.abs().max()) * sums.sum(1, True)
    )
    noise = pulls(spectrum, values, spectrum.random_weights).norm(dim=1)
    converged = moved.abs() <= DRIFT_SHARE / strictness * noise + rounding + NEGLIGIBLE * whole

    still_open = spectrum.random_weights * (torch.arange(len(now.levels)) >= spectrum.first_open)
    curable = pulls(spectrum, values, still_open).norm(dim=1)
    few = (curable > few_states * sums) & (curable > NOT_WORTH_LOCKING * whole)
    return Verdict(bool(converged.all()), bool(few.any()))
