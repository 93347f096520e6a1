"""The kinds of model: their defaults for a lattice and a budget, and how each is built."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ncv_torch import limits
from ncv_torch.errors import SettingError
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.models.config import LoopConfig, Recipe, TransformerConfig
from ncv_torch.models.loop_features import FeatureMaker
from ncv_torch.models.objectives import Objective, TransformerObjective, WindowObjective
from ncv_torch.models.transformer import Transformer
from ncv_torch.models.window import WindowModel

Config = LoopConfig | TransformerConfig
SECOND_LOOK_SITES = 14
BETA_MARGIN = 1.1  # how far outside its range of beta a transformer is still used


@dataclass(frozen=True)
class Pilot:
    """A first look at the samples of one beta."""

    beta: float
    cutoff: int
    order: Tensor  # [S]
    pairing: Tensor  # [2N, S]


@dataclass(frozen=True)
class Wishes:
    """What the user asked for. `None` leaves the choice to us."""

    kind: str
    paper: bool
    minutes: float
    width: int | None
    layers: int | None
    window: int | None
    look_ahead: int | None
    ablated: Collection[str]

    def __post_init__(self) -> None:
        if self.kind == "loop" and (self.paper or self.ablated):
            raise SettingError("--preset paper and the ablations are for --model transformer.")
        if self.kind != "loop" and (self.window or self.look_ahead):
            raise SettingError("--window and --look-ahead are for --model loop.")
        if self.kind != "loop" and (self.width or 4) % 4:
            raise SettingError("The transformer's --width must be a multiple of 4, for its heads.")

    @property
    def bars_short_strings(self) -> bool:
        """Without priors, nothing else keeps q off lengths that are too rare to learn from."""
        return self.paper or "priors" in self.ablated


def read_config(kind: str, stored: dict[str, Any]) -> Config:
    if kind == "loop":
        return LoopConfig(**stored)
    return replace(TransformerConfig(**stored), betas=tuple(stored["betas"]))


def build(lattice: Lattice, config: Config) -> WindowModel | Transformer:
    return (
        WindowModel(lattice, config)
        if isinstance(config, LoopConfig)
        else Transformer(lattice, config)
    )


def objective_for(model: WindowModel | Transformer, recipe: Recipe) -> Objective:
    return (
        WindowObjective(model)
        if isinstance(model, WindowModel)
        else TransformerObjective(model, recipe)
    )


def adapt(
    config: Config, trained_on: Lattice, lattice: Lattice, window: int | None = None
) -> Config:
    """The config under which the same weights serve `lattice`, or an error if they cannot."""
    if isinstance(config, LoopConfig):
        return replace(config, window=window or config.window)
    if window:
        raise SettingError("--window is for a loop network, and this run holds a transformer.")
    if not lattice.same_model(trained_on):
        raise SettingError(
            f"A transformer serves only the lattice that it was trained on, {trained_on.name}, and "
            f"not {lattice.name}. Train one there, or use --model loop, which serves any."
        )
    return config


def serves(config: Config, beta: float) -> bool:
    """Far from its training, a transformer's probability lies on strings that are never sampled."""
    if isinstance(config, LoopConfig):
        return True
    return min(config.betas) / BETA_MARGIN <= beta <= max(config.betas) * BETA_MARGIN


def plan(
    lattice: Lattice, wishes: Wishes, pilots: list[Pilot], parent: Config | None
) -> tuple[Config, Recipe]:
    """The model and its training. With a `parent` to start from, the network keeps its shape."""
    config, recipe = (_plan_loop if wishes.kind == "loop" else _plan_transformer)(
        lattice, wishes, pilots
    )
    if isinstance(parent, LoopConfig) and isinstance(config, LoopConfig):
        config = replace(parent, window=config.window)
    elif isinstance(parent, TransformerConfig) and isinstance(config, TransformerConfig):
        config = replace(
            parent, betas=config.betas, order_min=config.order_min, order_max=config.order_max
        )
    elif parent is not None:
        raise SettingError("--init needs a run of the same kind as --model. Leave --model out.")
    if parent is not None:
        recipe = replace(recipe, learning_rate=recipe.learning_rate * (1 if wishes.paper else 0.5))
    return config, recipe


def _plan_loop(lattice: Lattice, wishes: Wishes, pilots: list[Pilot]) -> tuple[Config, Recipe]:
    second_look = (
        wishes.look_ahead == 2 if wishes.look_ahead else lattice.sites <= SECOND_LOOK_SITES
    )
    roomy = wishes.minutes * 27 / len(lattice.bonds) >= 1.5
    floor = (4e-5 if second_look else 1e-4) / (3 if roomy else 1)
    floor = 1e-9 if lattice.sites <= 4 else floor  # there the network is nearly exact, and cheap
    window = wishes.window or max(_window(lattice, pilot, floor) for pilot in pilots)
    config = LoopConfig(
        window, wishes.width or 16, wishes.layers or (2 if roomy else 1), second_look
    )
    batch = min(max(25_000 // (window * len(lattice.bonds)), 8), 64)
    return config, Recipe(256 if lattice.sites <= 4 else batch, 2e-2, weight_decay=0.02)


def _window(lattice: Lattice, pilot: Pilot, floor: float) -> int:
    """The shortest window under which a perfect network would leave a variance below `floor`."""
    ahead = FeatureMaker(lattice, False)(
        pilot.pairing[:, : max(8, (1 << 22) // lattice.sites**2)]
    ).outlook
    survival = float(
        (ahead.signed_now / ahead.total_now).mean().clamp(0.7, 1.0)
    )  # of the sign, a step
    survival += 0.25 * (1 - survival)  # twists cancel in pairs, and some prefixes have few
    for window in range(8, 64):
        short = (pilot.order <= window).double()
        inside = float(short.mean())
        mean_inside = float((survival**pilot.order * short).sum() / short.sum().clamp(min=1))
        if (1 - inside) * (survival ** (2 * window) + inside * mean_inside**2) < floor:
            return window
    return 64


def _plan_transformer(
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


def start(
    model: WindowModel | Transformer, pilots: list[Pilot], weights: dict[str, Tensor] | None
) -> None:
    """Take over the `weights` of another run, or set what the samples tell without training."""
    if weights is not None:
        own = model.state_dict()
        for name, value in weights.items():  # tables of positions may differ in length
            own[name][: len(value)].copy_(value[: len(own[name])]) if value.dim() else own[
                name
            ].copy_(value)
    elif isinstance(model, Transformer) and model.priors is not None:
        growth = [
            float(pilot.order.mean()) / (pilot.beta * model.graph.total_coupling / 2)
            for pilot in pilots
        ]
        model.priors.log_growth.data.fill_(math.log(max(sum(growth) / len(growth), 0.5)))
