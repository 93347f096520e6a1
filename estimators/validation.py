"""How good a model in training is, on samples that it does not learn from."""

from typing import Any

import torch
from torch import Tensor

from ncv_torch.estimators import coefficients
from ncv_torch.estimators.controls import Controls
from ncv_torch.samplers.batch import Batch


@torch.no_grad()
def variance_ratio(model: Any, batch: Batch, beta: float, cutoff: int) -> Tensor:
    """The sign's variance with the model's controls, over its variance without: 1 / gain."""
    assert batch.strings is not None
    by_length = batch.order.argsort()
    sign = batch.sign[by_length, None]
    controls = Controls(*model.controls(batch.strings[by_length], sign[:, 0], beta, cutoff, False))
    if not controls.values.isfinite().all():
        return sign.new_ones(())
    improved = coefficients.fit(sign, controls).improve(sign, controls)
    return (improved.var() + 1e-12) / (sign.var() + 1e-12)
