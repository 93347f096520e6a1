"""Sums over independent groups of samples, and the jackknife over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..runtime.device import moved

Formula = Callable[[Tensor], Tensor]  # from column means [..., Q] to observables [..., V]


@dataclass(frozen=True)
class Probes:
    """The values of rare strings that were made on purpose.

    They widen errors, and enter no mean.
    """

    chance: Tensor  # [R], of meeting a string so long or so short
    values: dict[str, Tensor]  # each [R, columns], by the kinds of `Bins.sums`


@dataclass(frozen=True)
class Bins:
    """`sums` has the "improved" columns, the "raw" or "weighted" ones before the "controls" were
    taken off, and perhaps the "plain" columns.
    """

    count: Tensor  # [bins], float64
    sums: dict[str, Tensor]  # each [bins, columns]
    probes: Probes | None = None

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
        probes = self.probes and Probes(self.probes.chance.cpu(), moved(self.probes.values, "cpu"))
        sums = {name: values[used].cpu() for name, values in self.sums.items()}
        return Bins(self.count[used].cpu(), sums, probes)

    def folded(self) -> "Bins":
        """Each two neighbours as one."""
        sums = {name: values[0::2] + values[1::2] for name, values in self.sums.items()}
        return Bins(self.count[0::2] + self.count[1::2], sums, self.probes)

    def without_controls(self) -> "Bins":
        """As if no control had been taken off."""

        def restored(values: dict[str, Tensor]) -> dict[str, Tensor]:
            kept = {name: x for name, x in values.items() if name not in ("energy", "controls")}
            return kept | {
                "improved": values.get("raw", values.get("weighted", values["improved"]))
            }

        probes = self.probes and Probes(self.probes.chance, restored(self.probes.values))
        return Bins(self.count, restored(self.sums), probes)


def _shared(parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {
        name: torch.cat([part[name] for part in parts])
        for name, values in parts[0].items()
        if all(name in part and part[name].shape[1] == values.shape[1] for part in parts)
    }


def _as_weighted(bins: Bins) -> Bins:
    sums = bins.sums | {"weighted": bins.sums["raw"], "squares": bins.count[:, None]}
    probes = bins.probes and replace(
        bins.probes, values=bins.probes.values | {"weighted": bins.probes.values["raw"]}
    )
    return Bins(bins.count, sums, probes)


def pool(parts: Sequence[Bins]) -> Bins:
    """The bins of all parts, with the kinds of sums that they share."""
    if not all("raw" in part.sums for part in parts):  # plain samples are those of weight 1
        parts = [_as_weighted(part) if "raw" in part.sums else part for part in parts]
    probes, probed = None, [part.probes for part in parts if part.probes]
    if probed:
        chance = torch.cat([part.chance for part in probed])
        probes = Probes(chance, _shared([part.values for part in probed]))
    return Bins(torch.cat([x.count for x in parts]), _shared([x.sums for x in parts]), probes)


@dataclass(frozen=True)
class Jackknife:
    """Each [V]. With a single bin the error is NaN."""

    mean: Tensor  # less the bias of order 1 / samples
    error: Tensor
    uncorrected: Tensor
    pulls: Tensor  # [bins, V], whose squares add up to the squared error


def jackknife(formula: Formula, count: Tensor, sums: Tensor) -> Jackknife:
    """Leave out one bin at a time. Bins may differ in size; equal ones give the usual formula."""
    total, samples = sums.sum(0), count.sum()
    whole = formula(total / samples)
    if len(count) < 2:
        return Jackknife(whole, torch.full_like(whole, torch.nan), whole, 0 * whole[None])
    others = (samples - count)[:, None]
    weight = others / count[:, None]
    excess = weight * (whole - formula((total - sums) / others))  # pseudo-value less `whole`
    shift = (count / samples) @ excess
    pulls = (excess - shift) / (weight * len(count)).sqrt()
    return Jackknife(whole + shift, pulls.norm(dim=0), whole, pulls)


def linear_error(formula: Formula, centre: Tensor, count: Tensor, sums: Tensor) -> Tensor:
    """The error [V] from the formula's slope at `centre`, for means too noisy to expand around."""
    deviations = sums / count[:, None] - sums.sum(0) / count.sum()
    step = 1e-5 * centre[0].abs() / (deviations[:, 0].abs().max() + centre[0].abs())
    change = (formula(centre + step * deviations) - formula(centre - step * deviations)) / (
        2 * step
    )
    return ((count / count.sum()) @ change.square() / (len(count) - 1)).sqrt()
