"""The couplings' errors at the best minimum, and what the data leave open."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..methods.budget import Budget
from ..reports.fit_results import Minimum, Refinement
from .comparison import Fit, errors_of, misfit
from .regression import covariance
from .search import Found, Landscape
from .surface import Array

RIVAL = 12.0  # of chi^2, within which another minimum fits about as well
LOOSEST = 0.25  # an error above this share of the largest coupling withholds its coupling
REACH = 2.5  # errors, at which the true chi^2 is looked at. An error grows until it is right there


class Verdict:
    def __init__(
        self, landscape: Landscape, fit: Fit, minima: Sequence[Found], names: Sequence[str]
    ) -> None:
        self.landscape, self.minima, self.names = landscape, minima, list(names)
        (self.chi_square, self.point), count = minima[0], len(names)
        self.slopes, self.freedom = landscape.slopes(self.point), fit.freedom - count
        self.misfit = misfit(self.chi_square, self.freedom)
        # What one unit of chi^2 is worth. A model that does not fit widens every error.
        self.unit = self.chi_square / self.freedom if self.misfit and self.freedom > 0 else 1.0
        free = int(landscape.free.sum())
        self.covariance = (
            self.unit * errors_of(fit.regression, fit.solution, self.slopes)[:free, :free]
        )
        self.linear = self.covariance.diagonal() ** 0.5
        self.largest = abs(self.point[:-1]).max()
        assert fit.regression.lattice.laboratory is not None
        self.g = fit.regression.lattice.laboratory.g

    def unfinished(self, fit: Fit) -> float:
        """What one more step of Gauss and Newton would take off chi^2, away from any bound."""
        if abs(self.landscape.bounds - self.point)[:, :-1].min() < 1e-3 * self.largest:
            return 0.0
        design = fit.regression.with_slopes(fit.solution, self.slopes)
        pull = design.T @ fit.solution.residuals
        return float(pull @ covariance(design) @ pull)

    def _moved(self, change: Array) -> Array:
        point = self.point.copy()
        point[self.landscape.free] += change
        return point

    def _error(self, k: int) -> float:
        """From chi^2 itself, with all else at its best, on the flatter side. A valley has none."""
        if self.linear[k] > LOOSEST * self.largest:
            return math.inf
        rises, (low, high) = [REACH**2], self.landscape.bounds[:, k]
        for side in (REACH, -REACH):
            point = self._moved(side * self.covariance[k] / self.linear[k])
            if low <= point[k] <= high:
                found = self.landscape.descend(
                    point, held=k, steps=5 if self.landscape.guide.seconds > 0.1 else 15
                )
                rises.append((found.chi_square - self.chi_square) / self.unit)
        error = self.linear[k] * REACH / math.sqrt(max(min(rises), 1e-9))
        return error if min(rises) > 1 and error <= LOOSEST * self.largest else math.inf

    def _covering(self, errors: Array) -> Array:
        """Wide enough for each rival, unless it only exchanges the couplings' names."""
        values = self.point[:-1]
        for other in self._rivals(errors):
            rise = (other.chi_square - self.chi_square) / self.unit
            renamed = abs(np.sort(other.point[:-1]) - np.sort(values)).max() < errors.min() / 3
            if not renamed:
                apart = abs(other.point[:-1] - values)
                errors = np.maximum(errors, apart / math.sqrt(max(rise, REACH**2)))
        return np.where(errors <= LOOSEST * self.largest, errors, math.inf)

    def _rivals(self, errors: Array) -> list[Found]:
        """Those that the errors do not cover."""
        close = (x for x in self.minima[1:] if x.chi_square < self.chi_square + RIVAL * self.unit)
        return [x for x in close if (abs(x.point - self.point)[:-1] > 3 * errors).any()]

    def _combinations(self, weiss: Array, rest: float) -> dict[str, Estimate]:
        """The Curie-Weiss temperature if the data fix it, or else the best fixed direction."""
        count = len(self.names)
        own, close = self.covariance[:count, :count], self.chi_square + 4 * self.unit
        best = np.linalg.eigh(own)[1][:, 0]
        is_near = abs(best @ weiss) > 0.995 * np.linalg.norm(weiss)
        options = {
            "the Curie-Weiss temperature in K, ": (weiss, rest),
            "nearly the Curie-Weiss sum, " if is_near else "": (
                best / best[abs(best).argmax()],
                0.0,
            ),
        }
        for title, (weights, constant) in options.items():
            value = weights @ self.point[:-1] + constant
            along = [
                weights @ x.point[:-1] + constant - value
                for x in self.minima
                if x.chi_square < close
            ]
            error = math.hypot(math.sqrt(abs(weights @ own @ weights)), max(map(abs, along)) / 2)
            if error < LOOSEST * abs(value):
                terms = [f"{x:+.4g} {name}" for x, name in zip(weights, self.names, strict=True)]
                terms += [f"{constant:+.4g}"] * bool(abs(constant) > 1e-6 * abs(value))
                return {title + " ".join(terms).removeprefix("+"): Estimate(float(value), error)}
        return {}

    def _map(self, budget: Budget) -> list[list[list[float]]]:
        """Along the axes of the first two couplings' ellipse, with the others following them."""
        if len(self.names) < 2:
            return []
        pair = self.covariance[:2, :2]
        squares, axes = np.linalg.eigh(pair)
        halves = axes * (4 * abs(squares) ** 0.5).clip(max=self.largest)
        side = int(
            np.clip(math.sqrt(budget.seconds / max(self.landscape.guide.seconds, 0.02)), 5, 11)
        )
        rows = []
        for shares in itertools.product(np.linspace(-1, 1, side), repeat=2):
            change = self.covariance[:, :2] @ np.linalg.lstsq(pair, halves @ shares)[0]
            point = self._moved(change)
            point[-1] = np.clip(point[-1], *self.landscape.bounds[:, -1])
            rows.append(
                [*point[:2], (self.landscape.solve(point).chi_square - self.chi_square) / self.unit]
            )
        return np.array(rows).T.reshape(3, side, side).tolist()  # type: ignore[no-any-return, unused-ignore]

    def refinement(self, weiss: Array, rest: float, budget: Budget) -> Refinement:
        """The Curie-Weiss temperature is `weiss` times the couplings, plus the `rest`."""
        local = np.array([self._error(k) for k in range(len(self.names))])
        errors, rivals = self._covering(local), self._rivals(local)
        values = {
            name: Estimate(x, error) if error < math.inf else Estimate()
            for name, x, error in zip(
                self.names, self.point.tolist(), errors.tolist(), strict=False
            )
        }
        if self.landscape.free[-1]:
            apart = [abs(x.point[-1] - self.point[-1]) / math.sqrt(RIVAL) for x in rivals]
            error = float(max([self.linear[-1], *apart]))
            values["g"] = Estimate(float(self.point[-1]), error).scaled(self.g)
        listed = [
            Minimum(
                dict(zip(self.names, x.point.tolist(), strict=False)),
                self.g * float(x.point[-1]),
                x.chi_square,
            )
            for x in (self.minima[0], *rivals)
        ]
        warnings, loose = list(self.misfit), [x for x in self.names if values[x].mean is None]
        combinations = self._combinations(weiss, rest) if loose else {}
        if loose:
            fixed = "".join(f" They fix {name} = {x}." for name, x in combinations.items())
            advice = "Choose a minimum with --bounds, or add" if rivals else "Add"
            message = f"The data do not fix {' or '.join(loose)}.{fixed} "
            message += f"{advice} colder points, or M(B)."
            warnings.append(Alert("not_fixed", message))
        if listed[1:]:
            message = (
                f"{len(listed) - 1} other set(s) of couplings fit about as well, and are listed."
            )
            warnings.append(
                Alert("other_minima", f"{message} More curves, or --bounds, may decide.")
            )
        room = abs(self.landscape.bounds - self.point).min(0)[:-1]
        for name in np.array(self.names)[
            (room < np.minimum(errors, 1e-3 * self.largest)) & np.isfinite(errors)
        ]:
            warnings.append(
                Alert("at_bound", f"{name} lies at its bound, and the data want it beyond.")
            )
        correlations = self.covariance / np.outer(self.linear, self.linear)
        reduced = self.chi_square / max(self.freedom, 1)
        return Refinement(
            values,
            listed,
            correlations.tolist(),
            reduced,
            combinations,
            warnings,
            self._map(budget),
        )
