"""The choice among the methods, for each temperature."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..magnets.anisotropy import Direction
from ..magnets.lattice import Lattice
from ..magnets.problem import Node
from ..reports.report import Result
from .budget import Budget
from .context import Context, Task
from .continuation import Continuation
from .interface import Method
from .registry import METHODS
from .series.method import Series

# A method whose one run serves all temperatures is taken at once if its least run is this short,
# or this share of the budget. With no budget, it may take this long where nothing else reaches.
PROMPT_SECONDS = 20.0
PROMPT_SHARE = 0.25
LAST_RESORT_SECONDS = 600.0
# The relative errors at which the series needs no other method, and the chains no continuation.
PRECISE = 0.001
USEFUL = 0.03
ALONE = "auto chose {}, whose one run serves every temperature."


def looseness(result: Result | None, task: Task) -> float:
    """Return the largest relative error of the scalars that the task asks for."""
    if not result or result["energy"].mean is None:
        return math.inf
    values = [result[x] for x in ("energy", *task.wanted) if x in result.observables]
    known = [(x.total_error or 0) / abs(x.mean) for x in values if x.mean]
    return max(known, default=0) + sum(x.mean is None for x in values)


def with_note(result: Result, note: str) -> Result:
    return replace(result, record=replace(result.record, notes=[*result.record.notes, note]))


class Auto(Method):
    name = "auto"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.members = [kind(context.within(k)) for k, kind in METHODS.items() if kind.is_general]
        self.series = Series(context.within(Series.name))
        self.continuation = Continuation(context.within(Continuation.name))

    def _whole(self, task: Task, seconds: float) -> Method | None:
        """Return the first method that serves all temperatures with one run, within this time."""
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
        if self._whole(task, math.inf):
            return
        if task.lattice.has_multipoles:  # Only Lanczos could take it, and says why it cannot.
            next(x for x in self.members if x.name == "lanczos").check(task)
        self._stepwise(task.lattice).check(task)

    def seconds(self, task: Task) -> float:
        options = (self._whole(task, math.inf), self._stepwise(task.lattice))
        return min(x.seconds(task) for x in options if x and x.applies(task))

    def serves_all(self, lattice: Lattice) -> bool:
        usual = Task(lattice, ((3 / lattice.largest_coupling, 0.0),))
        return self._whole(usual, PROMPT_SECONDS) is not None

    def _plan(self, task: Task, budget: Budget) -> list[str]:
        """Return the method that runs alone, or else the one that takes over where the
        other ends.
        """
        bounded = budget.allowed < math.inf
        prompt = max(PROMPT_SECONDS, PROMPT_SHARE * budget.allowed if bounded else 0)
        if task.until_lost and self.serves_all(task.lattice):  # its grid is too dense for any other
            prompt *= 10
        alone = self._whole(task, prompt)
        later = self._whole(task, 0.7 * budget.allowed if bounded else LAST_RESORT_SECONDS)
        if self._reachable(task) != task or ("entropy" in task.wanted and later):
            alone = alone or later or self._whole(task, math.inf)
        return [x.name if x else "" for x in (alone, later)]

    def run_powder(self, task: Task, rule: Mapping[Direction, float]) -> list[Result] | None:
        alone = self._whole(task.along(next(iter(rule))), PROMPT_SECONDS)
        if not alone or (results := alone.run_powder(task, rule)) is None:
            return None
        return [with_note(x, ALONE.format(alone.name)) for x in results]

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context = self.context
        by_name = {x.name: x for x in self.members}
        plan = context.state.get("plan") or context.ranks.on_first(lambda: self._plan(task, budget))
        context.keep({"plan": plan}, save=False)
        alone, later = map(by_name.get, plan)
        if alone:
            return [with_note(x, ALONE.format(alone.name)) for x in alone.run(task, budget)]

        found: dict[Node, Result] = {}

        def offer(method: Method, its_task: Task, share: Budget, reason: str) -> None:
            """Run a method, and keep each of its results that is the most precise so far."""
            if not its_task.nodes or context.stop.cut_short:
                return
            for result in method.run(its_task, share):
                node = result.beta, result.field
                if looseness(result, task) <= looseness(found.get(node), task):
                    found[node] = with_note(result, f"auto chose {method.name}, {reason}.")

        def left(precision: float) -> Task:
            loose = (x for x in task.nodes if looseness(found.get(x), task) >= precision)
            return replace(task, nodes=tuple(loose))

        no_field = replace(task, nodes=tuple(x for x in task.nodes if not x[1]))
        asks_for_chains = budget.samples or budget.target_error or context.options.run or task.files
        if no_field.nodes and not asks_for_chains and self.series.applies(no_field):
            offer(self.series, no_field, budget.part(0.2), "where it is the most precise")

        stepwise = self._stepwise(task.lattice)
        is_weak = not task.files and self.continuation.suits(task)
        backed = task.lattice.frustrated and (later or is_weak)
        rest = left(PRECISE)
        first = replace(rest, nodes=tuple(sorted(rest.nodes)), until_lost=True) if backed else rest
        reason = "since the magnet is too large to be solved quickly"
        offer(stepwise, first, budget.part(0.25 if backed else 1), reason)
        reason = f"where {stepwise.name} was lost or less precise"
        if is_weak:
            offer(self.continuation, left(USEFUL), budget.part(0.5 if later else 1), reason)
        has_time = rest.nodes and budget.seconds < math.inf
        if later and backed and (has_time or left(math.inf).nodes):
            offer(later, task, budget, reason)
        return [found[x] for x in task.nodes if x in found]
