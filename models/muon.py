"""Muon for many small square matrices at once.

`torch.optim.Muon` orthogonalizes one matrix at a time in bfloat16, which for our tiny networks
takes a fifth of a training step on a CPU. This is the same update, batched.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class BatchedMuon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalized by five Newton-Schulz steps. All shapes must be equal."""

    def __init__(self, matrices: Iterable[Tensor], lr: float, momentum: float = 0.95) -> None:
        super().__init__(matrices, {"lr": lr, "momentum": momentum})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[0]
        gradient = torch.stack([matrix.grad for matrix in group["params"]])
        state = self.state[group["params"][0]]
        average = state.setdefault("average", torch.zeros_like(gradient))
        update = gradient.lerp(average.lerp_(gradient, 1 - group["momentum"]), group["momentum"])
        update /= update.norm(dim=(1, 2), keepdim=True) + 1e-12
        a, b, c = NEWTON_SCHULZ
        for _ in range(5):
            gram = update @ update.mT
            update = update.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), update, beta=a)
        for matrix, change in zip(group["params"], update, strict=True):
            matrix.sub_(change, alpha=group["lr"])
