"""The transformer's defaults."""

import math
from dataclasses import replace
from typing import Any

import torch

from ... import limits
from ...magnets.lattice import Lattice
from ..config import Config, Recipe, TransformerConfig
from ..wishes import Pilot, Wishes

# A batch holds 128 strings of each parity, so that each of the four networks sees 128.
PAPER_RECIPE = Recipe(
    256,
    5e-5,
    muon=False,
    decay=False,
    train_samples=200_000,
    patience=20,
    by_epoch=True,
    augment=True,
)


def plan_transformer(
    lattice: Lattice, wishes: Wishes, pilots: list[Pilot]
) -> tuple[Config, Recipe]:
    order_max = max(pilot.cutoff for pilot in pilots)
    limits.check("The longest string", order_max, limits.TRANSFORMER_ORDER, "Use --model loop.")
    config = TransformerConfig(tuple(pilot.beta for pilot in pilots), 0, order_max)
    recipe = Recipe(48, 1.5e-2, augment=True, alpha=0.98)
    if wishes.bars_short_strings:
        orders = torch.cat([pilot.order for pilot in pilots])
        order_min = int(orders.kthvalue(math.ceil(1e-4 * len(orders))).values)
        config = replace(config, order_min=order_min)
    if wishes.paper:
        config = replace(
            config,
            width=128,
            layers=4,
            heads=4,
            feedforward=512,
            dropout=0.1,
            head_width=256,
            embedding=32,
            separate=True,
            priors=False,
        )
        recipe = PAPER_RECIPE
    if wishes.width:
        feedforward = config.feedforward * wishes.width // config.width
        config = replace(config, width=wishes.width, feedforward=feedforward)
    switches: dict[str, Any] = {name: False for name in wishes.ablated if hasattr(config, name)}
    config = replace(config, layers=wishes.layers or config.layers, **switches)
    if not config.priors:
        recipe = replace(recipe, alpha=min(recipe.alpha, 0.9))
    if "variance_loss" in wishes.ablated:
        recipe = replace(recipe, alpha=0.0)
    return config, replace(recipe, augment="augmentation" not in wishes.ablated)
