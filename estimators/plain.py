"""Plain reweighting by the sign."""

import torch

from ..analysis.weighted import Controls, Weighted
from ..samplers.batch import Batch
from .interface import Allowance, Choices, Estimator, Sampling, Setup


class Plain(Estimator):
    """Its only control is the sample less the mean over its sweep. A stored sample has none."""

    name, clock = "plain", "sampling"

    @classmethod
    def prepare(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        if setup.problem.lattice.frustrated:
            return {"estimator": cls.name}
        return plain_because(
            "This magnet is unfrustrated: its sign is exactly 1, and it needs no model."
        )

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup, choices)
        self.sampling = Sampling(setup.options.thin, pairing=setup.columns.needs_pairing)

    def weigh(self, batch: Batch, cutoff: int) -> Weighted:
        columns, means = self.setup.columns(batch), batch.sweep_means
        values = columns[:, :0] if means is None else columns[:, :3] - means
        return Weighted(columns, Controls(values, torch.zeros_like(batch.sign)), sweep_means=means)


def plain_because(note: str) -> Choices:
    """For an estimator that finds itself of no use."""
    return {"estimator": Plain.name, "notes": [note]}
