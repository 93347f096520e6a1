"""What a command knows of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from ..errors import UserError
from ..magnets.anisotropy import Direction
from ..magnets.lattice import Lattice
from ..reports.report import Result
from .budget import Budget
from .context import Context, Task


class Method(ABC):
    """A subclass gives its `name` and `run`. The rest has defaults."""

    name: ClassVar[str]
    is_general: ClassVar[bool] = True  # or else it serves only some temperatures or couplings

    def __init__(self, context: Context) -> None:
        self.context = context

    def check(self, task: Task) -> None:  # noqa: B027
        """Raise a `UserError` at once if it cannot take the task."""

    def applies(self, task: Task) -> bool:
        try:
            self.check(task)
        except UserError:
            return False
        return True

    def seconds(self, task: Task) -> float:
        """Return the rough seconds of its shortest sound run on a CPU core."""
        return 0.0

    def serves_all(self, lattice: Lattice) -> bool:
        """Tell whether one run serves every temperature and field,
        so that more of them cost nothing.
        """
        return True

    @abstractmethod
    def run(self, task: Task, budget: Budget) -> list[Result]:
        """Return a result for each problem. A signal sets `stop.cut_short`, and may leave fewer."""

    def run_powder(self, task: Task, rule: Mapping[Direction, float]) -> list[Result] | None:
        """Return the weighted mean over directions, or None if each needs a run of its own."""
        return None

    @classmethod
    def merge(cls, lattice: Lattice, groups: Sequence[Sequence[Result]]) -> list[Result]:
        """Merge each group of results of one problem. With no noise, any of them will do."""
        return [group[0] for group in groups]
