"""A sampler, as the measuring loop sees it: sweep, measure, save and restore."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..analysis.bins import Bins
from ..analysis.layout import Names
from ..analysis.tally import Tally
from ..analysis.weighted import Weighted, join
from ..estimators.interface import Allowance, Choices, Options, Setup
from ..lattices.problem import Problem
from ..runtime.stopwatch import Stopwatch
from ..samplers.warm_up import MOST_SWEEPS, WarmUp, least_sweeps, relaxation_time

FIT_SAMPLES = 512  # for the coefficients of a few controls


@dataclass(frozen=True)
class ChainPlan:
    """What the user said about the chains. None leaves the choice to us."""

    chains: int | None = None
    warm_up: int | None = None
    cutoff: int | None = None
    sampler: str | None = None


class Chains(ABC):
    """Independent Markov chains of one problem. All but the abstract methods have defaults."""

    name: ClassVar[str]
    clock = "sampling"  # the entry of a result's `seconds` that measuring counts toward
    training_seconds: float | None = None

    @classmethod
    def check(cls, problem: Problem, options: Options, plan: ChainPlan) -> None:
        """Raise a `UserError` if it cannot take the problem."""
        return

    @classmethod
    def preferred(cls, problem: Problem, options: Options, plan: ChainPlan) -> bool:
        """Whether it should run when the user names no sampler."""
        return False

    @classmethod
    def least_seconds(cls, problem: Problem, options: Options) -> float:
        """Of the shortest sound run on a CPU core, roughly."""
        return 0.0

    @classmethod
    def choose(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        """What all ranks must share. The first one finds it, perhaps on pilot chains."""
        return {"estimator": "plain"}

    def __init__(self, setup: Setup, choices: Choices) -> None:
        self.setup, self.choices, self.timed = setup, choices, Stopwatch(setup.device)
        self.names: Names = setup.columns.names  # of the columns that `measure` gives

    @abstractmethod
    def create(self, count: int) -> None:
        """So many new chains, which have yet to warm up."""

    @abstractmethod
    def sweep(self) -> None:
        """Update every chain."""

    @abstractmethod
    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor] | None:
        """The columns of the first `count` chains, and their orders. None may follow `overdue`."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that later sweeps depend on, with its tensors on the CPU."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from that, in place of `create`, on any device."""

    @property
    def seconds_a_sample(self) -> float:
        """A rough figure that does not depend on the machine, so that a seed gives one result."""
        return 1e-5

    def count_for(self, allowance: Allowance) -> int:
        return int(min(256, max(allowance.samples, 1)))

    def start(
        self, count: int, tally: Tally, plan: ChainPlan, allowance: Allowance, most: float
    ) -> WarmUp:
        """Warm up for the `most` samples that may come, and fit the tally's coefficients."""
        with self.timed():
            self.create(count)
            history: list[Weighted] = []
            needed, relaxation, last = math.inf, 0.0, plan.warm_up
            look = max(least_sweeps(count, True), 2 * FIT_SAMPLES // count)
            while len(history) < (min(needed, MOST_SWEEPS) if last is None else max(last, 2)):
                self.sweep()
                found = self.measure(count, lambda: False)
                assert found is not None
                history.append(found[0])
                if len(history) in (look, last):
                    late = torch.stack([x.columns for x in history[len(history) // 2 :]]).cpu()
                    relaxation = max(map(relaxation_time, late.unbind(2)[: len(self.names)]))
                    # The later half must be in equilibrium, since the fit takes it.
                    needed = (
                        2
                        * relaxation
                        * math.log(30 * count**0.5 * self.setup.problem.lattice.sites)
                    )
                    look = max(look + 1, min(math.ceil(needed), 2 * look))
            pilot = join(history[len(history) // 2 :])
            tally.calibrate(pilot, "joint")
            gap = math.ceil(5 * relaxation)  # which keeps the fit's samples apart from the run's
            for _ in range(gap):
                self.sweep()
        return WarmUp(len(history) + gap, relaxation, len(history) >= needed)

    def bins(self, tally: Tally) -> Bins:
        """The sums so far, scaled so that the first column's mean is <s>."""
        return tally.result()

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        """Plain JSON. With "sweeps" it counts those of single chains itself."""
        return {}
