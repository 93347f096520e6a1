"""The choice among the methods, for each temperature."""

import math
from dataclasses import replace

from ..magnets.lattice import Lattice
from ..magnets.problem import Node
from ..reports.report import Result
from .budget import Budget
from .context import Context, Task
from .interface import Method
from .registry import METHODS

# A method whose one run serves all temperatures is taken at once if its least run is this short,
# or this share of the budget. With no budget, it may take this long where nothing else reaches.
PROMPT_SECONDS, PROMPT_SHARE, LAST_RESORT_SECONDS = 20.0, 0.25, 600.0


def with_note(result: Result, note: str) -> Result:
    return replace(result, record=replace(result.record, notes=[*result.record.notes, note]))


class Auto(Method):
    name = "auto"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.members = [kind(context.within(name)) for name, kind in METHODS.items()]

    def _whole(self, task: Task, seconds: float) -> Method | None:
        """The first that serves all temperatures with one run, within this time."""
        able = (x for x in self.members if x.serves_all(task.lattice) and x.applies(task))
        return None if task.files else next((x for x in able if x.seconds(task) <= seconds), None)

    def _stepwise(self, lattice: Lattice) -> Method:
        return next(x for x in self.members if not x.serves_all(lattice))

    def _reachable(self, task: Task) -> Task:
        stepwise = self._stepwise(task.lattice)
        return replace(
            task, nodes=tuple(x for x in task.nodes if stepwise.applies(replace(task, nodes=(x,))))
        )

    def check(self, task: Task) -> None:
        if not self._whole(task, math.inf):
            self._stepwise(task.lattice).check(task)

    def seconds(self, task: Task) -> float:
        options = (self._whole(task, math.inf), self._stepwise(task.lattice))
        return min(x.seconds(task) for x in options if x and x.applies(task))

    def serves_all(self, lattice: Lattice) -> bool:
        usual = Task(lattice, ((3 / lattice.largest_coupling, 0.0),))
        return self._whole(usual, PROMPT_SECONDS) is not None

    def _plan(self, task: Task, budget: Budget) -> list[str]:
        """The method that runs alone, or else the one that takes over where the other ends."""
        bounded = budget.seconds < math.inf
        prompt = max(PROMPT_SECONDS, PROMPT_SHARE * budget.seconds if bounded else 0)
        if task.until_lost and self.serves_all(task.lattice):  # its grid is too dense for any other
            prompt *= 10
        alone = self._whole(task, prompt)
        later = self._whole(task, 0.7 * budget.seconds if bounded else LAST_RESORT_SECONDS)
        if self._reachable(task) != task or ("entropy" in task.wanted and later):
            alone = alone or later or self._whole(task, math.inf)
        return [x.name if x else "" for x in (alone, later)]

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context, by_name = self.context, {x.name: x for x in self.members}
        plan = context.state.get("plan") or context.ranks.on_first(lambda: self._plan(task, budget))
        context.keep({"plan": plan}, save=False)
        alone, later = map(by_name.get, plan)
        if alone:
            note = f"auto chose {alone.name}, whose one run serves every temperature."
            return [with_note(x, note) for x in alone.run(task, budget)]

        stepwise, found = self._stepwise(task.lattice), dict[Node, Result]()
        backed = later and task.lattice.frustrated
        first = replace(task, nodes=tuple(sorted(task.nodes)), until_lost=True) if backed else task
        for result in stepwise.run(first, budget.part(0.25 if backed else 1)):
            note = (
                f"auto chose {stepwise.name}, since the magnet is too large to be solved quickly."
            )
            found[result.beta, result.field] = with_note(result, note)
        lost = [x for x in task.nodes if x not in found or found[x]["energy"].mean is None]
        if later and backed and (lost or budget.seconds < math.inf) and not context.stop.cut_short:
            for result in later.run(task, budget):
                node = result.beta, result.field
                if node in lost or (result["energy"].error or math.inf) < (
                    found[node]["energy"].error or 0
                ):
                    note = (
                        f"auto chose {later.name}, where {stepwise.name} was lost or less precise."
                    )
                    found[node] = with_note(result, note)
        return [found[x] for x in task.nodes if x in found]
