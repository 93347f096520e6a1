"""The fit of an expensive model, by defect correction.

    repeat:  x = the best fit of rough(x) + defect to the data
             defect = true(x) - rough(x)

The user's values go first, and then the minima of the rough model. Once the steps are short, the
defect gets its slopes too. Then the true model's effort rises, for as long as its errors matter.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..analysis.alerts import Alert
from ..errors import SettingError
from ..methods.budget import Budget
from ..methods.bulk.options import BulkOptions
from ..methods.context import Context
from .data import temperatures_of
from .fit import RIVAL, Fit
from .forward.corrected import Corrected, Doubted, Patch
from .forward.grids import STEP, TableGrid
from .hot import HotFit
from .plan import Plan, Refined, StoppedError, alone
from .rough import rough_model
from .summary import Summary
from .true_model import LOOSEST, TrueModel, TrueValues

log = logging.getLogger("ncv_torch")
# Steps, as shares of the largest coupling: the longest, one after which slopes are taken or two
# points count as one, and one within which the slopes are exact enough.
LONG = 0.5
SHORT = 0.15
SETTLED = STEP
MOST_STARTS = 4
SCOUTING_ROUNDS = 3
MOST_ROUNDS = 16
DEFAULT_WORK = 40.0  # the counted work within which the effort rises, with no other limit
GROWTH = 4  # of the effort
ENOUGH = 0.6  # the share of the points below which more effort goes before any step
FOR_RUNS = 0.8  # the share of the time after which no run goes on, so that the summary has the rest
FOR_SEARCH = 0.15  # the share of the time for the search on the rough model
ROUGH_MARGIN = 5  # the factor in chi^2 within which a minimum of the rough model gets a run
MISLED = 4.0  # the mean growth of the points' variance for which the rough search is repeated
OURS_MATTER = 0.1  # the model's share of the points' variance, above which more effort helps
OURS_PREVAIL = 0.5  # that share, above which an open coupling is not blamed on the data
# The advice for data that are too cold looks at so many temperatures, up to this multiple of the
# largest coupling times 2S.
LADDER_RUNGS = 24
LADDER_TOP = 40


@dataclass
class Candidate:
    """A possible minimum, with the last run near it."""

    point: Tensor
    solved: TrueValues | None = None
    patch: Patch | None = None
    step: float = math.inf  # from the point of that run to this one


def _with_unfinished(found: Refined, fit: Fit) -> Refined:
    """Say that the points which a fit lacks were lost to the end of the work."""
    comparisons, refinement = found
    wanted = sum(int((temperatures_of(x) >= fit.coldest).sum()) for x in fit.curves)
    if fit.measured >= wanted:
        return found
    message = (
        f"The model had not converged at {wanted - fit.measured} of the points when the work "
        "ended, so they are left out. More --minutes may reach them."
    )
    refinement.warnings.append(Alert("points_unfinished", message))
    return [replace(x, is_unfinished=True) for x in comparisons], refinement


def _own_share(fit: Fit) -> float:
    """Return the model's mean share of the points' variance."""
    return float(torch.cat([x.ours**2 / x.covariance.diagonal() for x in fit.noises]).mean())


def _with_advice_of_time(found: Refined) -> Refined:
    """Blame the open couplings on the model's errors, and not on the data."""
    refinement = found[1]
    names = ", ".join(name for name, x in refinement.values.items() if x.mean is None)
    message = (
        f"The model's own errors were still too large to fix {names} when the work ended. "
        "More --minutes will reduce them."
    )
    refinement.warnings[:] = [
        Alert(x.code, message) if x.code == "not_fixed" else x for x in refinement.warnings
    ]
    return found


