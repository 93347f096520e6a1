"""A sampler, as the measuring loop sees it: sweep, measure, save and restore."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...analysis.bins import Bins
from ...analysis.layout import Names
from ...analysis.tally import Tally
from ...analysis.weighted import Controls, Weighted, join
from ...estimators.interface import Allowance, Choices, Options, Setup
from ...magnets.problem import Problem
from ...runtime.stopwatch import Stopwatch
from ...samplers.warm_up import (
    ERROR_OVER_BIAS,
    MOST_SWEEPS,
    WarmUp,
    relaxation_time,
    remembers_start,
)
from ..context import ChainPlan

CALIBRATION_SAMPLES = 512  # for the coefficients of a few controls
GAP = 5  # relaxation times between the calibration's samples and the run's


class Chains(ABC):
    """Independent Markov chains of one problem. All but the abstract methods have defaults."""

    name: ClassVar[str]
    clock = "sampling"  # the entry of a result's `seconds` that measuring counts toward
    training_seconds: float | None = None
    least_sweeps = 40  # of the default warm-up, whose measurements cannot see a barrier
    hidden_relaxation = 0.0  # a relaxation time in sweeps that is known, but that noise would hide
    # Whether domains may outlast a warm-up. It then goes on until the chains have forgotten their
    # start, and the result is withheld if they never do.
    may_stick = False

    @classmethod
    def check(cls, problem: Problem, options: Options, plan: ChainPlan) -> None:
        """Raise a `UserError` if it cannot take the problem."""
        return

    @classmethod
    def preferred(cls, problem: Problem, options: Options, plan: ChainPlan) -> bool:
        """Tell whether it should run when the user names no sampler."""
        return False

    @classmethod
    def least_seconds(cls, problem: Problem, options: Options) -> float:
        """Return the rough seconds of the shortest sound run on a CPU core."""
        return 0.0

    @classmethod
    def sweep_seconds(cls, problem: Problem) -> float:
        """Return the rough seconds of one chain's sweep.

        No clock enters, so that a seed gives one result.
        """
        return 1e-5

    @classmethod
    def choose(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        """Choose what all ranks must share. The first one finds it, perhaps on pilot chains."""
        return {"estimator": "plain"}

    def __init__(self, setup: Setup, choices: Choices) -> None:
        self.setup = setup
        self.choices = choices
        self.timed = Stopwatch(setup.device)
        self.names: Names = setup.columns.names  # of the columns that `measure` gives

    @abstractmethod
    def create(self, count: int) -> None:
        """Make so many new chains, which have yet to warm up."""

    @abstractmethod
    def sweep(self) -> None:
        """Update every chain."""

    @abstractmethod
    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor] | None:
        """Return the columns of the first `count` chains, and their orders.

        None may follow `overdue`.
        """

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return all that later sweeps depend on, with its tensors on the CPU."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from that, in place of `create`, on any device."""

    @property
    def seconds_a_sample(self) -> float:
        return self.sweep_seconds(self.setup.problem) * self.setup.options.thin

    def count_for(self, allowance: Allowance) -> int:
        return int(min(256, max(allowance.samples, 1)))

    def start(
        self, count: int, tally: Tally, plan: ChainPlan, allowance: Allowance, most: float
    ) -> WarmUp:
        """Warm up for the `most` samples that may come, and fit the tally's coefficients."""
        with self.timed():
            self.create(count)
        to_calibrate = min(CALIBRATION_SAMPLES, allowance.expected(self.seconds_a_sample) / 20)
        history, warmed = self._warm_up(count, int(2 * to_calibrate / count), plan.warm_up)
        pilot = join(history[len(history) // 2 :])
        tally.calibrate(pilot, "joint")
        if (rare := self.rare_sample(pilot.columns.mean(0))) is not None:
            no_controls = Controls(0 * pilot.controls.values[:1], pilot.controls.log_scale[:1])
            tally.probe(Weighted(rare[None], no_controls), torch.ones_like(rare[:1]))
        # This keeps the calibration's samples apart from the run's.
        gap = 0 if warmed.is_stuck else min(math.ceil(GAP * warmed.relaxation), MOST_SWEEPS)
        with self.timed():
            for _ in range(gap):
                self.sweep()
        return replace(warmed, sweeps=warmed.sweeps + gap)

    def _warm_up(self, count: int, wanted: int, fixed: int | None) -> tuple[list[Weighted], WarmUp]:
        """Sweep until the later half is in equilibrium, by the slowest of the columns."""
        history: list[Weighted] = []
        needed = math.inf
        relaxation = 0.0
        look = min(max(self.least_sweeps, wanted), MOST_SWEEPS)
        while len(history) < (min(needed, MOST_SWEEPS) if fixed is None else max(fixed, 4)):
            with self.timed():
                self.sweep()
            found = self.measure(count, lambda: False)
            assert found is not None
            history.append(found[0])
            if len(history) in (look, fixed):
                series = torch.stack([x.columns[:, : len(self.names)] for x in history])
                columns = series.cpu().unbind(2)
                relaxation = max(relaxation_time(x[len(x) // 2 :]) for x in columns)
                # The start is some root of the size away.
                distance = math.sqrt(count * (1 + float(found[1].mean())))
                needed = 2 * relaxation * math.log(ERROR_OVER_BIAS * distance)
                relaxation = max(relaxation, self.hidden_relaxation)
                if self.may_stick:
                    needed = max(needed, self.least_sweeps)
                    if any(map(remembers_start, columns[: self.setup.columns.scalars])):
                        needed = max(needed, 2 * len(history))
                look = min(max(look + 1, min(math.ceil(needed), 2 * look)), MOST_SWEEPS)
        is_complete = len(history) >= needed
        is_stuck = self.may_stick and fixed is None and not is_complete
        return history, WarmUp(len(history), relaxation, is_complete, is_stuck)

    def rare_sample(self, usual: Tensor) -> Tensor | None:
        """Return the columns [Q] of a sample that a run may never meet.

        The errors allow for a few.
        """
        return None

    def bins(self, tally: Tally) -> Bins:
        """Return the sums so far, scaled so that the first column's mean is <s>."""
        return tally.result()

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        """Return the diagnostics as plain JSON.

        With "sweeps" it counts those of single chains itself.
        """
        return {}
