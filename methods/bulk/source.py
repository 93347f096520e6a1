"""What the loop of rounds knows of a source."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

from ...magnets.anisotropy import Array
from ...magnets.unit_cell import Periods, UnitCell
from ...reports.report import Result
from ..budget import Budget
from ..context import Context, Task
from ..interface import Method
from ..orientations import DEGREES, orientations
from ..powder import PowderOptions
from ..surroundings import dressed
from .findings import Finding
from .grid import Grid
from .joining import Joining
from .options import BulkOptions, Step

# One torus of a powder need not be known better than the crystal will be.
POWDER = PowderOptions(converged=1e-3, finest=17)
SELF_CONSISTENT_RUNS = 4  # that a mean field takes in an applied one, roughly
OBLIQUE = (0.6, 0.0, 0.8)  # a direction with no symmetry, by which the work of a powder is counted


class Offer(NamedTuple):
    """The round that a source would do next."""

    step: Step
    work: float  # counted, in the rough seconds of `Method`. No clock enters it
    serves: Array  # [nodes], the `Joining.looseness` of the nodes that it may improve


class Done(NamedTuple):
    """A round that a source has completed."""

    step: Step
    work: float
    findings: list[Finding]


class Source(ABC):
    """One way to learn about a connected piece of a crystal, in rounds of growing cost.

    The `task` has the piece, and all nodes of the `grid`. What a source offers must depend only on
    them and on the findings so far, so that the same number of rounds repeats a run.
    """

    name: ClassVar[str]
    is_named: ClassVar[bool] = False  # whether --method takes its name
    is_prompt: ClassVar[bool] = True  # whether a short first round goes before all later ones
    priority: ClassVar[float] = 1.0  # how much a unit of its work is worth, beside the others'
    precision: ClassVar[float] = 1e-3  # the relative error at which a piece that has it is done

    def __init__(self, context: Context, task: Task, grid: Grid, budget: Budget) -> None:
        assert task.crystal is not None
        self.context = context.with_options(POWDER)
        self.task = task
        self.crystal: UnitCell = task.crystal
        self.grid = grid
        self.budget = budget
        self.options = context.options_of(BulkOptions)
        self.done: list[Done] = []
        self.notes: list[str] = []  # for the user, such as why it stands aside

    @abstractmethod
    def applies(self) -> bool:
        """Tell whether it serves this piece. One that --method names raises its reason instead."""

    @abstractmethod
    def offer(self, known: Joining) -> Offer | None:
        """Return its next round, or None if it has none that could help."""

    @abstractmethod
    def run(self, step: Step, context: Context) -> list[Finding]:
        """Do one round, with no limit of time. A signal or the clock sets `stop.cut_short`."""

    @property
    def is_owed(self) -> bool:
        """Tell whether the user has asked for a round that is still to come,
        however precise all is.
        """
        return False

    def essential(self) -> list[Step]:
        """Return the steps that its present findings rest on."""
        return [x.step for x in self.done]

    @property
    def spent(self) -> float:
        return sum(x.work for x in self.done)

    def on_torus(self, periods: Periods) -> Task:
        lattice = self.crystal.torus(periods, self.crystal.name, notices=False)
        return replace(self.task, lattice=lattice, crystal=None)

    def solve(
        self,
        kind: Callable[[Context], Method],
        context: Context,
        task: Task,
        samples: int | None = None,
    ) -> Sequence[Result]:
        """Run a method, with the powder and the mean field of the crystal."""
        return dressed(kind, context.with_options(POWDER)).run(task, Budget(samples))

    def repeats(self, task: Task) -> float:
        """Count roughly how many runs of a method one of `solve` takes."""
        in_field = any(field for _, field in task.nodes)
        directions = 1
        if task.lattice.is_powder and task.probed:
            assert task.lattice.anisotropy is not None
            degree = DEGREES[2] if in_field else DEGREES[0]
            directions = len(orientations(task.lattice.anisotropy, degree))
        units = task.lattice.laboratory
        return directions * (SELF_CONSISTENT_RUNS if in_field and units and units.mean_field else 1)
