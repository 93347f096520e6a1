"""The losses of both models, behind the one interface that training uses."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ncv_torch.models.config import Recipe
from ncv_torch.models.transformer import Transformer
from ncv_torch.models.window import WindowModel, Windows, split_windows

Strings = tuple[Tensor, Tensor]  # strings [S, L] and their signs [S]


class Objective(Protocol):
    @property
    def model(self) -> nn.Module: ...

    @property
    def parts(self) -> Sequence[nn.Module]:
        """The networks that are clipped, validated and stopped each by itself."""

    def batches(self, strings: Tensor, sign: Tensor, size: int) -> Sequence[Any]:
        """Cut a pool of strings into batches, with the work that does not need the weights."""

    def losses(self, batch: Any, beta: float, progress: float) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss to descend, and named figures to log."""

    def assess(self, batch: Any, beta: float) -> tuple[Tensor | None, Tensor]:
        """Validation losses by part (None to judge by the gain), and log(q / |W|) by string."""


class TransformerObjective:
    """The paper's two likelihood losses, which `alpha` turns toward the variance."""

    def __init__(self, model: Transformer, recipe: Recipe) -> None:
        self.model, self.alpha = model, recipe.alpha
        self.separate = len(model.towers) > 1
        self.parts: Sequence[nn.Module] = list(model.towers) if self.separate else [model]

    def batches(self, strings: Tensor, sign: Tensor, size: int) -> Sequence[Strings]:
        pieces = zip(strings.split(size), sign.split(size), strict=True)
        if not strings.is_cpu:
            return list(pieces)
        return [(part[:, : int((part >= 0).any(0).sum())], signs) for part, signs in pieces]

    def _scores(self, batch: Strings, beta: float) -> tuple[Tensor, Tensor, Tensor]:
        """By string and distribution, [S, 4]: log q, its weight in the loss, and log(q / target).

        Separate networks take the even and the odd strings of a batch in turn.
        """
        model, columns = self.model, []
        for only in range(4) if self.separate else [-1]:
            strings, sign = (part[only % 2 :: 2] if self.separate else part for part in batch)
            log_q, topology = model.log_q(strings, beta, model.order_max, only)
            kind = torch.arange(log_q.shape[1], device=sign.device) + max(only, 0)
            order = (strings >= 0).sum(1, keepdim=True)
            factor = torch.where(kind >= 2, order, 1).double()
            weight = factor * (sign[:, None] == 1 - 2 * (kind % 2)) * ~log_q.isneginf()
            log_q = log_q.masked_fill(weight == 0, 0.0)
            log_weight = model.graph.log_weight(strings, topology.loops, beta)[:, None]
            ratio = (log_q.detach() - log_weight - factor.log()).masked_fill(weight == 0, -1e30)
            columns.append(torch.stack([log_q, weight, ratio]))
        log_q, weight, ratio = torch.cat(columns, 2)
        return log_q, weight.detach() / weight.detach().sum(0).clamp(min=1), ratio.detach()

    def losses(
        self, batch: Strings, beta: float, progress: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        log_q, weight, ratio = self._scores(batch, beta)
        # weight * rho, with rho = q / target scaled to mean 1. Its gradient has zero mean, and
        # cancels the noise of the likelihood's as q nears the target.
        pull = (ratio + weight.log().clamp(min=-1e30)).softmax(0) * (weight > 0)
        loss = -((weight - self.alpha * min(1.0, 10 * progress) * pull) * log_q).sum()
        likelihood = -(weight * log_q.detach()).sum(0)
        return loss, {"denominator": likelihood[:2].mean(), "numerator": likelihood[2:].mean()}

    def assess(self, batch: Strings, beta: float) -> tuple[Tensor | None, Tensor]:
        log_q, weight, ratio = self._scores(batch, beta)
        losses = -(weight * log_q).sum(0) if self.separate else None
        return losses, ratio[:, :2][weight[:, :2] > 0]


class WindowObjective:
    """The log of the estimator's variance plus its Bellman residuals, for the sign and for chi.

    At a large beta no string is short, and the network would run wild near the empty pairing. So
    a few strings are cut short. They are no samples of |W|: they get the sign 0, and count in the
    residuals alone.
    """

    BELLMAN, WEIGHT, WINDING = 1.0, 1.0, 0.3
    CUT_EVERY, CUT_WEIGHT = 16, 0.3

    def __init__(self, model: WindowModel) -> None:
        self.model = model
        self.parts: Sequence[nn.Module] = [model]

    def batches(self, strings: Tensor, sign: Tensor, size: int) -> Sequence[Windows]:
        row = torch.arange(1, len(sign) + 1, device=sign.device)
        cut = row % self.CUT_EVERY == 0
        length = 3 + 263 * (row // self.CUT_EVERY) % self.model.window  # a prime above any window
        beyond = torch.arange(strings.shape[1], device=sign.device) >= length[:, None]
        strings = strings.masked_fill(cut[:, None] & beyond, -1)
        return split_windows(self.model.windows(strings, sign * ~cut, None), size)

    def losses(
        self, batch: Windows, beta: float, progress: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        terms = self.model.terms(batch, spins=True)
        controls = self.model.with_length_term(terms, batch.order, beta, self.model.window)
        whole, improved = batch.sign.abs(), batch.sign - controls[:, 0]
        share = whole / whole.sum().clamp(min=1)
        variance = share @ (improved - share @ improved).square()
        counts = (whole + self.CUT_WEIGHT * (1 - whole)) / len(whole)
        # An error of the weight only rescales the earlier terms, so it counts for less.
        size = self.WEIGHT * terms.mean[0].detach().square().mean(0) + 1e-5
        bellman = counts @ (terms.value_error[0].square() + size * terms.weight_error.square()).sum(
            1
        )
        typical = terms.winding.detach().mean()
        winding = counts @ (terms.value_error[1] - typical * terms.value_error[0]).square().sum(1)
        loss = (variance + self.BELLMAN * bellman + 1e-9).log()
        figures = {"variance": variance, "bellman": bellman, "winding": winding}
        return loss + self.WINDING * (winding + 1e-5).log(), figures

    def assess(self, batch: Windows, beta: float) -> tuple[Tensor | None, Tensor]:
        return None, self.model.terms(batch).rho[batch.sign != 0, 0].log()
