"""Samples as an estimator hands them in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Controls:
    """Quantities whose mean is exactly zero, once multiplied by exp(log_scale)."""

    values: Tensor  # [S, G]
    log_scale: Tensor  # [S]
    pairs: Tensor | None = None  # [S, P], one control for each orbit of site pairs

    def centred(self, centre: Tensor) -> Tensor:
        """Return the controls over exp(centre), which brings them near 1
        (the paper's section II A).
        """
        return self.values * (self.log_scale - centre).clamp(max=200).exp()[:, None]


@dataclass(frozen=True)
class Weighted:
    """Columns [S, Q] whose means give the observables.

    With a `log_weight`, each sample's columns and controls count exp(log_weight) times. Such
    samples are not those of plain sampling, and give no raw estimate.
    """

    columns: Tensor
    controls: Controls
    log_weight: Tensor | None = None  # [S]
    sweep_means: Tensor | None = None  # [S, 3], which plain sampling would have had
    sign: Tensor | None = None  # [S], of the strings themselves, where the first column is not

    def scaled(self, reference: Tensor) -> tuple[Tensor, Controls]:
        """Return the columns and the controls, times their weights over exp(reference)."""
        if self.log_weight is None:
            return self.columns, self.controls
        log_weight = self.log_weight - reference
        controls = replace(self.controls, log_scale=self.controls.log_scale + log_weight)
        return self.columns * log_weight.exp()[:, None], controls


def join(parts: Sequence[Any]) -> Any:
    """Join consecutive `Weighted`, or `Controls`, as one."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts))
    return type(parts[0])(*(join([vars(x)[name] for x in parts]) for name in vars(parts[0])))
