"""Muon for many small matrices at once.

`torch.optim.Muon` orthogonalizes one matrix at a time in bfloat16, which for our tiny networks
takes a fifth of a training step on a CPU. This is the same update, batched.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class BatchedMuon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalized by five Newton-Schulz steps, shape by shape."""

    def __init__(
        self, matrices: Sequence[Tensor], lr: float, weight_decay: float, momentum: float = 0.95
    ) -> None:
        shapes = dict.fromkeys(matrix.shape for matrix in matrices)
        groups = [{"params": [m for m in matrices if m.shape == shape]} for shape in shapes]
        super().__init__(groups, {"lr": lr, "momentum": momentum})
        self.weight_decay = weight_decay

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        a, b, c = NEWTON_SCHULZ
        for group in self.param_groups:
            matrices = group["params"]
            momentum = group["momentum"]
            gradient = torch.stack([matrix.grad for matrix in matrices])
            average = self.state[matrices[0]].setdefault("average", torch.zeros_like(gradient))
            update = gradient.lerp(average.lerp_(gradient, 1 - momentum), momentum)
            update /= update.norm(dim=(1, 2), keepdim=True) + 1e-12
            for _ in range(5):
                gram = update @ update.mT
                update = update.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), update, beta=a)
            for matrix, change in zip(matrices, update, strict=True):
                matrix.sub_(change.add_(matrix, alpha=self.weight_decay), alpha=group["lr"])
