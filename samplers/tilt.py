"""A bias of the chains, which an estimator undoes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batch
from .triangles import Triangles


@dataclass(frozen=True)
class Tilt:
    """The chains give each loop the weight `y` in place of 2, and sample at `z` times beta.

    A frustrated triangle with operators on two of its bonds weighs `two`, and on all, `three`.
    """

    y: float = 2.0
    z: float = 1.0
    two: float = 1.0
    three: float = 1.0

    @classmethod
    def of(cls, logs: Sequence[float]) -> "Tilt":
        y, *rest = map(math.exp, logs)
        return cls(2 * y, *rest)

    @property
    def logs(self) -> list[float]:
        """Return the factors of the `counts` in the log of the bias."""
        return [math.log(x) for x in (self.y / 2, self.z, self.two, self.three)]

    def log_weight(self, counts: Tensor) -> Tensor:
        """Return what a sample counts for in the untilted sum."""
        return -torch.stack([x * log for x, log in zip(counts, self.logs, strict=True)]).sum(0)

    def halfway(self) -> "Tilt":
        return Tilt.of([x / 2 for x in self.logs])


LEVEL = Tilt()


def counts_of(batch: Batch, loops: Tensor, triangles: Triangles) -> Tensor:
    """Count the loops, the order, and the triangles with two and with three bonds
    taken, as [4, S].
    """
    assert batch.strings is not None
    counts = triangles.count(batch.strings) if len(triangles) else loops.new_zeros(2, len(loops))
    return torch.cat([torch.stack([loops, batch.order]), counts])
