"""Sums over independent groups of samples, and the jackknife over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Formula = Callable[[Tensor], Tensor]  # from column means [..., Q] to observables [..., V]


@dataclass(frozen=True)
class Bins:
    """`sums` has "raw" and "improved" columns, the "controls", and perhaps the "plain" columns."""

    count: Tensor  # [bins], float64
    sums: dict[str, Tensor]  # each [bins, columns]

    def add(self, index: Tensor, values: dict[str, Tensor]) -> None:
        """Add each sample's values [S, columns] to its bin `index` [S]."""
        self.count.index_add_(0, index, self.count.new_ones(len(index)))
        for name, value in values.items():
            if name not in self.sums:
                self.sums[name] = value.new_zeros(len(self.count), value.shape[1])
            self.sums[name].index_add_(0, index, value)

    def filled(self) -> "Bins":
        """A copy on the CPU, without the empty bins."""
        used = self.count > 0
        return Bins(self.count[used].cpu(), {k: sums[used].cpu() for k, sums in self.sums.items()})


def pool(parts: Sequence[Bins]) -> Bins:
    """The bins of all parts, with the kinds of sums that they share."""
    shared = [
        name
        for name, sums in parts[0].sums.items()
        if all(name in part.sums and part.sums[name].shape[1] == sums.shape[1] for part in parts)
    ]
    sums = {name: torch.cat([part.sums[name] for part in parts]) for name in shared}
    return Bins(torch.cat([part.count for part in parts]), sums)


@dataclass(frozen=True)
class Jackknife:
    """Each [V]. With a single bin the error is NaN."""

    mean: Tensor  # less the bias of order 1 / samples
    error: Tensor
    uncorrected: Tensor


def jackknife(formula: Formula, count: Tensor, sums: Tensor) -> Jackknife:
    """Leave out one bin at a time. Bins may differ in size; equal ones give the usual formula."""
    total, samples = sums.sum(0), count.sum()
    whole = formula(total / samples)
    if len(count) < 2:
        return Jackknife(whole, torch.full_like(whole, torch.nan), whole)
    others = (samples - count)[:, None]
    weight = others / count[:, None]
    excess = weight * (whole - formula((total - sums) / others))  # pseudo-value less `whole`
    shift = (count / samples) @ excess
    return Jackknife(whole + shift, ((excess - shift).square() / weight).mean(0).sqrt(), whole)


def linear_error(formula: Formula, centre: Tensor, count: Tensor, sums: Tensor) -> Tensor:
    """The error [V] from the formula's slope at `centre`, for means too noisy to expand around."""
    deviations = sums / count[:, None] - sums.sum(0) / count.sum()
    step = 1e-5 * centre[0].abs() / (deviations[:, 0].abs().max() + centre[0].abs())
    change = (formula(centre + step * deviations) - formula(centre - step * deviations)) / (
        2 * step
    )
    return ((count / count.sum()) @ change.square() / (len(count) - 1)).sqrt()
