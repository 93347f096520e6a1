"""What the measuring loop knows of an estimator."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..analysis.bins import Bins
from ..analysis.tally import Tally
from ..analysis.weighted import Weighted
from ..magnets.problem import Problem
from ..runtime.device import GPU_SPEED
from ..samplers.batch import Batch
from ..samplers.rsse import Sampler
from ..samplers.sizes import affordable, most_chains, sweep_bytes, sweep_seconds
from ..samplers.streams import Purpose, make_generator, restore, stream
from ..samplers.tilt import LEVEL, Tilt
from ..storage.run_folder import Run
from .columns import Columns

Choices = dict[str, Any]  # plain JSON: the "estimator" to use, its "notes", and what it tuned
SLICE_BYTES = 1 << 32  # that one call of `weigh` may hold, by the estimator's own rough figure


@dataclass(frozen=True)
class Options:
    """What the user said about estimating. None leaves the choice to us."""

    run: Run | None = None
    window: int | None = None
    rotations: int = 1
    fit: str = "joint"
    thin: int = 1
    tilt: Tilt | None = None
    cell: float | None = None
    effort: float | None = None
    estimator: str = "plain"


@dataclass(frozen=True)
class Setup:
    """One rank's share of one problem."""

    problem: Problem
    columns: Columns
    options: Options
    seed: int
    rank: int
    device: torch.device
    most_pilots: int = 4096  # chains; fewer once the device has run out of memory

    def with_choices(self, choices: Choices) -> "Setup":
        """Return the plan with these choices, whose shift and floor say how the chains
        take tensors.
        """
        lattice = self.problem.lattice
        for_tensors = {k: choices[k] for k in ("shift", "floor") if k in choices}
        if not (for_tensors and lattice.anisotropy):
            return self
        lattice = replace(lattice, anisotropy=replace(lattice.anisotropy, **for_tensors))
        return replace(self, problem=replace(self.problem, lattice=lattice))

    def stream(self, purpose: Purpose) -> int:
        return stream(self.seed, purpose, self.rank, self.problem.beta, self.problem.field)

    def chains(self, wanted: Callable[[float], float], samples: float, footprint: float) -> int:
        """Return how many of the `wanted` chains fit.

        On a CPU, more of them take hardly more memory.
        """
        size = max(1.25 * sweep_bytes(self.problem), footprint) + 50 * self.columns.count
        return int(affordable(wanted, samples, size if self.device.type == "cpu" else 0))

    def pilots(self, wanted: float, memory: float = 0) -> int:
        """Return how many pilot chains the limits allow. Weighing one takes `memory` bytes."""
        room = min(most_chains(self.problem), SLICE_BYTES / max(memory, 1))
        return max(1, int(min(wanted, self.most_pilots, room)))

    def sampler(self, chains: int, purpose: Purpose, tilt: Tilt = LEVEL) -> Sampler:
        """Make new chains, which have yet to warm up."""
        problem = self.problem
        return Sampler(
            problem.lattice,
            problem.beta,
            chains,
            self.stream(purpose),
            self.device,
            zeeman=problem.zeeman,
            tilt=tilt,
        )


@dataclass(frozen=True)
class Allowance:
    """How large the run will be. The pilot chains take a small part of it."""

    samples: float
    seconds: float
    target: str | None = None  # the observable whose error ends the run
    begun: float = field(default_factory=time.monotonic)

    def spent(self, share: float) -> bool:
        """Tell whether this share of the seconds has gone."""
        return time.monotonic() > self.begun + share * self.seconds

    def expected(self, seconds_a_sample: float) -> float:
        """Return the number of samples that the allowance buys at this cost."""
        return max(min(self.samples, self.seconds / seconds_a_sample), 1)


@dataclass(frozen=True)
class Sampling:
    """How the chains should sample."""

    sweeps: int  # between samples
    strings: bool = False
    pairing: bool = False
    means: bool = True  # over the steps of a sweep
    tilt: Tilt = LEVEL

    def draw(self, sampler: Sampler) -> Batch:
        sampler.sweep(self.sweeps)
        return self.look(sampler)

    def look(self, sampler: Sampler) -> Batch:
        return sampler.batch(self.strings, self.pairing, self.means)


class Estimator(ABC):
    """A subclass gives its `name`, its `sampling` and `weigh`. The rest has defaults."""

    name: ClassVar[str]
    sampling: Sampling
    clock = "model"  # the entry of a result's `seconds` that `weigh` counts toward
    regression = "joint"  # the method by which its controls get their coefficients
    cost = 0.0  # rough seconds of a CPU core for `weigh`, a sample
    launches = 100  # the fixed cost of a round, in warm-ups of one chain
    memory = 0  # bytes that `weigh` holds for a sample
    footprint = 0  # the same on a CPU, where it works in smaller pieces
    training_seconds: float | None = None
    watch: Callable[[Batch], Tensor] | None = None  # a slow quantity, for the warm-up

    @classmethod
    def prepare(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        """Tune on pilot chains, which are then dropped. Stored samples have no `allowance`."""
        return {"estimator": cls.name}

    @classmethod
    def worth_a_trial(cls, problem: Problem, sign: float) -> bool:
        """Tell whether it may beat plain sampling where that finds about this mean sign."""
        return True

    def __init__(self, setup: Setup, choices: Choices) -> None:
        self.setup = setup.with_choices(choices)
        self.choices = choices
        self.generator = make_generator(setup.stream(Purpose.EVALUATION), setup.device)

    @classmethod
    def least_seconds(cls, problem: Problem) -> float:
        """Return roughly the seconds that it adds to the shortest run of plain sampling on
        a CPU core.
        """
        return 0.0

    def start(self, batch: Batch, cutoff: int, relaxation: float) -> None:  # noqa: B027
        """Begin on warm chains. `batch` comes from those that will be dropped."""

    @abstractmethod
    def weigh(self, batch: Batch, cutoff: int) -> Weighted:
        """Return the columns and controls of samples whose strings have at most `cutoff`
        operators.
        """

    def bins(self, tally: Tally) -> Bins:
        """Return the sums so far, scaled so that the first column's mean is <s>."""
        return tally.result()

    def diagnostics(self, tally: Tally, cutoff: int) -> dict[str, Any]:
        return {}

    @property
    def seconds_a_sample(self) -> float:
        """Return a rough cost that does not depend on the machine,
        so that a seed gives one result.
        """
        problem = self.setup.problem
        columns = self.setup.columns
        seconds = sweep_seconds(problem) * self.sampling.sweeps
        seconds += 2e-9 * problem.lattice.sites**2 * bool(columns.orbits)
        seconds += self.cost
        return seconds if self.setup.device.type == "cpu" else seconds / GPU_SPEED

    def state_dict(self) -> dict[str, Any]:
        return {"random": self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        restore(self.generator, state["random"])
