"""A bias of the chains, which an estimator undoes."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Tilt:
    """The chains give each loop the weight `y` in place of 2, and sample at `z` times beta."""

    y: float = 2.0
    z: float = 1.0

    def log_weight(self, loops: Tensor, order: Tensor) -> Tensor:
        """What a sample counts for in the untilted sum."""
        return loops * math.log(2 / self.y) - order * math.log(self.z)

    def halfway(self) -> "Tilt":
        return Tilt(math.sqrt(2 * self.y), math.sqrt(self.z))


LEVEL = Tilt()
