"""What a method is asked, and what it works with."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import torch

from ..estimators.interface import Options
from ..magnets.anisotropy import Direction
from ..magnets.lattice import Lattice
from ..magnets.observables import OF_PAIRS, OF_SPINS
from ..magnets.problem import Node, Problem
from ..magnets.unit_cell import UnitCell
from ..runtime.interruption import Interruption
from ..runtime.ranks import Ranks
from ..runtime.workers import machine_cores
from ..samplers.sample_file import SampleFile
from ..samplers.streams import Purpose, stream
from .checkpoint import Checkpoint

T = TypeVar("T")
WORTH_A_PROCESS = 2.0  # seconds of work


@dataclass(frozen=True)
class Task:
    """A magnet with all its temperatures and fields."""

    lattice: Lattice
    nodes: tuple[Node, ...]
    wanted: tuple[str, ...] = ()  # beside the energy
    until_lost: bool = False  # whether all that lies past a withheld result may be left out
    files: tuple[SampleFile, ...] = ()  # samples to use, in place of new ones
    crystal: UnitCell | None = None  # If it is of this infinite crystal, `lattice` gives the units.

    @property
    def problems(self) -> list[Problem]:
        return [Problem(self.lattice, *node) for node in self.nodes]

    @property
    def fields(self) -> int:
        """Return the number of different fields."""
        return len({field for _, field in self.nodes})

    @property
    def has_pairs(self) -> bool:
        return any(name in self.wanted for name in OF_PAIRS)

    @property
    def probed(self) -> bool:
        """Tell whether any result depends on the field's direction."""
        return any(x in self.wanted for x in OF_SPINS) or any(field for _, field in self.nodes)

    def along(self, direction: Direction) -> "Task":
        """Return the task of an anisotropic magnet, with its field in this direction."""
        assert self.lattice.anisotropy is not None
        anisotropy = replace(self.lattice.anisotropy, direction=direction)
        crystal = self.crystal
        if crystal is not None:
            crystal = replace(crystal, anisotropy=replace(crystal.anisotropy, direction=direction))
        return replace(self, lattice=replace(self.lattice, anisotropy=anisotropy), crystal=crystal)

    @cached_property
    def aligned(self) -> "Task":
        """Return the task in the spin axes that give its Hamiltonian the smallest sectors."""
        return replace(self, lattice=self.lattice.aligned(self.probed, self.has_pairs))


@dataclass(frozen=True)
class ChainPlan:
    """What the user said about the chains. None leaves the choice to us."""

    chains: int | None = None
    warm_up: int | None = None
    cutoff: int | None = None
    sampler: str | None = None


@dataclass(frozen=True)
class Context:
    """What all methods of one command share."""

    ranks: Ranks
    stop: Interruption
    checkpoint: Checkpoint
    options: Options = Options()
    plan: ChainPlan = ChainPlan()
    show: bool = False  # a progress bar
    with_exact: bool = False  # whether exact values stand beside the estimates of a small magnet
    processes: int | None = None  # the number that --processes asks for
    cores: int = 1  # the most processes, if --processes is not given
    method_options: tuple[object, ...] = ()  # Each method finds its own by their class.
    stage: str = ""  # its name in the checkpoint
    orientation: int = 0  # its number in a powder, which gives it streams of its own
    repeat: int = 0  # its number among the rounds of a crystal, likewise

    @property
    def seed(self) -> int:
        seed = self.checkpoint.seed
        if self.repeat:
            seed = stream(seed, Purpose.ROUND, self.repeat) >> 1
        return stream(seed, Purpose.POWDER, self.orientation) >> 1 if self.orientation else seed

    def options_of(self, kind: type[T]) -> T:
        """Return the options of one method, or their defaults."""
        return next((x for x in self.method_options if isinstance(x, kind)), kind())

    def with_options(self, options: object) -> "Context":
        return replace(self, method_options=(options, *self.method_options))

    def within(self, stage: str) -> "Context":
        """Return the context of a method that another one runs."""
        return replace(self, stage=f"{self.stage}/{stage}")

    @property
    def state(self) -> dict[str, Any]:
        """Return what this stage has kept, perhaps in a command that was stopped."""
        return self.checkpoint.stages.get(self.stage, {})

    def keep(self, state: dict[str, Any], save: bool = True) -> None:
        """Keep one state of plain values and tensors on the CPU. All ranks call this."""
        self.checkpoint.stages[self.stage] = state
        if save:
            self.checkpoint.save()

    def forget(self, stage: str) -> None:
        """Drop what a finished stage and those within it have kept."""
        stages = self.checkpoint.stages
        for name in [x for x in stages if x == stage or x.startswith(f"{stage}/")]:
            del stages[name]

    @contextmanager
    def shared_out(self, seconds: float, before: int = 0) -> Iterator[None]:
        """Run the block with a process on each core, if so much work keeps them all busy.

        A resumed run keeps the processes that it had `before`, if the machine has the cores.
        """
        count = max(1, int(min(self.cores, seconds / WORTH_A_PROCESS)))
        if self.ranks.device.type == "cpu" and before <= machine_cores():
            count = max(count, before)
        count = self.processes or count
        count = self.ranks.size if self.ranks.size > 1 else count
        with self.ranks.multiplied(count, self.stop), torch.inference_mode():
            yield
