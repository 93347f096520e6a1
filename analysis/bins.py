"""Sums over independent groups of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..runtime.device import moved
from .layout import COLUMNS, Names


@dataclass(frozen=True)
class Probes:
    """The values of rare strings that were made on purpose.

    They widen errors, and enter no mean.
    """

    chance: Tensor  # [R], of meeting a string so long or so short
    values: dict[str, Tensor]  # each [R, columns], by the kinds of `Bins.sums`


@dataclass(frozen=True)
class Bins:
    """The sums of samples by bin.

    `sums` has the "improved" columns, the "raw" or "weighted" ones before the "controls" were
    taken off, and perhaps the "plain" columns and the moments of the "paper"'s gain.
    """

    count: Tensor  # [bins], float64
    sums: dict[str, Tensor]  # each [bins, columns]
    probes: Probes | None = None
    names: Names = COLUMNS  # of the columns before those of the pairs

    def mean(self, kind: str) -> Tensor:
        return self.sums[kind].sum(0) / self.count.sum()

    @property
    def independent(self) -> float:
        """Return the number of bins, or fewer where a few large bins hold most samples."""
        return min(len(self.count), 1.25 * float(self.count.sum() ** 2 / self.count.square().sum()))

    def paper_gains(self) -> list[float]:
        """Return the plain ratios of the variances of s and n s, with the paper's coefficients."""
        mean, square, raw_square = self.mean("paper").view(3, 2)
        gains: list[float] = (
            (raw_square - self.mean("raw")[:2] ** 2) / (square - mean**2)
        ).tolist()
        return gains

    def add(self, index: Tensor, values: dict[str, Tensor]) -> None:
        """Add each sample's values [S, columns] to its bin `index` [S]."""
        self.count.index_add_(0, index, self.count.new_ones(len(index)))
        for name, value in values.items():
            if name not in self.sums:
                self.sums[name] = value.new_zeros(len(self.count), value.shape[1])
            self.sums[name].index_add_(0, index, value)

    def filled(self) -> "Bins":
        """Return a copy on the CPU, without the empty bins."""
        used = self.count > 0
        probes = self.probes and Probes(self.probes.chance.cpu(), moved(self.probes.values, "cpu"))
        sums = {name: values[used].cpu() for name, values in self.sums.items()}
        return Bins(self.count[used].cpu(), sums, probes, self.names)

    def scaled(self, factor: float) -> "Bins":
        """Return the bins that samples so many times as large would have filled."""

        def times(values: dict[str, Tensor]) -> dict[str, Tensor]:
            return {k: x * factor ** (2 if k == "squares" else 1) for k, x in values.items()}

        probes = self.probes and Probes(self.probes.chance, times(self.probes.values))
        return Bins(self.count, times(self.sums), probes, self.names)

    def folded(self) -> "Bins":
        """Join each two neighbouring bins into one."""
        sums = {name: values[0::2] + values[1::2] for name, values in self.sums.items()}
        return Bins(self.count[0::2] + self.count[1::2], sums, self.probes, self.names)

    def without_controls(self) -> "Bins":
        """Return the bins as they would be if no control had been taken off."""

        def restored(values: dict[str, Tensor]) -> dict[str, Tensor]:
            kept = {name: x for name, x in values.items() if name not in ("energy", "controls")}
            return kept | {
                "improved": values.get("raw", values.get("weighted", values["improved"]))
            }

        probes = self.probes and Probes(self.probes.chance, restored(self.probes.values))
        return Bins(self.count, restored(self.sums), probes, self.names)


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
    return replace(bins, sums=sums, probes=probes)


def pool(parts: Sequence[Bins]) -> Bins:
    """Return the bins of all parts, with the kinds of sums that they share."""
    if any("weighted" in part.sums for part in parts):  # plain samples are those of weight 1
        parts = [_as_weighted(part) if "raw" in part.sums else part for part in parts]
    probes = None
    probed = [part.probes for part in parts if part.probes]
    if probed:
        chance = torch.cat([part.chance for part in probed])
        probes = Probes(chance, _shared([part.values for part in probed]))
    count = torch.cat([x.count for x in parts])
    sums = _shared([x.sums for x in parts])
    return Bins(count, sums, probes, parts[0].names)
