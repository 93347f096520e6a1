"""How good a model in training is, on samples that it does not learn from."""

from typing import Any

import torch
from torch import Tensor

from ..analysis import coefficients
from ..analysis.weighted import Controls
from ..models.config import Recipe
from ..models.interface import Objective
from ..samplers.batch import Batch
from .sources import SampleSource


@torch.no_grad()
def variance_ratio(model: Any, batch: Batch, beta: float, cutoff: int) -> Tensor:
    """Return the sign's variance with the model's controls, over its variance without: 1 / gain."""
    assert batch.strings is not None
    by_length = batch.order.argsort()
    sign = batch.sign[by_length, None]
    controls = Controls(*model.controls(batch.strings[by_length], sign[:, 0], beta, cutoff, False))
    if not controls.values.isfinite().all():
        return sign.new_ones(())
    improved = coefficients.calibrate(sign, controls).improve(sign, controls)
    return (improved.var() + 1e-12) / (sign.var() + 1e-12)


@torch.no_grad()
def assess(
    objective: Objective, sources: list[SampleSource], recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Return the log of the variance ratio followed by each part's loss;
    and log(q / |W|) by string.
    """
    scores: list[Tensor] = []
    ratios: list[Tensor] = []
    for source in sources:
        held = source.held_out
        beta = source.pilot.beta
        assert held.strings is not None
        log_ratio = variance_ratio(objective.model, held, beta, source.pilot.cutoff).log()[None]
        looked = len(held.sign) if recipe.by_epoch else 4 * recipe.batch
        batches = objective.batches(held.strings[:looked], held.sign[:looked], recipe.batch)
        losses, logs = zip(*(objective.assess(batch, beta) for batch in batches), strict=True)
        by_part = log_ratio if losses[0] is None else torch.stack(losses).mean(0)
        scores.append(torch.cat([log_ratio, by_part]))
        ratios += logs
    return torch.stack(scores).mean(0), torch.cat(ratios)
