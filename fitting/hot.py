"""The fit of a magnet's hot points by its high-temperature series."""

import numpy as np
import torch

from ..methods.budget import Budget
from .data import temperatures_of
from .fit import Fit
from .forward.expansion import Expansion
from .plan import Plan
from .summary import Summary

SERIES_SECONDS = 12.0  # for its polynomials, by the rough figures
MOST_ROUNDS = 6
# The shares of the time for the first search on the series, and for a later one.
FOR_FIRST_SEARCH = 0.2
FOR_LATER_SEARCH = 0.1


class HotFit:
    """`summary` is None if too few points are within the series' reach, or it does not settle."""

    def __init__(self, plan: Plan, budget: Budget, device: torch.device) -> None:
        assert plan.networks is not None
        seconds = min(budget.allowed / 4, SERIES_SECONDS * (4 if plan.only_series else 1))
        self.plan = plan
        self.model = Expansion(plan.parameters, plan.networks, seconds, device)
        fit = self._fit(budget)
        self.summary = Summary(fit, budget) if fit else None
        if self.summary and any(x.code == "not_converged" for x in self.summary.warnings):
            self.summary = None  # Couplings so weak that cold points count as hot need a wild g.

    def _fit(self, budget: Budget) -> Fit | None:
        """Find the couplings and the reach in turn, from the hot end,
        since each depends on the other.
        """
        plan = self.plan
        model = self.model
        count = self.plan.sample.count
        temperatures = [np.array(x.x) * (x.quantity != "M") for x in plan.curves]
        hottest = np.sort(np.concatenate(temperatures))[::-1]
        least = min(hottest[0] / 3, hottest[: 2 * count + 4][-1])
        model.kept = [(x >= least) & (x > 0) for x in temperatures]
        for number in range(MOST_ROUNDS):
            fit = plan.fit(model)
            if fit.measured > fit.unknowns:
                fit.explore(budget.part(FOR_FIRST_SEARCH))
            if fit.measured <= fit.unknowns or not len(fit.points):
                return None
            reach = model.within_reach(fit.best[:count], plan.curves)
            if number > 1:  # from here on it only shrinks, so that it settles
                reach = [x & y for x, y in zip(reach, model.kept, strict=True)]
            if all(map(np.array_equal, reach, model.kept)):
                break
            model.kept = reach
        else:
            return None

        def descend(hot_fit: Fit) -> None:
            hot_fit.points = fit.points
            if hot_fit.coldest:
                hot_fit.explore(budget.part(FOR_LATER_SEARCH))
            hot_fit.settle(budget.part(0.5))

        return plan.in_range(model, descend)

    @property
    def is_whole(self) -> bool:
        """Tell whether it fits, and no other method could add a point to it."""
        if not self.summary or self.summary.is_bad:
            return False
        fit = self.summary.fit
        lowest = max(fit.coldest, self.model.ordering(fit.best[: fit.sample.count]))
        pairs = zip(fit.curves, fit.reached, strict=True)
        return not any((temperatures_of(x)[~kept] > lowest).any() for x, kept in pairs)

    def curie_weiss_note(self) -> list[str]:
        if not self.summary or self.summary.is_bad or not (found := self.summary.curie_weiss()):
            return []
        fit = self.summary.fit
        [value] = found.values()
        coldest = min(float(x.temperatures.min()) for x in fit.data)
        return [
            f"By the series alone, the {fit.measured} points from {coldest:.3g} K on fix the "
            f"Curie-Weiss temperature at {value} K."
        ]

    def ordering_note(self, fit: Fit) -> list[str]:
        ordering = self.model.ordering(fit.best[: fit.sample.count])
        if all(temperatures_of(x).min() > ordering for x in fit.curves):
            return []
        return [
            f"With these couplings the crystal may order below {ordering:.3g} K, so no colder "
            "point is fitted."
        ]
