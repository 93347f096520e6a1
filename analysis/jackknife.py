"""The error of a formula, from independent bins."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Formula = Callable[[Tensor], Tensor]  # from column means [..., Q] to observables [..., V]


@dataclass(frozen=True)
class Jackknife:
    """Each [V]. With a single bin the error is NaN."""

    mean: Tensor  # less the bias of order 1 / samples
    error: Tensor
    uncorrected: Tensor
    pulls: Tensor  # [bins, V], whose squares add up to the squared error


def jackknife(formula: Formula, count: Tensor, sums: Tensor) -> Jackknife:
    """Leave out one bin at a time. Bins may differ in size, and in their samples' variance."""
    total = sums.sum(0)
    samples = count.sum()
    whole = formula(total / samples)
    if len(count) < 2:
        return Jackknife(whole, torch.full_like(whole, torch.nan), whole, 0 * whole[None])
    others = (samples - count)[:, None]
    weight = others / count[:, None]
    excess = weight * (whole - formula((total - sums) / others))  # pseudo-value less `whole`
    shift = (count / samples) @ excess
    pulls = (excess - shift) * count[:, None] / (others * samples).sqrt()
    return Jackknife(whole + shift, pulls.norm(dim=0), whole, pulls)


def linear_error(formula: Formula, centre: Tensor, count: Tensor, sums: Tensor) -> Tensor:
    """Return the error [V] from the formula's slope at `centre`,
    for means too noisy to expand around.
    """
    deviations = sums / count[:, None] - sums.sum(0) / count.sum()
    step = 1e-5 * centre[0].abs() / (deviations[:, 0].abs().max() + centre[0].abs())
    change = (formula(centre + step * deviations) - formula(centre - step * deviations)) / (
        2 * step
    )
    share = count / count.sum()
    return (share**2 / (1 - share) @ change.square()).sqrt()
