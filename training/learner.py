"""One step of gradient descent on a model's objective. Nothing in it reads from the device."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..models.config import Recipe
from ..models.interface import Objective
from .muon import BatchedMuon


class Learner:
    def __init__(self, objective: Objective, recipe: Recipe) -> None:
        self.objective, self.recipe = objective, recipe
        self.rate = recipe.learning_rate
        model = objective.model
        hidden = [
            layer.weight
            for layer in model.modules()
            if recipe.muon and isinstance(layer, nn.Linear) and _is_hidden(layer.weight)
        ]
        others = [p for p in model.parameters() if all(p is not matrix for matrix in hidden)]
        betas = (0.9, 0.99 if recipe.muon else 0.999)
        fused = not others[0].is_meta
        self.optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Adam(others, betas=betas, fused=fused)
        ]
        if hidden:
            self.optimizers.append(BatchedMuon(hidden, self.rate, recipe.weight_decay))

    def step(
        self, batch: Any, beta: float, progress: float, average: Callable[[Iterable[Tensor]], None]
    ) -> dict[str, Tensor]:
        """`progress` runs from 0 to 1 over the budget, and `average` joins the ranks' gradients."""
        model = self.objective.model
        model.zero_grad()
        loss, figures = self.objective.losses(batch, beta, progress)
        loss.backward()
        average(p.grad for p in model.parameters() if p.grad is not None)
        for part in self.objective.parts:
            nn.utils.clip_grad_norm_(part.parameters(), 1.0)
        factor = min(20 * progress + 0.02, 1 - progress) if self.recipe.decay else 1.0
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self.rate * factor
            optimizer.step()
        return {name: value.detach() for name, value in (figures | {"total": loss}).items()}

    def state_dict(self) -> dict[str, Any]:
        optimizers = [optimizer.state_dict() for optimizer in self.optimizers]
        return {
            "weights": self.objective.model.state_dict(),
            "optimizers": optimizers,
            "rate": self.rate,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.objective.model.load_state_dict(state["weights"])
        for optimizer, saved in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self.rate = state["rate"]


def _is_hidden(weight: Tensor) -> bool:
    """Between hidden layers, sizes are multiples of one width. Output layers start at zero."""
    narrow, wide = sorted(weight.shape)
    return narrow >= 16 and wide % narrow == 0
