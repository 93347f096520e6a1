"""A fit within its budget, by the forward model that suits its magnet."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..errors import SettingError
from ..magnets.lattice import Lattice
from ..methods.budget import Budget
from ..methods.context import Context, Task
from ..methods.interface import Method
from ..readers.curve import Curve
from ..reports.fit_results import Comparison, Refinement
from ..reports.report import Result
from ..runtime.progress import Progress
from .fit import FEWEST_POINTS
from .forward.grids import FIELD_MARGIN, Grid, grid_for, task_on
from .forward.interface import Forward
from .forward.surrogate import Patch, Surrogate
from .hot import HotFit
from .patching import Patching
from .plan import Plan, Refined, StoppedError, alone, diagonalization
from .summary import Summary

log = logging.getLogger("ncv_torch")
WIDEST_G = 10.0  # the factor within which a mere comparison looks for g
CRYSTAL_SECONDS = 180.0  # with no --minutes, since a crystal's every run would take two


class Outcome(NamedTuple):
    lattice: Lattice
    results: list[Result]
    comparisons: list[Comparison]
    refinement: Refinement | None


def task_for(
    curves: Sequence[Curve], method: Method, lattice: Lattice, wanted: Sequence[str]
) -> Task:
    """Return the task that a comparison with these curves needs."""
    grids = [grid_for(x, lattice, method.serves_all(lattice)) for x in curves]
    return task_on(grids, method, lattice, wanted)


class Runner:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan, self.context, self.parameters = plan, context, plan.parameters
        if self.parameters.has_mean_field and any(
            x.quantity == "C" and x.held for x in plan.curves
        ):
            raise SettingError("mean_field gives C only in no field. Leave those curves out.")

    def _direct(self) -> Forward | None:
        plan, device = self.plan, self.context.ranks.device
        return diagonalization(self.parameters, plan.curves, device) if plan.diagonalizes else None

    def compare(self, task: Task, budget: Budget) -> Outcome:
        """Run the method once, and fit the sample's own terms."""
        method, curves = self.plan.method({}, self.context), self.plan.curves
        results, dense = method.run(task, budget), method.serves_all(task.lattice)
        grids = [grid_for(x, task.lattice, dense) for x in curves]
        centre = torch.tensor(self.parameters.start)
        patch = Patch(self.parameters, curves, grids, centre[None], [results], dense)
        forward = self._direct() if results else None
        in_field = forward is None and any(any(x.fields) for x in grids)
        widest_g = FIELD_MARGIN if in_field else WIDEST_G
        fit = self.plan.fit(forward or Surrogate([patch]), widest_g=widest_g)
        if fit.measured < FEWEST_POINTS:
            lost: list[list[float | None]] = [[None] * len(x.x) for x in curves]
            return Outcome(task.lattice, results, list(map(Comparison, curves, lost, lost)), None)
        fit.settle(Budget())
        return Outcome(task.lattice, results, Summary(fit, budget).comparisons(), None)

    def refine(self, budget: Budget) -> Outcome:
        context = replace(self.context, with_exact=False)
        if self.plan.is_crystal and budget.seconds == math.inf and not budget.samples:
            budget = budget.within(CRYSTAL_SECONDS)
        with Progress("refining", context.show and context.ranks.first) as bar:
            work = Patching(self.plan, context, bar)
            try:
                context.keep(context.state)
                found = self._refined(work, budget)
            except StoppedError:
                context.checkpoint.save()
                advice = " Go on with --resume." if context.checkpoint.path else ""
                near = work.centre.numpy()
                log.warning("Interrupted near %s.%s", self.parameters.named(near), advice)
                return Outcome(self.parameters.magnet(near), [], [], None)
        return Outcome(self.parameters.magnet(work.centre.numpy()), work.results, *found)

    def _refined(self, work: Patching, budget: Budget) -> Refined:
        plan, context = self.plan, work.context
        if forward := self._direct():
            found = alone(context, partial(self._by_diagonalization, forward, work.bar, budget))
        elif plan.series and (hot := alone(context, partial(self._by_series, work, budget))):
            found, work.plan = hot[0], replace(plan, method=plan.series[1])
        else:
            return work.refined(budget)

        # The report also has results of the method at the best couplings, for a few temperatures.
        comparisons, refinement = found
        work.centre = work.centre.new_tensor(list(refinement.minima[0].couplings.values()))
        seen = [
            x.curve.held or 1 if x.curve.quantity == "M" else t
            for x in comparisons
            for t, fitted in zip(x.curve.x, x.fitted, strict=True)
            if fitted is not None
        ]
        temperatures = tuple(dict.fromkeys(np.geomspace(max(seen), min(seen), 12).tolist()))
        grids = [Grid(x.observable, temperatures, (0.0,)) for x in plan.curves]
        [work.results] = work.runs("best", grids, work.centre[None], budget)
        return found

    def _by_diagonalization(self, forward: Forward, bar: Progress, budget: Budget) -> Refined:
        fit = self.plan.fit(forward)
        fit.check_points()
        for attempt in range(2):  # a bad fit may be a wrong minimum, so it gets a second search
            fit.forward = forward
            fit.explore(budget.part(0.5), attempt)
            bar.show(0.5 + attempt / 4)
            fit.settle(budget.part(0.5))
            if not Summary(fit, budget).is_bad or forward.seconds > 0.002:
                break
        return Summary(fit, budget).refined()

    def _by_series(self, work: Patching, budget: Budget) -> list[Refined]:
        """Fit the hot points. Return that fit if no other method is to add points to it."""
        hot = work.hot = HotFit(self.plan, budget, self.context.ranks.device)
        if hot.summary and (self.plan.only_series or hot.is_whole):
            return [hot.summary.refined(notes=hot.ordering_note(hot.summary.fit))]
        if self.plan.only_series:
            raise SettingError("Too few points are hot enough for the series. Use --method auto.")
        for note in hot.curie_weiss_note():
            log.warning("%s The colder points come next.", note)
        return []
