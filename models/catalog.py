"""The kinds of model, behind one set of functions."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..errors import SettingError
from ..magnets.anisotropy import IDENTITY
from ..magnets.lattice import Lattice
from ..magnets.problem import Problem
from .config import Config, LoopConfig, Recipe, TransformerConfig
from .interface import Objective
from .loop.objective import WindowObjective
from .loop.plan import plan_loop
from .loop.window import WindowModel
from .transformer.model import Transformer
from .transformer.objective import TransformerObjective
from .transformer.plan import plan_transformer
from .transformer.traces import MOST_SITES
from .wishes import Pilot, Wishes

BETA_MARGIN = 1.1  # how far outside its range of beta a transformer is still used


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
    """Return the config under which the same weights serve `lattice`,
    or an error if they cannot.
    """
    if isinstance(config, LoopConfig):
        return replace(config, window=window or config.window)
    if window:
        raise SettingError("--window is for a loop network, and this run holds a transformer.")
    if not lattice.undirected.same_model(trained_on.undirected):
        raise SettingError(
            f"A transformer serves only the lattice that it was trained on, {trained_on.name}, and "
            f"not {lattice.name}. Train one there, or use --model loop, which serves any."
        )
    return config


def serves(config: Config, beta: float) -> bool:
    """Tell whether the network suits.

    Far from its training, its mass lies on strings never sampled.
    """
    if isinstance(config, LoopConfig):
        return True
    return min(config.betas) / BETA_MARGIN <= beta <= max(config.betas) * BETA_MARGIN


def plan(
    lattice: Lattice, wishes: Wishes, pilots: list[Pilot], parent: Config | None
) -> tuple[Config, Recipe]:
    """Return the model and its training.

    With a `parent` to start from, the network keeps its shape.
    """
    config, recipe = (plan_loop if wishes.kind == "loop" else plan_transformer)(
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


def start(
    model: WindowModel | Transformer, pilots: list[Pilot], weights: dict[str, Tensor] | None
) -> None:
    """Take over the `weights` of another run, or set what the samples tell without training."""
    if weights is not None:
        expected = model.state_dict()
        for name, value in weights.items():  # tables of positions may differ in length
            expected[name][: len(value)].copy_(
                value[: len(expected[name])]
            ) if value.dim() else expected[name].copy_(value)
    elif isinstance(model, Transformer) and model.priors is not None:
        growth = [
            float(pilot.order.mean()) / (pilot.beta * model.graph.total_coupling / 2)
            for pilot in pilots
        ]
        model.priors.log_growth.data.fill_(math.log(max(sum(growth) / len(growth), 0.5)))


def _objection(problem: Problem, kind: str | None) -> str:
    lattice = problem.lattice
    if lattice.spins or problem.field:
        return "The networks take only spin 1/2 with no field."
    if not lattice.anisotropy:
        return ""
    is_xyz = lattice.has_tensors and not (lattice.tensors * (1 - IDENTITY)).any()
    if not is_xyz or lattice.sites > MOST_SITES or kind is None:
        return (
            "Of anisotropic magnets, only the transformer takes any: those with XXZ or XYZ "
            f"exchange, on up to {MOST_SITES} sites."
        )
    return (
        ""
        if kind == "transformer"
        else "The loop network takes no tensors. --model transformer does."
    )


def takes(problem: Problem, kind: str) -> bool:
    return not _objection(problem, kind)


def check_takes(problems: Iterable[Problem], kind: str | None) -> None:
    """Refuse strings that the network cannot take. With no `kind`, they must suit every network."""
    for problem in problems:
        problem.lattice.check_for_chains()
        if objection := _objection(problem, kind):
            raise SettingError(
                f"{objection} Estimate with --estimator auto or loopwise, which need no training."
            )
