"""Plain reweighting by the sign."""

import math
from typing import Any

import torch

from ..analysis.bins import Bins
from ..analysis.reach import effective_samples
from ..analysis.tally import Tally
from ..analysis.weighted import Controls, Weighted
from ..samplers.batch import Batch
from .interface import Allowance, Choices, Estimator, Sampling, Setup
from .wilson.columns import WilsonColumns
from .wilson.tuning import FLOOR, tune


class Plain(Estimator):
    """Plain sampling.

    Its only control is the sample less the mean over its sweep. A stored sample has none, and
    nor has one with tensors, whose sign is a ratio of weights.
    """

    name = "plain"
    clock = "sampling"

    @classmethod
    def prepare(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        if setup.problem.lattice.has_tensors:
            return {"estimator": cls.name} | tune(setup, allowance, (1.0, FLOOR))
        if setup.problem.lattice.frustrated:
            return {"estimator": cls.name}
        return plain_because(
            "This magnet is unfrustrated: its sign is exactly 1, and it needs no model."
        )

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup, choices)
        self.sampling = Sampling(setup.options.thin, pairing=setup.columns.needs_pairing)
        self.wilson: WilsonColumns | None = None
        if setup.problem.lattice.has_tensors:
            self.wilson = WilsonColumns(self.setup, self.generator)
            self.sampling = Sampling(setup.options.thin, strings=True, means=False)
            self.cost = self.wilson.seconds
            self.memory = self.wilson.memory
            self.watch = self.wilson.phase

    def weigh(self, batch: Batch, cutoff: int) -> Weighted:
        if self.wilson:
            return self.wilson(batch)
        columns = self.setup.columns(batch)
        means = batch.sweep_means
        values = columns[:, :0] if means is None else columns[:, :3] - means
        return Weighted(columns, Controls(values, torch.zeros_like(batch.sign)), sweep_means=means)

    def bins(self, tally: Tally) -> Bins:
        bins = tally.result()
        return bins.scaled(math.exp(float(tally.reference))) if self.wilson else bins

    def diagnostics(self, tally: Tally, cutoff: int) -> dict[str, Any]:
        return weight_diagnostics(tally) if self.wilson else {}


def weight_diagnostics(tally: Tally) -> dict[str, Any]:
    tail = tally.tail.summary()
    return {
        "effective_samples": effective_samples(tally.bins),
        "weight_tail": tail["pareto_k"],
        "weight_share": tail["largest_share"],
    }


def plain_because(note: str) -> Choices:
    """Return plain sampling, in place of an estimator that finds itself of no use."""
    return {"estimator": Plain.name, "notes": [note]}
