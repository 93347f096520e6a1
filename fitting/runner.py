"""A fit within its budget, by the forward model that suits its magnet."""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..analysis.alerts import Alert
from ..errors import SettingError
from ..methods.budget import Budget
from ..methods.bulk.options import BulkOptions
from ..methods.context import Context
from ..reports.fit_results import Comparison, Refinement
from ..reports.report import Result
from .correction import Correction
from .fit import FEWEST_POINTS
from .forward.corrected import Corrected, Patch
from .forward.grids import FIELD_MARGIN, TableGrid
from .forward.interface import Forward
from .hot import HotFit
from .plan import Plan, Refined, StoppedError, alone
from .rough import diagonalization
from .summary import Summary
from .true_model import TrueModel

log = logging.getLogger("ncv_torch")
WIDEST_G = 10.0  # the factor within which a mere comparison looks for g
QUICK_SECONDS = 0.002  # of a model that can afford a second search


class FitOutcome(NamedTuple):
    results: list[Result]
    comparisons: list[Comparison]
    refinement: Refinement | None


class Runner:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan = plan
        self.context = context
        self.hot: HotFit | None = None
        has_heat_in_field = any(x.quantity == "C" and x.held for x in plan.curves)
        if plan.parameters.has_mean_field and has_heat_in_field:
            raise SettingError("mean_field gives C only in no field. Leave those curves out.")

    def _direct(self) -> Forward | None:
        plan = self.plan
        if not plan.diagonalizes:
            return None
        return diagonalization(plan.parameters, plan.curves, self.context.ranks.device)

    def compare(self, budget: Budget) -> FitOutcome:
        """Run the method once, and fit the sample's own terms."""
        curves = self.plan.curves
        true = TrueModel(self.plan, self.context)
        values = torch.tensor(self.plan.parameters.start)
        solved = true.solve("", values, true.grids(), budget)
        forward = self._direct() if solved.results else None
        in_field = forward is None and any(any(x.fields) for x in solved.grids)
        forward = forward or Corrected(None, [Patch(solved.run)], 1 + 0 * values)
        fit = self.plan.fit(forward, widest_g=FIELD_MARGIN if in_field else WIDEST_G)
        if fit.measured < FEWEST_POINTS:
            lost: list[list[float | None]] = [[None] * len(x.x) for x in curves]
            return FitOutcome(solved.results, list(map(Comparison, curves, lost, lost)), None)
        fit.settle(Budget())
        return FitOutcome(solved.results, Summary(fit, budget).comparisons(), None)

    def refine(self, budget: Budget) -> FitOutcome:
        context = self.context
        try:
            context.keep(context.state)
            outcome = self._refined(budget)
        except StoppedError:
            outcome = FitOutcome([], [], None)
        if context.stop.cut_short:
            context.checkpoint.save()
            advice = " Go on with --resume." if context.checkpoint.path else ""
            log.warning("The fit was interrupted.%s", advice)
        if outcome.refinement and not self.plan.is_crystal and self.plan.cell:
            sites = self.plan.parameters.lattice.sites
            message = (
                f"These couplings are those of a torus of {sites} sites, and their errors leave "
                "out its difference from the crystal. Use --size bulk for that."
            )
            outcome.refinement.warnings.append(Alert("torus_size", message))
        return outcome

    def _refined(self, budget: Budget) -> FitOutcome:
        context = self.context
        if forward := self._direct():
            found = alone(context, partial(self._by_diagonalization, forward, budget))
        elif self.plan.networks and (hot := alone(context, partial(self._by_series, budget))):
            found = hot[0]
            context = context.with_options(BulkOptions("series"))
        else:
            correction = Correction(self.plan, context, budget, self.hot)
            found = correction.refined()
            assert correction.leader.solved is not None
            return FitOutcome(correction.leader.solved.results, *found)
        return FitOutcome(self._results_at_best(found, context), *found)

    def _results_at_best(self, found: Refined, context: Context) -> list[Result]:
        """Return the method's own results at the best values,
        for a few of the fitted temperatures.
        """
        comparisons, refinement = found
        values = torch.tensor(list(refinement.minima[0].couplings.values()), dtype=torch.float64)
        seen = [
            x.curve.held or 1 if x.curve.quantity == "M" else t
            for x in comparisons
            for t, fitted in zip(x.curve.x, x.fitted, strict=True)
            if fitted is not None
        ]
        temperatures = tuple(dict.fromkeys(np.geomspace(max(seen), min(seen), 12).tolist()))
        curves = self.plan.curves
        plan = replace(
            self.plan,
            curves=curves[:1],
            wanted=(*self.plan.wanted, *(x.observable for x in curves)),
        )
        grids = [TableGrid(curves[0].observable, temperatures, (0.0,))]
        return TrueModel(plan, context).solve("best", values, grids, Budget(), 1).results

    def _by_diagonalization(self, forward: Forward, budget: Budget) -> Refined:
        fit = self.plan.fit(forward)
        fit.check_points()
        # A bad fit may be a wrong minimum, and a crystal field has many. Both get a second search.
        for attempt in range(2):
            fit.forward = forward
            fit.explore(budget.part(0.5), attempt)
            fit.settle(budget.part(0.5))
            if forward.seconds > QUICK_SECONDS:
                break
            if not (Summary(fit, budget).is_bad or self.plan.parameters.in_crystal_field.any()):
                break
        return Summary(fit, budget).refined()

    def _by_series(self, budget: Budget) -> list[Refined]:
        """Fit the hot points. Return that fit if no other method is to add points to it."""
        hot = HotFit(self.plan, budget, self.context.ranks.device)
        self.hot = hot
        if hot.summary and (self.plan.only_series or hot.is_whole):
            return [hot.summary.refined(notes=hot.ordering_note(hot.summary.fit))]
        if self.plan.only_series:
            raise SettingError("Too few points are hot enough for the series. Use --method auto.")
        for note in hot.curie_weiss_note():
            log.warning("%s The colder points come next.", note)
        return []
