"""Changes of a string that keep its signed weight (the paper's section IV B)."""

import torch
from torch import Tensor

from .topology.pairing import rotate


def augment(strings: Tensor, permutations: Tensor, generator: torch.Generator) -> Tensor:
    """Apply a random cyclic shift and one of the bond `permutations` [count, B] to each string."""
    shift, pick = torch.rand(
        2, len(strings), generator=generator, device=strings.device, dtype=torch.float64
    )
    moved = permutations[(pick * len(permutations)).long()[:, None], strings]
    return rotate(torch.where(strings >= 0, moved, strings), shift)
