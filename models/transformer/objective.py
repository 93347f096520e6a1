"""The transformer's loss."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...runtime.precision import cpu_has_bfloat16
from ...samplers.batch import trim
from ..autoregressive import matching_loss
from ..config import Recipe
from ..interface import Strings
from .model import Transformer


class TransformerObjective:
    """The paper's two likelihood losses, which `alpha` turns toward the variance."""

    def __init__(self, model: Transformer, recipe: Recipe) -> None:
        self.model = model
        self.alpha = recipe.alpha
        self.separate = len(model.towers) > 1
        self.parts: Sequence[nn.Module] = list(model.towers) if self.separate else [model]
        # Rounding is small beside the dropout's noise. Estimates always use full precision.
        self.mixed_precision = self.separate and model.traces is None and cpu_has_bfloat16()

    def batches(self, strings: Tensor, sign: Tensor, size: int) -> Sequence[Strings]:
        return list(zip(map(trim, strings.split(size)), sign.split(size), strict=True))

    def _scores(self, batch: Strings, beta: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return log q, its weight in the loss, and log(q / target), by string and distribution [S,
        4].

        Separate networks take the even and the odd strings of a batch in turn.
        """
        model = self.model
        columns = []
        for only in range(4) if self.separate else [-1]:
            strings, sign = (part[only % 2 :: 2] if self.separate else part for part in batch)
            log_q, topology = model.log_q(strings, beta, model.order_max, only)
            kind = torch.arange(log_q.shape[1], device=sign.device) + max(only, 0)
            order = (strings >= 0).sum(1, keepdim=True)
            factor = torch.where(kind >= 2, order, 1).double()
            factor = factor * (1 + sign[:, None] * (1 - 2 * (kind % 2))) / 2
            weight = factor * ~log_q.isneginf()
            log_q = log_q.masked_fill(weight == 0, 0.0)
            log_weight = model.graph.log_weight(strings, topology.loops, beta)[:, None]
            ratio = (log_q.detach() - log_weight - factor.log()).masked_fill(weight == 0, -1e30)
            columns.append(torch.stack([log_q, weight, ratio]))
        log_q, weight, ratio = torch.cat(columns, 2)
        return log_q, weight.detach() / weight.detach().sum(0).clamp(min=1), ratio.detach()

    def losses(
        self, batch: Strings, beta: float, progress: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        # Within another autocast, its cache would keep the weights of the first step for ever.
        with torch.autocast("cpu", torch.bfloat16, self.mixed_precision, cache_enabled=False):
            log_q, weight, ratio = self._scores(batch, beta)
        log_ratio = ratio + weight.log().clamp(min=-1e30)
        loss = matching_loss(log_q, weight, log_ratio, self.alpha * min(1.0, 10 * progress))
        likelihood = -(weight * log_q.detach()).sum(0)
        return loss, {"denominator": likelihood[:2].mean(), "numerator": likelihood[2:].mean()}

    def assess(self, batch: Strings, beta: float) -> tuple[Tensor | None, Tensor]:
        log_q, weight, ratio = self._scores(batch, beta)
        losses = -(weight * log_q).sum(0) if self.separate else None
        return losses, ratio[:, :2][weight[:, :2] > 0]
