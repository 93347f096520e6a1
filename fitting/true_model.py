"""Runs of the user's method at one set of couplings, for all curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from ..magnets.anisotropy import Direction
from ..methods.budget import Budget
from ..methods.bulk.method import Bulk
from ..methods.bulk.options import BulkOptions, Step
from ..methods.bulk.reduction import stand_in
from ..methods.context import Context, Task
from ..methods.interface import Method
from ..methods.spectra.lanczos.costs import BLOCK
from ..methods.spectra.lanczos.job import LanczosOptions
from ..reports.report import Result
from .forward.corrected import TrueRun
from .forward.grids import TableGrid, direction_of, grid_for, task_on
from .forward.table import Tabulated
from .plan import Plan, StoppedError

# At the effort 1: the counted work of a crystal's run, and the samples of a finite magnet's.
WORK = 1.0
SAMPLES = 4000
WORK_TO_REACH = 25.0  # that a chain may take for its coldest points, which more work does reach
LOOSEST = 0.1  # the share of a curve's height that the error of a fitted point may have
PRECISION = 1e-3  # of a crystal's values, which is below the scatter of any magnetometer


@dataclass
class TrueValues:
    """A run, with what it cost and how to repeat it at other couplings."""

    run: TrueRun
    grids: Sequence[TableGrid]
    results: list[Result]  # those of the first curve's direction
    work: float = 0.0
    steps: list[Sequence[Step]] = field(default_factory=list)  # for each task of a crystal
    may_improve: bool = False  # whether more effort would reduce its errors


class TrueModel:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan = plan
        self.context = context
        self.lattice = plan.parameters.lattice
        self.is_chain = plan.is_chain
        self.is_dense = plan.method(context).serves_all(self.lattice)

    def grids(self, factors: Sequence[float] = ()) -> list[TableGrid]:
        return [grid_for(x, self.lattice, self.is_dense, factors) for x in self.plan.curves]

    def _groups(self, grids: Sequence[TableGrid]) -> list[list[int]]:
        """Return the curves that share a task. Where each field costs a run, few do."""
        are_fields_free = self.lattice.conserves_moment and not self.is_chain
        groups: dict[object, list[int]] = {}
        for number, (curve, grid) in enumerate(zip(self.plan.curves, grids, strict=True)):
            kind = None if are_fields_free or not self.plan.parameters.names else grid.observable
            groups.setdefault((direction_of(curve, self.lattice), kind), []).append(number)
        return list(groups.values())

    def task(self, values: Tensor, grids: Sequence[TableGrid], direction: Direction | None) -> Task:
        plan = self.plan
        method = plan.method(self.context)
        if not (plan.is_crystal and plan.cell):
            return task_on(
                grids, method, plan.parameters.linear.at(values.numpy(), direction), plan.wanted
            )
        crystal = plan.cell.at(values.numpy(), direction)
        return replace(task_on(grids, method, stand_in(crystal), plan.wanted), crystal=crystal)

    def _context(self, stage: str, effort: int, tasks: int, replay: Sequence[Step]) -> Context:
        context = replace(self.context.within(stage), show=False, with_exact=False)
        if not self.plan.is_crystal:
            options = context.options_of(LanczosOptions)
            return context.with_options(replace(options, vectors=options.vectors or BLOCK * effort))
        asked = context.options_of(BulkOptions)
        is_free = asked.using == "auto"
        # Chains at nearby couplings share no noise, so the runs that give slopes do without them.
        chains_above = math.inf if is_free and effort == 1 else asked.chains_above
        using = "mps" if is_free and self.is_chain else asked.using
        work = WORK * effort / tasks
        to_reach = WORK_TO_REACH * (self.is_chain and effort > 1)
        bulk_options = BulkOptions(using, None, chains_above, work, PRECISION, to_reach, replay)
        return context.with_options(bulk_options)

    def solve(
        self,
        stage: str,
        values: Tensor,
        grids: Sequence[TableGrid],
        budget: Budget,
        effort: int = 0,
        like: TrueValues | None = None,
    ) -> TrueValues:
        """Run within the `budget`, or with a counted `effort`, or in the same way as `like`."""
        curves = self.plan.curves
        units = self.lattice.laboratory
        assert units is not None
        tables: dict[int, Tabulated] = {}
        solved = TrueValues(TrueRun(values, []), grids, [])
        groups = self._groups(grids)
        for place, numbers in enumerate(groups):
            direction = direction_of(curves[numbers[0]], self.lattice)
            task = self.task(values, [grids[k] for k in numbers], direction)
            name = f"{stage}, task {place}"
            context = self.context.within(name) if stage or place else self.context
            share = budget.part(1 / (len(groups) - place))
            if effort:
                replay = like.steps[place] if like and like.steps else ()
                context = self._context(name, effort, len(groups), replay)
                samples = budget.samples or (None if self.is_dense else SAMPLES * effort)
                share = Budget(samples)
            results = self._results(self.plan.method(context), task, share, solved)
            if context.stop.cut_short and stage:
                raise StoppedError
            for k in numbers:
                tables[k] = Tabulated(
                    curves[k],
                    grids[k],
                    results,
                    units.formula_ions / units.ions,
                    1.0 if like else LOOSEST,
                )
            if not place:
                solved.results = results
        solved.run = TrueRun(values, [tables[k] for k in range(len(curves))])
        return solved

    def _results(
        self, method: Method, task: Task, budget: Budget, solved: TrueValues
    ) -> list[Result]:
        """Run one task, and add its costs to `solved`."""
        method.check(task)
        if isinstance(method, Bulk):
            results, outcome = method.solve(task, budget)
            solved.work += outcome.work
            solved.steps.append(outcome.steps)
            solved.may_improve |= outcome.reason == "work"
            return results
        results = method.run(task, budget)
        blocks = (method.context.options_of(LanczosOptions).vectors or BLOCK) / BLOCK
        solved.work += max(method.seconds(task) * blocks, WORK / 4)

        solved.may_improve |= any(x.method != "exact" for x in results)
        return results
