"""The RSSE sampler with an estimator, as `Chains`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import limits
from ...analysis.bins import Bins
from ...analysis.tally import Tally
from ...analysis.weighted import Weighted
from ...estimators.interface import Allowance, Choices, Options, Setup
from ...estimators.registry import ESTIMATORS, choose, make_estimator
from ...magnets.problem import Problem
from ...samplers.batch import Batch, join_batches
from ...samplers.rsse import Sampler
from ...samplers.sizes import check_size, sweep_seconds
from ...samplers.streams import Purpose
from ...samplers.tempering import ladder_for
from ...samplers.topology.graph import CHANNELS
from ...samplers.warm_up import WarmUp, warm_up
from ..context import ChainPlan
from . import rsse_plan
from .chains import Chains
from .weigher import Weigher

# This is the share of the time that is left at the start, after which the calibration takes no more
# samples.
CALIBRATION_SHARE = 0.4


class RsseChains(Chains):
    name = "rsse"

    @classmethod
    def check(cls, problem: Problem, options: Options, plan: ChainPlan) -> None:
        check_size(problem.lattice, problem.beta, plan.chains or 1)
        ladder_for(problem.lattice, problem.beta, problem.zeeman)  # which checks its limit

    @classmethod
    def least_seconds(cls, problem: Problem, options: Options) -> float:
        estimator = ESTIMATORS["loopwise" if options.estimator == "auto" else options.estimator]
        return rsse_plan.least_seconds(problem) + estimator.least_seconds(problem)

    @classmethod
    def sweep_seconds(cls, problem: Problem) -> float:
        return sweep_seconds(problem)

    @classmethod
    def choose(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        return choose(setup, allowance)

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup.with_choices(choices), choices)
        self.estimator = estimator = make_estimator(setup, choices)
        self.weigher = Weigher(estimator, self.timed)
        self.clock = estimator.clock
        self.training_seconds = estimator.training_seconds
        self.channels = torch.zeros(2, 3, dtype=torch.long, device=setup.device)
        self.reached_cutoff = torch.zeros((), dtype=torch.bool, device=setup.device)
        self.sampler: Sampler

    @property
    def seconds_a_sample(self) -> float:
        return self.estimator.seconds_a_sample

    def count_for(self, allowance: Allowance) -> int:
        return rsse_plan.chains_within(self.estimator, allowance)

    def create(self, count: int) -> None:
        self.sampler = self.setup.sampler(count, Purpose.TEST, self.estimator.sampling.tilt)

    def start(
        self, count: int, tally: Tally, plan: ChainPlan, allowance: Allowance, most: float
    ) -> WarmUp:
        """The coefficients are fitted on extra chains, which are then dropped."""
        samples = allowance.expected(self.seconds_a_sample)
        hurried = rsse_plan.is_hurried(self.estimator, allowance)
        extra, rounds = rsse_plan.calibration_size(
            self.setup.columns.count, count, samples, hurried
        )
        with self.timed():
            self.create(count + extra)
            if plan.cutoff and plan.cutoff > self.sampler.cutoff:
                slots = self.sampler.chains * self.sampler.rungs * plan.cutoff
                limits.check("Chains times slots", slots, limits.SLOTS, "Use fewer --chains.")
                self.sampler.grow(plan.cutoff)
            warmed = warm_up(
                self.sampler, most, plan.warm_up, hurried=hurried, watch=self.estimator.watch
            )
            apart = self.sampler.detach(extra, self.setup.stream(Purpose.COEFFICIENTS))
        batches = self._draws(apart, rounds, allowance)
        first = next(batches)
        with self.timed(self.clock):
            self.estimator.start(first, apart.cutoff, warmed.relaxation)
        batches = itertools.chain([first], batches)
        self.weigher.calibrate(tally, batches, apart, apart.cutoff, samples, hurried)
        return warmed

    def _draws(self, apart: Sampler, rounds: int, allowance: Allowance) -> Iterator[Batch]:
        """Yield about as many samples at a time as a round has,
        to share its launches and its memory.
        """
        parts = -(-rounds // max(self.sampler.chains // apart.chains, 1))
        for part in range(parts):
            if part and allowance.spent(CALIBRATION_SHARE):
                break
            with self.timed():
                draws = range(part, rounds, parts)
                batch = join_batches([self.estimator.sampling.draw(apart) for _ in draws])
            yield batch
        self.sampler.sweeps += apart.sweeps

    def sweep(self) -> None:
        self.sampler.sweep()

    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor] | None:
        with self.timed():
            batch = self.estimator.sampling.look(self.sampler).part(0, count)
        if (samples := self.weigher.weigh(batch, self.sampler.cutoff, overdue)) is None:
            return None
        self.channels += self.sampler.channel_counts()
        self.reached_cutoff |= self.sampler.reached_cutoff()
        return replace(samples, sign=batch.sign), batch.order

    def bins(self, tally: Tally) -> Bins:
        return self.estimator.bins(tally)

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        sampler = self.sampler
        (proposed, accepted) = self.channels.double().cpu()
        shares = proposed / proposed.sum()
        rates = accepted / proposed.clamp(min=1)
        seen = {
            "sweeps": sampler.sweeps,
            "cutoff": sampler.cutoff,
            "reached_cutoff": bool(self.reached_cutoff),
            "proposed": dict(zip(CHANNELS, shares.tolist(), strict=True)),
            "acceptance": dict(zip(CHANNELS, rates.tolist(), strict=True)),
        }
        if sampler.rungs > 1:
            seen["exchange_rates"] = sampler.exchange_rates()
        return seen | self.estimator.diagnostics(tally, sampler.cutoff)

    def state_dict(self) -> dict[str, Any]:
        return self.estimator.state_dict() | {
            "sampler": self.sampler.state_dict(),
            "channels": self.channels.cpu(),
            "reached_cutoff": self.reached_cutoff.cpu(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.create(1)
        self.sampler.load_state_dict(state["sampler"])
        self.estimator.load_state_dict(state)
        counts = state if "channels" in state else state["tensors"]["job"]  # as in formats 1 and 2
        self.channels.copy_(counts["channels"])
        self.reached_cutoff.copy_(counts["reached_cutoff"])
