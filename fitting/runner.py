"""A fit within its budget: which forward model it takes, and the runs that a surrogate needs."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import SettingError
from ..magnets.lattice import Lattice
from ..methods.budget import Budget
from ..methods.context import Context, Task
from ..methods.interface import Method
from ..readers.curve import Curve
from ..reports.fit_results import Comparison, Refinement
from ..reports.report import Result
from ..runtime.progress import Progress
from .fit import FEWEST_POINTS, RIVAL, Fit
from .forward import designs
from .forward.expansion import Expansion, Networks
from .forward.grids import FIELD_MARGIN, Grid, coarse_grid, grid_for, task_on
from .forward.interface import Forward
from .forward.multiplets import Multiplets
from .forward.surrogate import Patch, Surrogate, Survey, size_of
from .forward.tensors import Tensors
from .parameters import Named, Parameters
from .sample import Options, Sample
from .summary import Summary

log = logging.getLogger("ncv_torch")
T = TypeVar("T")
# The most states that are diagonalized at every step of a search: with isotropic exchange, where
# the largest block of total spin then has some 600, and with anisotropy.
ISOTROPIC_STATES, ANISOTROPIC_STATES = 10_000, 2500
WIDEST_G, WIDEST_REFINED_G = 10.0, 2.0  # the factors within which g is looked for
SURVEY_SECONDS, SURVEY_STRETCH = 120.0, 12.0  # with no --minutes; and the range of its sizes
SERIES_SECONDS = 12.0  # for its polynomials, by the rough figures
MOST_ROUNDS, MOST_PATCHES = 6, 4
# A patch serves couplings within these shares of their size: at first, and at the least.
WIDE, NARROW = 0.3, 0.1
CRYSTAL_SECONDS = 300.0  # with no --minutes, since a crystal's every run would take two


class StoppedError(Exception):
    """A signal has ended the fit."""


@dataclass(frozen=True)
class Plan:
    """What is to be fitted, and with which method."""

    parameters: Parameters
    curves: Sequence[Curve]
    options: Options
    method: Callable[[Named, Context], Method]  # of the bare magnet, with these couplings
    wanted: tuple[str, ...]
    diagonalizes: bool  # whether the user's method allows that in its place
    is_crystal: bool = False
    stand_in: Callable[[], Parameters | None] = lambda: None  # a small torus, to search on
    # Where the series may serve: its networks and its method. With `only_series`, nothing else may.
    series: tuple[Networks, Callable[[Named, Context], Method]] | None = None
    only_series: bool = False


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


def diagonalization(
    parameters: Parameters, curves: Sequence[Curve], device: torch.device
) -> Forward | None:
    """Return the forward model that diagonalizes the magnet, if it is small enough."""
    lattice = parameters.lattice
    if lattice.bits > math.log2(ANISOTROPIC_STATES if lattice.anisotropy else ISOTROPIC_STATES):
        return None
    return (
        Tensors(parameters, curves, device)
        if lattice.anisotropy
        else Multiplets(parameters, device)
    )


class Runner:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan, self.context, self.parameters = plan, context, plan.parameters
        feels_g = any(x.quantity != "C" or x.held for x in plan.curves)
        if self.parameters.has_mean_field and any(
            x.quantity == "C" and x.held for x in plan.curves
        ):
            raise SettingError("mean_field gives C only in no field. Leave those curves out.")
        self.sample = Sample(plan.parameters, plan.options, feels_g)
        self.results: list[Result] = []  # of the method, at the last centre
        self.centre = torch.tensor(self.parameters.start)

    def _fit(self, forward: Forward, widest_g: float, sample: Sample | None = None) -> Fit:
        others = [[1 / widest_g, widest_g]] * self.sample.fits_g
        others += [[-1.0, 1.0]] * self.plan.options.free_spins
        bounds = torch.tensor(np.c_[self.parameters.bounds, np.reshape(others, (-1, 2)).T])
        return Fit(forward, sample or self.sample, self.plan.curves, bounds)

    def _alone(self, work: Callable[[], T]) -> T:
        """Let the first rank do work that a signal ends at once."""
        context = self.context
        if (found := context.ranks.on_first(partial(context.stop.attempt, work))) is None:
            context.stop.cut_short = True
            raise StoppedError
        return found

    def _direct(self) -> Forward | None:
        device, plan = self.context.ranks.device, self.plan
        return diagonalization(self.parameters, plan.curves, device) if plan.diagonalizes else None

    def compare(self, task: Task, budget: Budget) -> Outcome:
        """Run the method once, and fit the sample's own terms."""
        method, curves = self.plan.method({}, self.context), self.plan.curves
        results, dense = method.run(task, budget), method.serves_all(task.lattice)
        grids = [grid_for(x, task.lattice, dense) for x in curves]
        patch = Patch(self.parameters, curves, grids, self.centre[None], [results], dense)
        forward = self._direct() if results else None
        in_field = forward is None and any(any(x.fields) for x in grids)
        fit = self._fit(forward or Surrogate([patch]), FIELD_MARGIN if in_field else WIDEST_G)
        if fit.measured < FEWEST_POINTS:
            lost: list[list[float | None]] = [[None] * len(x.x) for x in curves]
            return Outcome(task.lattice, results, list(map(Comparison, curves, lost, lost)), None)
        fit.settle(Budget())
        return Outcome(task.lattice, results, Summary(fit, budget).comparisons(), None)

    def refine(self, budget: Budget) -> Outcome:
        context = self.context = replace(self.context, with_exact=False)
        try:
            with Progress("refining", context.show and context.ranks.first) as self.bar:
                context.keep(context.state)
                if forward := self._direct():
                    found = self._alone(partial(self._by_diagonalization, forward, budget))
                    self._run_at_the_best(*found, budget)
                elif self.plan.series and (hot := self._alone(partial(self._by_series, budget))):
                    found, self.plan = hot[0], replace(self.plan, method=self.plan.series[1])
                    self._run_at_the_best(*found, budget)
                else:
                    found = self._by_surrogate(budget)
            return Outcome(self.parameters.magnet(self.centre.numpy()), self.results, *found)
        except StoppedError:
            context.checkpoint.save()
            advice = " Go on with --resume." if context.checkpoint.path else ""
            log.warning(
                "Interrupted near %s.%s", self.parameters.named(self.centre.numpy()), advice
            )
            return Outcome(self.parameters.magnet(self.centre.numpy()), [], [], None)

    def _by_diagonalization(
        self, forward: Forward, budget: Budget
    ) -> tuple[list[Comparison], Refinement]:
        fit = self._fit(forward, WIDEST_REFINED_G)
        fit.check_points()
        for attempt in range(2):  # a bad fit may be a wrong minimum, so it gets a second search
            fit.forward = forward
            fit.explore(budget.part(0.5), attempt)
            self.bar.show(0.5 + attempt / 4)
            fit.settle(budget.part(0.5))
            if not Summary(fit, budget).is_bad or forward.seconds > 0.002:
                break
        return Summary(fit, budget).refined()

    def _by_series(self, budget: Budget) -> list[tuple[list[Comparison], Refinement]]:
        """Return no fit if points lie past the series' reach, and another method may take them."""
        plan, device = self.plan, self.context.ranks.device
        assert plan.series is not None
        seconds = min(budget.seconds / 4, SERIES_SECONDS * (4 if plan.only_series else 1))
        model = Expansion(self.parameters, plan.series[0], seconds, device)
        # The hottest points fix the size of the couplings, which tells how far the reach goes.
        temperatures = [np.array(x.x) * (x.quantity != "M") for x in plan.curves]
        hottest = np.sort(np.concatenate(temperatures))[::-1]
        least = min(hottest[0] / 3, hottest[: 2 * self.sample.count + 4][-1])
        model.kept = [(x >= least) & (x > 0) for x in temperatures]
        for number in range(MOST_ROUNDS):
            fit = self._fit(model, WIDEST_REFINED_G)
            if fit.measured > fit.unknowns:
                fit.explore(budget.part(0.2))
            if fit.measured <= fit.unknowns or not len(fit.points):
                break
            reach = model.within_reach(fit.best[: self.sample.count], plan.curves)
            if number > 1:  # from here on it only shrinks, so that it settles
                reach = [x & y for x, y in zip(reach, model.kept, strict=True)]
            if all(map(np.array_equal, reach, model.kept)):
                if not (plan.only_series or all(map(np.all, reach))):
                    break
                fit.settle(budget.part(0.5))
                return [Summary(fit, budget).refined()]
            model.kept = reach
        if plan.only_series:
            raise SettingError("Too few points are hot enough for the series. Use --method auto.")
        return []

    def _run_at_the_best(
        self, comparisons: Sequence[Comparison], refinement: Refinement, budget: Budget
    ) -> None:
        """A refinement's report also has results of the method, for a few temperatures."""
        self.centre = torch.tensor(
            list(refinement.minima[0].couplings.values()), dtype=torch.float64
        )
        seen = [
            x.curve.held or 1 if x.curve.quantity == "M" else t
            for x in comparisons
            for t, fitted in zip(x.curve.x, x.fitted, strict=True)
            if fitted is not None
        ]
        temperatures = tuple(dict.fromkeys(np.geomspace(max(seen), min(seen), 12).tolist()))
        grids = [Grid(x.observable, temperatures, (0.0,)) for x in self.plan.curves]
        self.results = self._runs("best", grids, self.centre[None], budget)[0]

    def _runs(
        self,
        stage: str,
        grids: Sequence[Grid],
        design: Tensor,
        budget: Budget,
        vectors: int = 0,
        first: int = 0,
    ) -> list[list[Result]]:
        """Run the method at the `design`, from its `first` row on, with the same random numbers."""
        sizes, runs = size_of(self.parameters, design), []
        context = replace(self.context, vectors=self.context.vectors or vectors or None, show=False)
        for k in range(first, len(design)):
            values, scale = design[k].numpy(), float(sizes[k] / sizes[0])
            self.bar.show(k / len(design), stage)
            named = self.parameters.usable(values)
            method = self.plan.method(named, context.within(f"{stage}, run {k}"))
            task = task_on(grids, method, self.parameters.build(named), self.plan.wanted, scale)
            method.check(task)
            runs.append(method.run(task, budget.part(1 / (len(design) - k))))
            if context.stop.cut_short:
                raise StoppedError
        return runs

    def _kept(self, name: str, choose: Callable[[], list[list[float]]]) -> Tensor:
        """Make a choice once. A resumed fit repeats it, and so finds its runs in the checkpoint."""
        if name not in self.context.state:
            self.context.keep(self.context.state | {name: self._alone(choose)})
        return torch.tensor(self.context.state[name], dtype=torch.float64)

    def _minima(self, forward: Forward, sample: Sample, budget: Budget) -> list[list[float]]:
        """Search on a rough model. It cannot rank minima that lie apart, so the best few stay."""
        fit = self._fit(forward, WIDEST_REFINED_G, sample)
        fit.explore(budget, margin=10)
        return designs.apart(self.parameters, fit.points, WIDE / 2)[:MOST_PATCHES].tolist()

    def _by_survey(self, budget: Budget) -> Tensor | None:
        """Run the method in all directions, and then around the minima, if it is quick enough."""
        plan, parameters = self.plan, self.parameters
        method = plan.method({}, replace(self.context, vectors=self.context.vectors or 8))
        if plan.is_crystal or not (
            method.serves_all(parameters.lattice) and parameters.kelvin.any()
        ):
            return None
        grids, design = (
            [coarse_grid(x, SURVEY_STRETCH) for x in plan.curves],
            designs.survey(parameters, plan.curves),
        )
        each = method.seconds(task_on(grids, method, parameters.magnet(design[0].numpy()), ()))
        seconds = budget.seconds / 4 if budget.seconds < math.inf else SURVEY_SECONDS
        if not self._kept("surveys", lambda: [[each * len(design) < seconds]]):
            return None
        runs: list[list[Result]] = []
        for stage in ("survey", "closer survey"):
            runs += self._runs(stage, grids, design, Budget(), 8, len(runs))
            survey = Surrogate([Survey(parameters, plan.curves, grids, design, runs, True)])
            points = self._kept(stage, partial(self._minima, survey, self.sample, budget.part(0.1)))
            design = torch.cat([design, designs.around(parameters, design, points)])
        return points

    def _starts(self, budget: Budget) -> Tensor:
        """Return the points that patches begin at: by a survey, a small torus, or the file."""
        if (points := self._by_survey(budget)) is not None:
            return points
        small, plan = self.plan.stand_in(), self.plan
        if small and (forward := diagonalization(small, plan.curves, self.context.ranks.device)):
            sample = Sample(small, plan.options, self.sample.fits_g)
            return self._kept("starts", partial(self._minima, forward, sample, budget.part(0.2)))
        return self.sample.with_own_terms(self.centre[None])

    def _patch(
        self, stage: str, point: Tensor, radius: float, budget: Budget, vectors: int
    ) -> Patch:
        parameters, curves, values = self.parameters, self.plan.curves, point[: self.sample.count]
        lattice, method = parameters.magnet(values.numpy()), self.plan.method({}, self.context)
        dense = method.serves_all(lattice)
        stretch = 1 + 1.3 * radius + abs(float(self.sample.ratio(point)) - 1)
        grids = [grid_for(x, lattice, dense, stretch) for x in curves]
        design = designs.local(parameters, values, radius)
        runs = self._runs(stage, grids, design, budget, vectors * (not self.plan.is_crystal))
        self.results, self.centre = runs[0], values
        return Patch(parameters, curves, grids, design, runs, dense)

    def _within(self, patches: Sequence[Patch], points: Tensor, radius: float) -> list[list[float]]:
        """Descend from each point within its patch. Return the contenders, best first."""
        fit, found, count = self._fit(Surrogate(patches), WIDEST_REFINED_G), [], self.sample.count
        if fit.measured <= fit.unknowns:  # weaker couplings bring more points within reach
            points[:, :count] /= 1 + 2 * torch.tensor(self.parameters.kelvin > 0)
            return points[:1].clamp(*fit.bounds).tolist()
        for point in points:
            fit.points = point[None]
            fit.count_own_errors()
            bounds = designs.trust_region(self.parameters, point, radius, fit.search_bounds())
            found.append((float(fit.rank(Budget(), bounds)[0]), fit.best.tolist()))
        least = min(found)[0]
        return [point for x, point in sorted(found) if x < 1.5 * least + RIVAL]

    def _by_surrogate(self, budget: Budget) -> tuple[list[Comparison], Refinement]:
        """Move the patches until their minima lie inside them, and then make a narrow, long one."""
        if self.plan.is_crystal and budget.seconds == math.inf and not budget.samples:
            budget = budget.within(CRYSTAL_SECONDS)
        points, count = self._starts(budget), self.sample.count
        for number in range(MOST_ROUNDS):
            share = budget.part(0.25)
            patches = [
                self._patch(
                    f"round {number}, patch {k}", x, WIDE, share.part(1 / (len(points) - k)), 8
                )
                for k, x in enumerate(points)
            ]
            # A patch whose couplings put most points out of reach would take them from the others.
            curves = list(enumerate(self.plan.curves))
            reach = np.array([sum(x.reached(*y).sum() for y in curves) for x in patches])
            usable = np.flatnonzero(reach >= 0.7 * reach.max()).tolist()
            patches, points = [patches[k] for k in usable], points[usable]
            found = self._kept(f"round {number}", partial(self._within, patches, points, WIDE))
            moved = designs.distance(self.parameters, found[0], points).min()
            points = designs.apart(self.parameters, found, NARROW)
            if moved < 0.8 * WIDE:
                break

        # A rival keeps the wide patch that it has. The last patch is as wide as the errors need.
        def width() -> list[list[float]]:
            fit = self._fit(Surrogate(patches), WIDEST_REFINED_G)
            fit.check_points()
            fit.points = points[:1]
            objective = fit.objective()
            errors = objective.covariance(objective.with_slopes(fit.points)[1][0]).diagonal().sqrt()
            spread = designs.distance(
                self.parameters, points[0] + errors[: len(fit.best)], points[:1]
            )
            return [[float((2 * spread).clamp(NARROW, WIDE))]]

        radius = float(self._kept("width", width))
        last = self._patch("last", points[0], radius, budget.part(0.95), 32)
        others = [
            min(patches, key=lambda x: float((x.centre - y[:count]).norm())) for y in points[1:]
        ]

        def finish() -> tuple[list[Comparison], Refinement]:
            fit = self._fit(Surrogate([last, *others]), WIDEST_REFINED_G)
            fit.check_points()
            fit.points = points
            fit.settle(Budget())
            moved = designs.distance(self.parameters, fit.best, points).min()
            return Summary(fit, Budget()).refined(converged=bool(moved < 1.5 * radius))

        return self._alone(finish)
