"""One step of gradient descent on a model's objective. Nothing in it reads from the device."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..models.config import Recipe
from ..models.interface import Objective
from .muon import BatchedMuon

Average = Callable[[Iterable[Tensor]], None]


class Descent:
    """The optimizers of a `model`, whose `parts` are clipped each by itself."""

    def __init__(self, model: nn.Module, parts: Sequence[nn.Module], recipe: Recipe) -> None:
        self.model = model
        self.parts = parts
        self.recipe = recipe
        self.rate = recipe.learning_rate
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

    def descend(
        self, loss: Tensor, progress: float, average: Average = lambda gradients: None
    ) -> None:
        """Take one step.

        `progress` runs from 0 to 1 over the budget, and `average` joins the ranks' gradients.
        """
        self.model.zero_grad()
        loss.backward()
        average(p.grad for p in self.model.parameters() if p.grad is not None)
        for part in self.parts:
            nn.utils.clip_grad_norm_(part.parameters(), 1.0)
        factor = min(20 * progress + 0.02, 1 - progress) if self.recipe.decay else 1.0
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self.rate * factor
            optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        optimizers = [optimizer.state_dict() for optimizer in self.optimizers]
        return {
            "weights": self.model.state_dict(),
            "optimizers": optimizers,
            "rate": self.rate,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["weights"])
        for optimizer, saved in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self.rate = state["rate"]


class Learner(Descent):
    """The descent of a network on operator strings."""

    def __init__(self, objective: Objective, recipe: Recipe) -> None:
        super().__init__(objective.model, objective.parts, recipe)
        self.objective = objective

    def step(self, batch: Any, beta: float, progress: float, average: Average) -> dict[str, Tensor]:
        """Descend on one batch, and return the figures to log."""
        loss, figures = self.objective.losses(batch, beta, progress)
        self.descend(loss, progress, average)
        return {name: value.detach() for name, value in (figures | {"total": loss}).items()}


def _is_hidden(weight: Tensor) -> bool:
    """Tell whether a matrix lies between hidden layers, whose sizes are multiples of one width.

    Output layers start at zero.
    """
    narrow, wide = sorted(weight.shape)
    return narrow >= 16 and wide % narrow == 0
