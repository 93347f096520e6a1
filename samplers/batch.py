"""Samples on their way from a sampler or a file to a model."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """S strings, on one device."""

    order: Tensor  # [S], float64
    sign: Tensor  # [S], float64
    strings: Tensor | None = None  # [S, L], padded on the right with -1
    pairing: Tensor | None = None  # [2N, S], of the whole string
    sweep_means: Tensor | None = None  # [S, 3]: s, n s and n^2 s, averaged over the sweep's steps
    turns: Tensor | None = None  # [S, turns], the swaps within ions before the string, or -1
    times: Tensor | None = None  # [S, L or more], at which the chains took a field on tensors

    def repeated(self, count: int) -> "Batch":
        """Return so many strings, by going round these."""
        index = torch.arange(count, device=self.order.device) % len(self.order)
        strings, turns = (x if x is None else x[index] for x in (self.strings, self.turns))
        return Batch(self.order[index], self.sign[index], strings, turns=turns)

    def part(self, start: int, stop: int) -> "Batch":
        """Return the samples from `start` to `stop`."""
        return Batch(
            self.order[start:stop],
            self.sign[start:stop],
            None if self.strings is None else self.strings[start:stop],
            None if self.pairing is None else self.pairing[:, start:stop],
            None if self.sweep_means is None else self.sweep_means[start:stop],
            None if self.turns is None else self.turns[start:stop],
            None if self.times is None else self.times[start:stop],
        )


def trim(strings: Tensor) -> Tensor:
    """Drop the columns of pure padding on a CPU. Elsewhere shapes stay fixed, with no read-back."""
    if strings.device.type != "cpu":
        return strings
    return strings[:, : int((strings >= 0).any(0).sum())]


def concatenate(parts: list[Tensor]) -> Tensor:
    """Join strings of different padded lengths."""
    length = max(part.shape[1] for part in parts)
    pad = torch.nn.functional.pad
    return torch.cat([pad(part, (0, length - part.shape[1]), value=-1) for part in parts])


def join_batches(parts: list[Batch]) -> Batch:
    """Return the samples of all `parts`, which hold the same fields."""

    def joined(name: str, dim: int = 0) -> Tensor | None:
        tensors = [getattr(part, name) for part in parts]
        if tensors[0] is None:
            return None
        return concatenate(tensors) if name in ("strings", "times") else torch.cat(tensors, dim)

    order = torch.cat([x.order for x in parts])
    sign = torch.cat([x.sign for x in parts])
    rest = map(joined, ("sweep_means", "turns", "times"))
    return Batch(order, sign, joined("strings"), joined("pairing", 1), *rest)
