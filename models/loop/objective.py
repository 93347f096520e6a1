"""The loop network's loss."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .window import WindowModel, Windows, split_windows


class WindowObjective:
    """The log of the estimator's variance plus its Bellman residuals, for the sign and for chi.

    At a large beta no string is short, and the network would run wild near the empty pairing. So
    a few strings are cut short. They are no samples of |W|: they get the sign 0, and count in the
    residuals alone.
    """

    BELLMAN = 1.0
    WEIGHT = 1.0
    WINDING = 0.3
    CUT_EVERY = 16
    CUT_WEIGHT = 0.3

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
        whole = batch.sign.abs()
        improved = batch.sign - controls[:, 0]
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
