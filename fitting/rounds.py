"""A refinement: the guide finds the couplings, and the method judges and corrects it there."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..analysis.alerts import Alert
from ..errors import SettingError
from ..magnets.lattice import Lattice
from ..methods.budget import Budget
from ..methods.context import Context
from ..methods.interface import Method
from ..readers.curve import Curve
from ..reports.fit_results import Refinement
from ..reports.report import Result
from ..runtime.progress import Progress
from ..samplers.streams import Purpose, stream
from .comparison import Comparison, Fit, comparisons, fit_curves
from .curves import surfaces_of, task_for
from .guide import Guide, LinearGuide, SpectralGuide, Values, uneven
from .regression import Regression, Solution, Terms
from .search import Found, Landscape, distinct, explore, follow
from .surface import Array, Surface
from .tensor_guide import TensorGuide
from .verdict import RIVAL, Verdict

log = logging.getLogger("ncv_torch")
# Of the time that is left, in each round: for the method, and then for the search.
SHARES = ((0.08, 0.4), (0.2, 0.15), (0.55, 0.2), (0.4, 0.3), (0.4, 0.3))
ROUGH_SHARE = 0.8  # of the time, for the rounds of a slow guide. Its errors and map need the rest
SEARCH_SECONDS = 90.0  # of a round, with no --minutes
SETTLED = 1.0  # of chi^2: a round that gains less has found the couplings that it was run at
# A guide with errors cannot compare minima that lie apart. So many are judged by the method, each
# up to so often, in this share of the time that is left, or else in so many seconds for each run.
RIVALS, JUDGMENTS, CONTEST_SHARE, CONTEST_SECONDS = 3, 2, 0.35, 20.0
NEARBY = 0.15  # the share by which a coupling is weakened, for a difference between two runs


@dataclass(frozen=True)
class Subject:
    """A magnet as a function of some of its named couplings."""

    start: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    magnet: Callable[[Mapping[str, float]], Lattice]
    method: Callable[[Mapping[str, float], Context], Method]
    small: Callable[[Mapping[str, float]], Lattice] | None  # the same, or a stand-in, for the guide
    curves: Sequence[Curve]
    terms: Terms
    wanted: tuple[str, ...]


class Outcome(NamedTuple):
    lattice: Lattice  # of the last round, as are the results
    results: list[Result]
    comparisons: list[Comparison]
    refinement: Refinement | None  # None after a signal


class Refiner:
    def __init__(self, subject: Subject, context: Context) -> None:
        self.subject, self.context = subject, replace(context, with_exact=False)
        self.names, self.start = list(subject.start), np.array(list(subject.start.values()))
        self.bounds = np.array([subject.bounds.get(x, (-np.inf, np.inf)) for x in self.names]).T
        at, size = uneven(self.start)
        here, *near = (subject.magnet(self._named(x)) for x in (at, *(at + size * np.eye(len(at)))))
        self.guide: Guide
        if (small := subject.small) is not None and here.anisotropy:
            self.guide = TensorGuide(lambda x: small(self._named(x)), self.start)
        elif small is not None:
            seed, device = stream(context.seed, Purpose.GUIDE) >> 1, context.ranks.device
            self.guide = SpectralGuide(lambda x: small(self._named(x)), self.start, seed, device)
        self.rivals: list[Found] = []  # their chi^2 less their degrees of freedom
        self.is_rough = small is not None and (
            small is not subject.magnet or not self.guide.is_smooth
        )
        self.weiss = np.array([x.curie_weiss - here.curie_weiss for x in near]) / size
        self.other_weiss = here.curie_weiss - self.weiss @ at
        moves = [np.r_[x.tensors - here.tensors, x.single_ions - here.single_ions] for x in near]
        self.kelvin = max(abs(x).max() for x in moves) / size or 1.0
        self.energies = np.array([x.any() for x in moves])  # the others are entries of g

    def _named(self, values: Values) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=False))

    def _judged(
        self, values: Values, stage: str, budget: Budget
    ) -> tuple[Lattice, Method, list[Result]]:
        subject, named = self.subject, self._named(values)
        lattice, method = subject.magnet(named), subject.method(named, self.context.within(stage))
        task = task_for(subject.curves, method, lattice, subject.wanted)
        method.check(task)
        return lattice, method, method.run(task, budget)

    def _surfaces(
        self, values: Values, number: int | str, budget: Budget
    ) -> tuple[Lattice, list[Result], list[Surface]]:
        """By the method. With no small magnet, nearby runs make the guide."""
        curves, nearby = self.subject.curves, 0 if self.subject.small else len(values)
        lattice, method, results = self._judged(
            values, f"round {number}", budget.part(1 / (1 + nearby))
        )
        steps = (
            -NEARBY * np.where(values < 0, -1, 1) * np.maximum(abs(values), 0.3 * abs(values).max())
        )
        runs = [results]
        for k in range(nearby):
            if not self.context.stop.cut_short:
                moved = values + np.diag(steps)[k]
                runs.append(
                    self._judged(moved, f"round {number}, {k}", budget.part(1 / (nearby - k)))[2]
                )
        reached = [
            {x for y in surfaces_of(curves, method, lattice, own) for x in y.nodes} for own in runs
        ]
        common = set.intersection(*reached)
        here, *others = (
            surfaces_of(curves, method, lattice, [x for x in own if (x.beta, x.field) in common])
            for own in runs
        )
        if nearby:
            self.guide = LinearGuide(values, steps, others)
        return lattice, results, here

    def _sizes(self) -> tuple[float, float]:
        """Of the largest coupling, between which the data could see it."""
        seen = [
            x
            for y in self.subject.curves
            for x in ([y.held or 1.0, max(y.x)] if y.quantity == "M" else y.x)
        ]
        return min(x for x in seen if x > 0) / 8 / self.kelvin, 4 * max(seen) / self.kelvin

    def _search(
        self, regression: Regression, points: list[Array], is_first: bool, budget: Budget
    ) -> tuple[Landscape, list[Found], float]:
        """Also returns how much better the best minimum is than the couplings that were judged."""
        values, ratio = points[0][:-1], float(points[0][-1])
        reach = self.guide.reach * (abs(values).max() or 1.0)
        bounds = np.array(
            [np.maximum(self.bounds[0], values - reach), np.minimum(self.bounds[1], values + reach)]
        )
        landscape = Landscape(regression, self.guide, bounds)
        if is_first and self.subject.small:  # where the defect is that of quite another magnet
            minima = explore(landscape, points[0], self.energies, self._sizes(), budget)
        else:
            felt = float(np.clip(ratio, 0.85, 1.15))  # within the fields that the method has run
            landscape.defect = regression.magnet(felt) - landscape.curves(values, felt)
            minima = follow(landscape, points, budget)
        # Where two fit equally, as when a symmetry exchanges two couplings, the nearer one leads.
        tied = [x for x in minima if x.chi_square < minima[0].chi_square + 0.1]
        best = min(tied, key=lambda x: float(np.linalg.norm(x.point[:-1] - self.start)))
        minima = [best, *(x for x in minima if x is not best)]
        return landscape, minima, landscape.solve(points[0]).chi_square - best.chi_square

    def _fit(
        self,
        lattice: Lattice,
        surfaces: list[Surface],
        points: list[Array],
        is_first: bool,
        budget: Budget,
    ) -> tuple[Fit, Landscape, list[Found], float] | None:
        found: list[tuple[Landscape, list[Found], float]] = []

        def minimize(regression: Regression) -> tuple[Solution, bool]:
            unknowns = len(self.names) + regression.fits_g + len(regression.solve(1.0).linear)
            if len(regression.y) <= unknowns:
                raise SettingError(
                    f"{len(regression.y)} measured points are within reach, and the fit has "
                    f"{unknowns} unknowns. Give more points, or refine fewer couplings."
                )
            found.append(
                self._search(regression, points, is_first, budget.part(1 if found else 0.7))
            )
            landscape, ((_, point), *_), _ = found[-1]
            low, high = landscape.bounds[:, -1]
            return landscape.solve(point), bool(1.001 * low < point[-1] < 0.999 * high)

        fit = fit_curves(surfaces, lattice, self.subject.terms, minimize)
        return (fit, *found[-1]) if fit else None

    def _round(
        self,
        number: int,
        lattice: Lattice,
        surfaces: list[Surface],
        points: list[Array],
        budget: Budget,
    ) -> tuple[list[Array], tuple[list[Comparison], Refinement] | None]:
        """The minima to go on from, and the end if this round is the last."""
        own = (
            budget.part(SHARES[number][1])
            if budget.seconds < math.inf
            else budget.within(SEARCH_SECONDS)
        )
        if (found := self._fit(lattice, surfaces, points, not number, own)) is None:
            if number == len(SHARES) - 1:
                raise SettingError(
                    "Too few measured points are within the method's reach to refine."
                )
            return [
                np.r_[points[0][:-1] / (1 + 3 * self.energies), 1.0].clip(
                    *np.c_[self.bounds, [0, 9]]
                )
            ], None
        fit, landscape, minima, gained = found
        unit = max(minima[0].chi_square / max(fit.freedom, 1), 1)
        close = math.inf if self.is_rough else minima[0].chi_square + 10 * RIVAL * unit
        points = [x.point for x in minima if x.chi_square < close][:6]
        # A method with no noise need not be run again. Any other gets its longest run in round 2.
        is_exact = not any(x.total_error for y in surfaces for x in y.values)
        settled = gained < SETTLED * unit and number >= (1 if is_exact else 2)
        if not settled and number < len(SHARES) - 1:
            return points, None
        minima += [Found(x.chi_square + fit.freedom, x.point) for x in self.rivals]
        verdict = Verdict(landscape, fit, minima, self.names)
        refinement = verdict.refinement(
            self.weiss, self.other_weiss, own.within(min(budget.seconds / 2, 30))
        )
        doubts = list(fit.warnings)
        if max(gained, verdict.unfinished(fit) if self.is_rough else 0) > 9 * unit:
            message = "The couplings still moved in the last round, and are withheld. Start from "
            last = " ".join(f"{k}={x:.4g}" for k, x in refinement.minima[0].couplings.items())
            doubts.append(Alert("not_converged", f"{message}--set {last}, with more --minutes."))
        if any(x.code == "not_converged" for x in doubts):
            refinement = replace(
                refinement, values={k: x.withheld() for k, x in refinement.values.items()}
            )
        refinement = replace(refinement, warnings=refinement.warnings + doubts)
        return points, (comparisons(surfaces, fit, verdict.slopes), refinement)

    def _descend(
        self, lattice: Lattice, surfaces: list[Surface], start: Found, budget: Budget
    ) -> tuple[Found, float]:
        if (fitted := self._fit(lattice, surfaces, [start.point], False, budget)) is None:
            return start, 0.0
        fit, _, (best, *_), gained = fitted
        return Found(best.chi_square - fit.freedom, best.point), gained

    def _judged_minimum(self, point: Array, name: str, budget: Budget) -> Found:
        """The one below this point, with the guide corrected there."""
        context, found = self.context, Found(0.0, point)
        for turn in range(JUDGMENTS):
            own = budget.part(1 / (JUDGMENTS - turn))
            own = own if own.seconds < math.inf else own.within(2 * CONTEST_SECONDS)
            lattice, _, surfaces = self._surfaces(
                found.point[:-1], f"{name}, {turn}", own.part(0.5)
            )
            if context.stop.cut_short:
                break
            work = partial(self._descend, lattice, surfaces, found, own)
            found, gained = context.ranks.on_first(work)
            if gained < RIVAL:
                break
        return found

    def _contest(self, points: list[Array], budget: Budget) -> list[Array]:
        """The best of the distinct `points`. The others become its rivals."""
        chosen = distinct(points, 0.15)[:RIVALS]
        if len(chosen) == 1:
            return chosen
        judged = [
            self._judged_minimum(x, f"rival {k}", budget.part(1 / (len(chosen) - k)))
            for k, x in enumerate(chosen)
        ]
        # Of those that fit about as well, the one nearest the file's values goes on.
        least = min(x.chi_square for x in judged)
        tied = [x for x in judged if x.chi_square < least + RIVAL / 2]
        best = min(tied, key=lambda x: float(np.linalg.norm(x.point[:-1] - self.start)))
        self.rivals = [x for x in judged if len(distinct([best.point, x.point], 0.15)) > 1]
        return [best.point]

    def run(self, budget: Budget) -> Outcome:
        context, stop = self.context, self.context.stop
        first = context.state.get("round", 0)
        budget = budget.part(ROUGH_SHARE if self.is_rough else 1)
        start = np.r_[self.start.clip(*self.bounds), 1.0]
        points = list(map(np.array, context.state.get("points", [start])))
        self.rivals = [Found(x, np.array(point)) for x, point in context.state.get("rivals", ())]
        with Progress("refining", context.show and context.ranks.first) as bar:
            for number in range(first, len(SHARES)):
                bar.show(
                    number / 4,
                    ", ".join(f"{k} = {x:.4g}" for k, x in self._named(points[0]).items()),
                )
                rivals = [(float(x), point.tolist()) for x, point in self.rivals]
                context.keep(
                    {"round": number, "points": [x.tolist() for x in points], "rivals": rivals}
                )
                lattice, results, surfaces = self._surfaces(
                    points[0][:-1], number, budget.part(SHARES[number][0])
                )
                if stop.cut_short:
                    break
                work = partial(self._round, number, lattice, surfaces, points, budget)
                if (found := context.ranks.on_first(partial(stop.attempt, work))) is None:
                    stop.cut_short = True
                    context.checkpoint.save()
                    break
                points, end = found
                if end:
                    return Outcome(lattice, results, *end)
                if self.is_rough and not number:
                    points = self._contest(points, budget.part(CONTEST_SHARE))
                    if stop.cut_short:
                        break
        advice = " Go on with --resume." if context.checkpoint.path else ""
        log.warning("Interrupted near %s.%s", self._named(points[0]), advice)
        return Outcome(lattice, [], [], None)
