"""The loop-wise estimator, as the measuring loop sees it."""

import math
from dataclasses import replace
from typing import Any

import torch

from ...analysis.bins import Bins
from ...analysis.tally import Tally
from ...analysis.weighted import Weighted
from ...magnets.problem import Problem
from ...samplers.batch import Batch
from ...samplers.sizes import launch_seconds, sweep_seconds
from ...samplers.tempering import ladder_for
from ...samplers.tilt import LEVEL, Tilt
from ...samplers.wiring import Wiring
from ..interface import Allowance, Choices, Estimator, Sampling, Setup
from ..plain import Plain, weight_diagnostics
from ..wilson.traces import Matrices
from ..wilson.tuning import tune as tune_traces
from .bridge import Bridge
from .cells import Cells
from .product import footprint, memory, multiply
from .tuning import tune

CLEAR_SIGN = 0.7  # above it there is less than a factor of 2 to win, which a sample costs more


class Loopwise(Estimator):
    name = "loopwise"
    regression = "ratio"
    launches = 150

    @classmethod
    def prepare(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        if not setup.problem.lattice.frustrated:
            return Plain.prepare(setup, allowance)
        if not setup.problem.lattice.has_tensors:
            return {"estimator": cls.name} | tune(setup, allowance)
        if setup.problem.field:
            note = "The loop-wise estimator takes no field on tensors, so plain sampling ran."
            return Plain.prepare(setup, allowance) | {"notes": [note]}
        choices = tune_traces(setup, allowance, (1.0,))
        return {"estimator": cls.name} | choices | tune(setup.with_choices(choices), allowance)

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup, choices)
        setup = self.setup
        problem = self.setup.problem
        self.tilt = Tilt(*choices["tilt"], *choices.get("triangle_tilt", ()))
        self.matrices = Matrices.of(problem, setup.columns, setup.device)
        self.wiring = Wiring(problem.lattice, setup.device)
        self.cells = Cells(self.wiring, problem.beta, choices["cell"], not problem.field)
        self.sampling = Sampling(setup.options.thin, strings=True, means=False, tilt=self.tilt)
        self.cost = choices["cost"]
        self.memory = memory(self.cells, problem) + 64 * setup.columns.count
        self.footprint = footprint(self.cells)
        self.bridge = None
        if self.tilt != LEVEL:
            self.bridge = Bridge(setup, self.tilt, choices["bridge_chains"])

    @classmethod
    def worth_a_trial(cls, problem: Problem, sign: float) -> bool:
        """Judge it by the sign's own variance in a field, where the energy has no controls."""
        if problem.lattice.has_tensors:
            return not problem.field and problem.lattice.rotated.is_weak
        return not problem.field or sign < CLEAR_SIGN

    @classmethod
    def least_seconds(cls, problem: Problem) -> float:
        """Return the seconds of the pilot, the bridge,
        and the weights of the calibration and one round.
        """
        launches = 24 + 2 * ladder_for(problem.lattice, problem.beta, problem.zeeman).least_sweeps
        seconds = launches * (launch_seconds(problem) + 48 * sweep_seconds(problem))
        return (seconds + 500 * 6 * sweep_seconds(problem)) * problem.lattice.frustrated

    def start(self, batch: Batch, cutoff: int, relaxation: float) -> None:
        if self.bridge:
            self.bridge.start(batch, cutoff, relaxation)

    def weigh(self, batch: Batch, cutoff: int) -> Weighted:
        effort = self.choices["effort"]
        columns = self.setup.columns
        samples, counts, _, _ = multiply(
            self.wiring,
            batch,
            self.cells,
            effort,
            self.tilt,
            columns,
            self.generator,
            self.matrices,
        )
        if self.bridge and self.bridge.sampler.sweeps:  # a trial never starts it
            self.bridge.keep_up(len(batch.order))
        assert samples.log_weight is not None
        return replace(samples, log_weight=samples.log_weight + self.tilt.log_weight(counts))

    def bins(self, tally: Tally) -> Bins:
        """Return the bins with the bridge's error, as a factor of all columns that ratios lose."""
        bins = tally.result()
        log_ratio, pulls = self.bridge.ratio() if self.bridge else (0.0, bins.count.new_zeros(1))
        scale = math.exp(float(tally.reference) + log_ratio)
        place = torch.arange(len(pulls)) % len(bins.count)
        pull = torch.zeros_like(bins.count).index_add_(0, place, pulls)[:, None]
        sums = {name: x + pull * x.sum(0) for name, x in bins.sums.items()}
        return replace(bins, sums=sums | {"squares": bins.sums["squares"]}).scaled(scale)

    def diagnostics(self, tally: Tally, cutoff: int) -> dict[str, Any]:
        return weight_diagnostics(tally)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"bridge": self.bridge and self.bridge.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if self.bridge:
            self.bridge.load_state_dict(state["bridge"])