class Correction:
    """`hot` is the series' fit, if there is one. Only the first rank needs it, or makes a fit."""

    def __init__(self, plan: Plan, context: Context, budget: Budget, hot: HotFit | None) -> None:
        self.plan = plan
        self.context = context
        self.budget = budget
        self.hot = hot
        self.count = plan.sample.count
        self.true = TrueModel(plan, context)
        self.rough = rough_model(plan.parameters, plan.cell, plan.curves, context.ranks.device)
        self.measure = plan.fit(self.rough).objective()  # which knows the scale of each unknown
        start = plan.sample.with_own_terms(torch.tensor(plan.parameters.start)[None])[0]
        self.candidates = [Candidate(start)]
        self.fit: Fit | None = None  # the last one on the points within reach
        self.assumed: Tensor | None = None  # each point's variance in the last rough search
        self.is_converged = False  # whether that fit lies where its slopes hold
        self.rounds = 0
        self.work = 0.0
        self.effort = 1
        self.deadline = budget.part(FOR_RUNS).deadline

    @property
    def leader(self) -> Candidate:
        return self.candidates[0]

    def _distance(self, one: Tensor, other: Tensor) -> float:
        return float(((one - other) / self.measure.scales(other[None])[0]).abs().max())

    def _solve(
        self, name: str, point: Tensor, effort: int, like: TrueValues | None = None
    ) -> TrueValues:
        ratio = float(self.plan.sample.ratio(point))
        factors = [ratio, ratio * (1 + STEP)] if self.plan.sample.fits_g else [1.0]
        grids = like.grids if like else self.true.grids(factors)
        stage = f"round {self.rounds}, {name}"
        # The first run is never abandoned, so that every fit has something to show.
        with self.context.stop.at(self.deadline if self.work else math.inf):
            solved = self.true.solve(stage, point[: self.count], grids, self.budget, effort, like)
        self.work += solved.work
        return solved

    def _run(self, number: int, effort: int, name: str = "start") -> None:
        """Run the true model at a candidate's point. A second run in one round needs a `name`."""
        candidate = self.candidates[number]
        candidate.solved = self._solve(f"{name} {number}", candidate.point, effort)
        run = candidate.solved.run
        candidate.patch = candidate.patch._replace(centre=run) if candidate.patch else Patch(run)
        candidate.step = math.inf

    def _take_slopes(self) -> None:
        """Give the leader's patch its slopes, unless those that it has are from nearby."""
        leader = self.leader
        assert leader.patch is not None
        assert leader.solved is not None
        point = leader.point
        scales = self.measure.scales(point[None])[0]
        base = leader.patch.base
        if (
            base
            and ((point[: self.count] - base.values) / scales[: self.count]).abs().max() < SHORT
        ):
            return
        like = leader.solved if self.effort == 1 else self._solve("plan", point, 1)
        # A replay of a crystal withholds nothing, so it is compared with another replay.
        base = self._solve("base", point, 1, like).run if self.plan.is_crystal else like.run
        parameters = self.plan.parameters
        moved = []
        for k in np.flatnonzero((parameters.kelvin > 0) | parameters.in_g).tolist():
            other = point.clone()
            other[k] += math.copysign(STEP * float(scales[k]), float(point[k]))
            moved.append(self._solve(f"slope {k}", other, 1, like).run)
        leader.patch = leader.patch.with_slopes(base, moved)

    def _corrected(self, candidates: Sequence[Candidate], is_soft: bool) -> Corrected:
        patches = [x.patch for x in candidates if x.patch]
        scales = self.measure.scales(candidates[0].point[None])[0, : self.count]
        return Corrected(self.rough, patches, scales, is_soft)

    def _rough_minima(self, is_again: bool) -> list[list[float]]:
        """Return the minima of the series, and those of the rough model unless the series decides.

        The rough model is doubted by its defect near the leader. If that is much larger than the
        last search assumed, as when the leader has become a ferromagnet, the search was misled by
        the cold points. Only then is it repeated.
        """
        hot = self.hot and self.hot.summary
        of_series = hot.fit.points.tolist() if hot and not (hot.is_bad or is_again) else []
        if hot and hot.is_decisive:
            return of_series
        fit = self.plan.fit(Doubted(self.rough, self._corrected(self.candidates, True)))
        fit.count_own_errors()
        variances = torch.cat([x.covariance.diagonal() for x in fit.noises])
        if self.assumed is not None and (variances / self.assumed).mean() < MISLED:
            return []
        self.assumed = variances
        fit.explore(self.budget.part(FOR_SEARCH), margin=ROUGH_MARGIN, with_own_errors=True)
        # The series, unlike a small torus, has no symmetry that the crystal lacks.
        judge = hot.fit if hot else fit
        points, _ = judge.without_relabellings(judge.objective(), fit.points, fit.points[:, 0])
        return [*of_series[: MOST_STARTS // 2], *points.tolist()]

    def _descend(self, candidate: Candidate) -> list[float]:
        """Return the best point within a long step, with the usual noise."""
        fit = self.plan.fit(self._corrected([candidate], True))
        fit.points = candidate.point[None]
        fit.count_own_errors()
        reach = LONG * self.measure.scales(fit.points)[0]
        fit.rank(Budget(), fit.search_bounds().clamp(fit.best - reach, fit.best + reach))
        return fit.best.tolist()

    def _chi_squares(self, *pair: Candidate) -> list[float]:
        """Compare two candidates, at each point with the larger of their errors."""
        fit = self.plan.fit(self._corrected(pair, True))
        fit.count_own_errors()
        points = torch.stack([x.point for x in pair])
        return (fit.objective().chi_square(points) + fit.implausibility(points)).tolist()

    def _survivors(self) -> tuple[list[int], float]:
        """Return the numbers of the candidates that go on, with the best first, and its chi^2."""
        best = self.leader
        for other in self.candidates[1:]:
            ours, theirs = self._chi_squares(best, other)
            best = other if theirs < ours - 1 else best
        kept = [best]
        for other in self.candidates:
            if all(self._distance(other.point, x.point) > SHORT for x in kept):
                ours, theirs = self._chi_squares(best, other)
                # One that still takes long steps may yet catch up.
                if theirs < (3 if other.step > SHORT else 1.5) * ours + RIVAL:
                    kept.append(other)
        places = [[x is y for y in self.candidates].index(True) for x in kept]
        return places, self._chi_squares(best)[0]

    def _move(self, candidate: Candidate, point: list[float]) -> None:
        moved = candidate.point.new_tensor(point)
        candidate.step = self._distance(moved, candidate.point)
        candidate.point = moved

    def _say(self, text: str) -> None:
        if self.context.show:
            log.warning("%s", text)

    def _say_round(self, chi_square: float) -> None:
        named = self.plan.sample.named(self.leader.point)
        values = ", ".join(f"{name} = {x:.4g}" for name, x in named.items())
        self._say(f"Round {self.rounds}: {values}, with chi^2 = {chi_square:.4g}.")

    def _reached(self, with_slopes: bool = False) -> int:
        """Count the points that the leader's last run reaches."""
        patch = self.leader.patch
        assert patch is not None
        near = replace(self.leader, patch=patch if with_slopes else Patch(patch.centre))
        return self.plan.fit(self._corrected([near], False)).measured

    def _reaches_too_few(self, with_slopes: bool = False) -> bool:
        return self._reached(with_slopes) <= self.plan.fit(self.rough).unknowns

    def _needs_effort_first(self) -> bool:
        """Tell whether the runs reach so few points that further steps would be wasted."""
        is_short = self._reached() < ENOUGH * sum(len(x.x) for x in self.plan.curves)
        return is_short and self.effort <= GROWTH and self._can_afford_more()

    def _advance(self, number: int, name: str = "start") -> None:
        """Run at a candidate's point and descend from there, unless its last step was short."""
        candidate = self.candidates[number]
        if candidate.step > SHORT:
            self._run(number, 1, name)
            self._move(candidate, alone(self.context, partial(self._descend, candidate)))

    def _scout(self) -> None:
        """Follow the user's values and the rough minima, until their steps are short."""
        for turn in range(SCOUTING_ROUNDS):
            if self._is_over():
                return
            self.rounds += 1
            for number in itertools.count():
                if number == len(self.candidates):
                    break
                self._advance(number)
                if not (turn or number):
                    total = sum(len(x.x) for x in self.plan.curves)
                    self._say(
                        f"At the file's values, a first run reaches {self._reached()} of "
                        f"{total} points."
                    )
                    if self._add_starts():
                        self._advance(0, "second step of start")
            places, chi_square = alone(self.context, self._survivors)
            self.candidates = [self.candidates[k] for k in places]
            self._say_round(chi_square)
            if not turn:
                self._add_starts(is_again=True)
            if self._needs_effort_first():
                self.effort *= GROWTH
                return
            if all(x.step <= SHORT for x in self.candidates):
                return

    def _add_starts(self, is_again: bool = False) -> bool:
        """Make the rough minima candidates, and tell whether the leader stands for one of them.

        It must then have a run there before it is judged, as the others do.
        """
        is_leader_near = False
        for values in alone(self.context, partial(self._rough_minima, is_again)):
            point = self.leader.point.new_tensor(values)
            is_near = [self._distance(point, x.point) <= SHORT for x in self.candidates]
            is_leader_near |= is_near[0]
            if not any(is_near) and len(self.candidates) < MOST_STARTS:
                self.candidates.append(Candidate(point))
        return is_leader_near

    def _settle(self) -> tuple[list[list[float]], float, bool]:
        """Fit the points within reach. Return the minima, chi^2, and whether our errors matter."""
        points = torch.stack([x.point for x in self.candidates if x.patch])

        def settle(fit: Fit) -> None:
            fit.points = points
            fit.count_own_errors()
            fit.settle(Budget())

        # If the time has ended first, the rough model stands in, and every value is withheld.
        corrected = self._corrected(
            self.candidates, is_soft=self._reaches_too_few(with_slopes=True)
        )
        fit = self.plan.fit(corrected)
        fit.check_points()
        is_trimmed = bool(self.fit and self.fit.coldest)
        if not is_trimmed:
            settle(fit)
        # Far from the last run, a misfit may be our own. Then it is no reason to leave points out.
        if is_trimmed or self._distance(fit.best, self.leader.point) <= SETTLED:
            fit = self.plan.in_range(corrected, settle)
        self.fit = fit
        wanted = sum(int((temperatures_of(x) >= fit.coldest).sum()) for x in fit.curves)
        do_matter = fit.measured < wanted or _own_share(fit) > OURS_MATTER
        return fit.points.tolist(), float(fit.objective().chi_square(fit.best[None])[0]), do_matter

    def _follow(self, minima: list[list[float]]) -> None:
        """Make the minima the candidates. Each takes over the nearest patch."""
        followed: list[Candidate] = []
        for values in minima[:MOST_STARTS]:
            point = self.leader.point.new_tensor(values)
            if any(self._distance(point, x.point) <= SHORT for x in followed):
                continue
            near = min(self.candidates, key=lambda x: self._distance(point, x.point))
            step = self._distance(point, near.point)
            point = near.point.lerp(point, min(1.0, LONG / max(step, 1e-300)))
            before = 0.0 if near.step == math.inf else near.step
            followed.append(Candidate(point, near.solved, near.patch, before + step))
        self.candidates = followed

    def _is_over(self) -> bool:
        asked = self.context.options_of(BulkOptions).rounds
        return self.rounds >= (asked or MOST_ROUNDS)

    def _can_afford_more(self) -> bool:
        solved = self.leader.solved
        assert solved is not None
        if not solved.may_improve or self.budget.samples:
            return False
        if self.deadline < math.inf or self.context.options_of(BulkOptions).rounds:
            return True
        return self.work + GROWTH * solved.work <= DEFAULT_WORK

    def _converge(self) -> None:
        while not self._is_over():
            self.rounds += 1
            self._run(0, self.effort)
            is_hopeless = self._reaches_too_few()
            if is_hopeless and (self.effort > GROWTH or not self._can_afford_more()):
                raise SettingError(self._too_cold())
            if is_hopeless or self._needs_effort_first():
                self.effort *= GROWTH
                continue
            self._take_slopes()
            for number in range(1, len(self.candidates)):
                self._run(number, max(self.effort // GROWTH, 1))
            minima, chi_square, do_errors_matter = alone(self.context, self._settle)
            self._follow(minima)
            self._say_round(chi_square)
            self.is_converged = self._has_settled(SHORT)
            if self.leader.step <= 2 * SHORT and do_errors_matter and self._can_afford_more():
                self.effort *= GROWTH
            elif self._has_settled(SETTLED):
                return

    def _has_settled(self, step: float) -> bool:
        patch = self.leader.patch
        has_slopes = bool(patch and patch.base) and not self._reaches_too_few(with_slopes=True)
        return has_slopes and self.leader.step <= step

    def _too_cold(self) -> str:
        """Say how hot the data would have to be, from a run on a ladder of temperatures."""
        curves = self.plan.curves
        hottest = max(float(temperatures_of(x).max()) for x in curves)
        values = self.leader.point[: self.count]
        magnet = self.plan.parameters.linear.at(values.numpy())
        top = max(LADDER_TOP * magnet.largest_coupling * max(magnet.halves), 2 * hottest)
        ladder = tuple(np.geomspace(top, hottest, LADDER_RUNGS).tolist())
        name = "specific_heat" if curves[0].quantity == "C" else "susceptibility"
        grids = [TableGrid(name, ladder, (0.0,))] * len(curves)
        results = self.true.solve("ladder", values, grids, Budget(), GROWTH).results
        known = [
            1 / x.beta
            for x in results
            if (x[name].total_error or 0) < LOOSEST * (x[name].mean or 0)
        ]
        advice = f" Data above about {min(known):.2g} K would be needed." if known else ""
        named = ", ".join(
            f"{k} = {x:.3g}" for k, x in self.plan.sample.named(self.leader.point).items()
        )
        return (
            f"Near {named}, the model reaches only {self._reached()} of the points, "
            f"which is too few.{advice}"
        )

    def _summary(self, is_stopped: bool) -> Refined:
        """Return the last fit. If it has not converged, that of the hot points may still stand."""
        assert self.leader.solved is not None
        hot = self.hot and self.hot.summary
        if hot and not (hot.is_bad or self.is_converged or is_stopped):
            return _with_unfinished(hot.refined(), hot.fit)
        if self.fit is None:
            self._settle()
        fit = self.fit
        assert fit is not None
        notes = self.hot.curie_weiss_note() + self.hot.ordering_note(fit) if self.hot else []
        found = Summary(fit, Budget()).refined(self.is_converged and not is_stopped, notes)
        if not self.leader.solved.may_improve:
            return found
        if _own_share(fit) > OURS_PREVAIL:
            found = _with_advice_of_time(found)
        return _with_unfinished(found, fit)

    def refined(self) -> Refined:
        """Do the rounds. After a signal, set `stop.cut_short` and return the best so far."""
        context = self.context
        try:
            self._scout()
            self._converge()
        except StoppedError:
            if self.leader.solved is None:
                raise
        is_stopped = bool(
            context.ranks.largest([context.stop.signalled and context.stop.cut_short])[0]
        )
        context.stop.cut_short = is_stopped
        return context.ranks.on_first(partial(self._summary, is_stopped))
