"""Control variates: quantities of each sample whose mean is exactly zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ncv_torch.estimators.columns import Columns
from ncv_torch.samplers.batch import Batch
from ncv_torch.topology.pairing import rotate

PAIRS_A_SAMPLE = 8  # each costs one more evaluation of the model


class Model(Protocol):
    """What every model offers the estimators, eager or exported."""

    cost: int  # rough work for one string, about 100 to a microsecond of a CPU core
    improves_pairs: bool  # whether it also has `pair_values`

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        """Values [S, G] and a log scale [S]. Values times exp(scale) have mean zero.

        `spins` asks for a control of the susceptibility too, if the model has one.
        """

    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        """Values [count, S] with the mean <s S_i.S_j>, for pairs [count, 2, S] of sites."""

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """The share [2] of the controls' even and odd parts on strings past `longest`."""


@dataclass(frozen=True)
class Controls:
    values: Tensor  # [S, G]
    log_scale: Tensor  # [S]
    pairs: Tensor | None = None  # [S, P], one control for each orbit of site pairs

    def centred(self, centre: Tensor) -> Tensor:
        """The controls over exp(centre), which brings them near 1 (the paper's section II A)."""
        return self.values * (self.log_scale - centre).clamp(max=200).exp()[:, None]


ControlVariate = Callable[[Batch, Tensor], Controls]  # of a batch and its columns


def sweep_average(batch: Batch, columns: Tensor) -> Controls:
    """With no model: the sample less the mean over its sweep. A stored sample has no control."""
    means = batch.sweep_means
    values = columns[:, :0] if means is None else columns[:, :3] - means
    return Controls(values, torch.zeros_like(batch.sign))


def pair_evaluations(model: Model, columns: Columns) -> int:
    """How many pairs of sites each sample measures with the model."""
    return min(columns.orbits, PAIRS_A_SAMPLE) if model.improves_pairs else 0


@dataclass(frozen=True)
class ModelControls:
    """A model's controls, averaged over evenly spaced rotations of each string."""

    model: Model
    columns: Columns
    beta: float
    cutoff: int
    rotations: int
    generator: torch.Generator

    @torch.no_grad()
    def __call__(self, batch: Batch, columns: Tensor) -> Controls:
        assert batch.strings is not None
        by_length = batch.order.argsort()  # so that a model's chunks hold little padding
        strings, sign, back = batch.strings[by_length], batch.sign[by_length], by_length.argsort()
        turns = [strings] + [
            rotate(strings, torch.full_like(sign, turn / self.rotations))
            for turn in range(1, self.rotations)
        ]
        with torch.jit.optimized_execution(False):  # profiling costs seconds, and gains nothing
            results = [
                self.model.controls(turn, sign, self.beta, self.cutoff, self.columns.needs_pairing)
                for turn in turns
            ]
            count = pair_evaluations(self.model, self.columns)
            pairs = self._pairs(batch, columns, count) if count else None
        values, scales = (torch.stack(part) for part in zip(*results, strict=True))
        scale = scales.amax(0)
        return Controls(
            (values * (scales - scale).exp()[..., None]).mean(0)[back], scale[back], pairs
        )

    def _pairs(self, batch: Batch, columns: Tensor, count: int) -> Tensor:
        """Each sample measures one random pair from each of `count` orbits."""
        assert batch.strings is not None
        orbits, device = self.columns.orbits, columns.device
        uniform = torch.rand(
            count + 1, len(columns), generator=self.generator, device=device, dtype=torch.float64
        )
        chosen = (
            (uniform[0] * orbits).long() + torch.arange(count, device=device)[:, None]
        ) % orbits
        pairs = self.columns.draw_pairs(chosen, uniform[1:])
        values = self.model.pair_values(batch.strings, batch.sign, pairs)
        raw = columns[:, self.columns.scalars :]
        return raw - torch.zeros_like(raw).scatter_(1, chosen.T, values.T * (orbits / count))
