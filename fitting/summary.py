"""What a fit has found, as the comparisons and the refinement of a report."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..analysis.alerts import Alert
from ..analysis.uncertainty import few_bins_factor
from ..analysis.value import Estimate
from ..methods.budget import Budget
from ..reports.fit_results import SUPPORT, Comparison, Minimum, Refinement
from .data import Data, abscissa
from .diagnosis import Residuals, doubts
from .fit import Fit
from .forward.grids import direction_of
from .search import profile_errors

LOOSEST = 0.25  # an error above this share of the largest coupling leaves its coupling open
COVERED = 1.8  # errors, within which another minimum must lie, so that two errors cover its width
MOST_LISTED = 6  # minima
LINE_POINTS = 300
MAP_SECONDS = 5.0  # by the rough figures
# A curve is named as fixing a coupling if it has this share of the information, and then with the
# range between these quantiles of it.
INFORMATIVE = 0.1
INFORMATIVE_RANGE = [0.1, 0.9]
MAP_SIDES = (5, 11)  # the fewest and the most points along a side of the map of chi^2


class Summary:
    def __init__(self, fit: Fit, budget: Budget) -> None:
        self.fit = fit
        self.budget = budget
        self.sample = fit.sample
        self.objective = fit.objective()
        self.names = fit.sample.parameters.names
        [self.curves], [self.slopes] = self.objective.with_slopes(fit.best[None])
        self.linear = self.objective.linear(self.curves)
        self.residuals = Residuals(fit, self.curves, self.slopes)
        self.freedom = fit.measured - fit.unknowns
        self.is_bad = self.residuals.is_bad
        # The noise is itself estimated. Errors that the user states may also be too small.
        free = max(len(self.objective.y) - fit.unknowns, 1)
        reduced = (
            float(self.objective.projected(self.objective.y - self.curves).square().sum()) / free
        )
        self.widening = (
            few_bins_factor(free + 2) if fit.estimates_errors else math.sqrt(max(reduced, 1))
        )
        self.covariance = self.widening**2 * self.objective.covariance(self.slopes)

    @cached_property
    def _others(self) -> dict[tuple[str, str], Estimate]:
        """Return the unknowns that are no refined names,
        with errors that cover the other minima.
        """
        count = self.sample.count
        best = self.fit.best
        errors = self.covariance.diagonal().sqrt()
        errors[: len(best)] = errors[: len(best)].maximum(self._covering())
        terms = [("g", "")] if self.sample.fits_g else []
        if self.sample.options.free_spins:
            terms.append(("free spins", ""))
        values = torch.stack([torch.cat([best, self.linear]), errors], 1)[count:].tolist()
        found = {k: Estimate(*x) for k, x in zip(terms + self.objective.terms, values, strict=True)}
        if ("g", "") in found:
            found["g", ""] = found["g", ""].scaled(self._g(best) / float(self.sample.ratio(best)))
        return found

    def _g(self, point: Tensor) -> float:
        return float(self.sample.g_of(point))

    def _covering(self) -> Tensor:
        """Return the least errors [P] that cover each minimum, and the floor of a long valley."""
        points = torch.cat([self.fit.points, self.fit.valley])
        return (points - self.fit.best).abs().amax(0) / COVERED

    def _model(self, data: Data) -> Tensor:
        linear = dict(zip(self.objective.terms, self.linear, strict=True))
        curves = self.sample.curves(
            self.fit.forward, self.fit.best[None, None], [*self.fit.data, data]
        )
        extra = sum(linear[term] * x for term, x in self.sample.columns([data]).items())
        return curves[0, 0, -len(data.x) :] + extra

    def _comparison(self, place: int) -> Comparison:
        from scipy.interpolate import CubicSpline

        data = self.fit.data[place]
        noise = self.fit.noises[place]
        curve = data.curve
        kept = self.fit.reached[data.number]
        x, y = np.array([curve.x, curve.y])[:, kept]
        spaced = np.linspace if curve.quantity == "M" else np.geomspace
        line = np.unique(spaced(x.min(), x.max(), LINE_POINTS))
        both = self._model(data.at(torch.tensor(np.r_[line, data.x]))).numpy()
        fitted = both[len(line) :]
        variance = (noise.scatter * data.counts + noise.ours**2).numpy()
        if len(data.x) < len(x):  # a long curve was averaged in bins
            along = abscissa(curve, x)
            fitted = CubicSpline(abscissa(curve, line), both[: len(line)])(along)
            variance = np.interp(along, abscissa(curve, data.x.numpy()), variance)
        apart = (y - fitted) / np.sqrt(variance)
        lists = np.full((2, len(kept)), None)
        lists[:, kept] = fitted.tolist(), apart.tolist()
        level = ("constant" if curve.quantity == "C" else "background", curve.name)
        held = Estimate(
            (self.sample.options.of(curve).background or 0.0) * (curve.quantity != "C"), 0.0
        )
        return Comparison(
            curve,
            lists[0].tolist(),
            lists[1].tolist(),
            background=self._others.get(level, held),
            chi_square=float(apart @ apart),
            noise=float((noise.scatter * data.counts).mean().sqrt()) / data.height,
            misfit=float(self.residuals.smooth[place].square().mean().sqrt()) / data.height,
            line=[line.tolist(), both[: len(line)].tolist()],
        )

    @cached_property
    def warnings(self) -> list[Alert]:
        return doubts(self.residuals, self._others, self._g(self.fit.best), self.freedom)

    def comparisons(self) -> list[Comparison]:
        """Return a comparison for each curve, with its share of the degrees of freedom."""
        fit = self.fit
        converged = all(x.code != "not_converged" for x in self.warnings)
        g = self._others.get(("g", ""))
        terms = {name: x for (name, file), x in self._others.items() if not file and name != "g"}
        found = [Comparison(x, [None] * len(x.x), [None] * len(x.x)) for x in fit.curves]
        ends = np.cumsum([0, *(x.sum() for x in fit.reached)]) * self.freedom // fit.measured
        for place, data in enumerate(fit.data):
            found[data.number] = replace(
                self._comparison(place),
                g=g if converged or g is None else Estimate(best=g.mean),
                freedom=int(np.diff(ends)[data.number]),
                converged=converged,
                warnings=self.warnings,
                terms=terms,
            )
        return found

    def curie_weiss(self) -> dict[str, Estimate]:
        """Return the Curie-Weiss temperature, which hot data fix even if they fix no coupling."""
        constant, *weights = self.sample.parameters.curie_weiss.tolist()
        count = self.sample.count
        slopes = self.covariance.new_tensor(weights)
        values = self.fit.points[self.fit.rises < 4, :count] @ slopes + constant
        # A valley is followed only as far as the couplings are large, since it is not straight.
        covariance = self.covariance[:count, :count]
        widths = self.objective.scales(self.fit.points)[0, :count]
        limited = covariance - covariance @ torch.linalg.solve(
            covariance + widths.diag() ** 2, covariance
        )
        variance = float(slopes @ limited @ slopes)
        error = math.hypot(abs(variance) ** 0.5, float((values - values[0]).abs().max()) / 2)
        terms = [f"{x:+.4g} {name}" for x, name in zip(weights, self.names, strict=True) if x]
        if constant:
            terms.append(f"{constant:+.4g}")
        text = " ".join(terms).removeprefix("+")
        found = {f"the Curie-Weiss temperature in K, {text}": Estimate(float(values[0]), error)}
        return found if error < LOOSEST * abs(values[0]) else {}

    @property
    def is_decisive(self) -> bool:
        """Tell whether it fits, and fixes the couplings well enough to start a colder fit."""
        count = self.sample.count
        best = self.fit.best
        errors = self.covariance.diagonal()[:count].sqrt()
        scales = self.objective.scales(best[None])[0, :count]
        return not self.is_bad and bool((errors < LOOSEST / 2 * scales).all())

    def _supports(self, names: Sequence[str]) -> list[str]:
        """Say which points fix each name: those that give the middle 80% of its variance."""
        squares = self.objective.gains(self.slopes)[:, : len(self.objective.y)].square().numpy()
        ends = np.cumsum([len(x.x) for x in self.fit.data])[:-1]
        lines = []
        for name in names:
            of_parameter = squares[self.names.index(name)]
            parts = []
            for data, shares in zip(
                self.fit.data, np.split(of_parameter / of_parameter.sum(), ends), strict=True
            ):
                if shares.sum() > INFORMATIVE:
                    low, high = np.quantile(
                        data.x, INFORMATIVE_RANGE, weights=shares, method="inverted_cdf"
                    )
                    unit = "T" if data.curve.quantity == "M" else "K"
                    part = f"curve {data.curve.number} from {low:.3g} to {high:.3g} {unit}"
                    if len(self.fit.data) > 1:
                        part += f" ({shares.sum():.0%})"
                    parts.append(part)
            if parts:
                lines.append(f"{name} {SUPPORT} {' and '.join(parts)}.")
        return lines

    def _exchanges(self) -> list[str]:
        pairs = self.fit.exchanged(self.objective, self.fit.best)
        return [
            f"{self.names[i]} and {self.names[j]} can be exchanged with no change in any curve. "
            "They are given in the order that is nearest to the file's values."
            for i, j in pairs
        ]

    def _of_the_model(self, has_rivals: bool) -> list[Alert]:
        """Warn of what the kind of model leaves open, however well it fits."""
        parameters = self.sample.parameters
        lattice = parameters.lattice
        is_powder = all(direction_of(x, lattice) == () for x in self.fit.curves)
        if not (is_powder and parameters.in_crystal_field.sum() > 1):
            return []
        found = (
            "Several were found here, so none is given."
            if has_rivals
            else "The search found no other here, but the errors hold only for the terms that "
            "you freed."
        )
        message = (
            "Powder data seldom fix a crystal field, since many sets of its terms fit them. "
            f"{found} Add a single crystal's curves, or state measured values with --known."
        )
        return [Alert("crystal_field_open", message)]

    def _map(self) -> list[list[list[float]]]:
        """Return chi^2 over the error ellipse of the first two names, with the others following."""
        fit = self.fit
        objective = self.objective
        side = int(
            min(
                math.sqrt(3 * min(MAP_SECONDS, self.budget.allowed) / objective.seconds),
                MAP_SIDES[1],
            )
        )
        if len(self.names) < 2 or side < MAP_SIDES[0]:
            return []
        squares, axes = torch.linalg.eigh(self.covariance[:2, :2])
        halves = axes * (4 * squares.abs().sqrt()).clamp(
            max=objective.scales(fit.best[None])[0, :2].max()
        )
        shares = torch.tensor(list(itertools.product(np.linspace(-1, 1, side), repeat=2)))
        follow = torch.linalg.pinv(self.covariance[:2, :2]) @ self.covariance[:2, : len(fit.best)]
        points = fit.best + shares @ halves.T @ follow
        points[:, self.sample.count :].clamp_(*fit.bounds[:, self.sample.count :])
        rises = objective.rises(points, fit.best)
        rises = (rises / self.widening**2).clamp(max=1e12)
        return torch.stack([*points.T[:2], rises]).view(3, side, side).tolist()

    def refined(
        self, converged: bool = True, notes: Sequence[str] = ()
    ) -> tuple[list[Comparison], Refinement]:
        fit = self.fit
        count = self.sample.count
        comparisons = self.comparisons()
        covariance = self.covariance[: len(fit.best), : len(fit.best)]
        local = self.widening * profile_errors(
            self.objective,
            fit.best,
            covariance / self.widening**2,
            fit.bounds,
            fit.search_bounds(),
            self.budget,
        )
        errors = local.maximum(self._covering()[:count])
        scales = self.objective.scales(fit.best[None])[0]
        values = {
            name: Estimate(x, error, best=x) if error <= LOOSEST * scale else Estimate(best=x)
            for name, (x, error, scale) in zip(
                self.names,
                torch.stack([fit.best[:count], errors, scales[:count]], 1).tolist(),
                strict=True,
            )
        }
        if g := self._others.get(("g", "")):
            is_fixed = (g.error or 0) <= LOOSEST * abs(g.mean or 0)
            values["g"] = replace(g, best=g.mean) if is_fixed else Estimate(best=g.mean)
        chi_square = sum(x.chi_square or 0 for x in comparisons)
        # A minimum within the valley of an open coupling is no other minimum.
        is_other = ((fit.points - fit.best)[:, :count].abs() > 3 * local).any(1)
        minima = [
            Minimum(self.sample.parameters.named(point.numpy()), self._g(point), chi_square + rise)
            for k, (point, rise) in enumerate(zip(fit.points, fit.rises.tolist(), strict=True))
            if not k or is_other[k]
        ][:MOST_LISTED]

        warnings = [*self.warnings, *self._of_the_model(bool(minima[1:]))]
        if any(x.code == "crystal_field_open" for x in warnings) and minima[1:]:
            for name in np.array(self.names)[self.sample.parameters.in_crystal_field]:
                values[name] = Estimate(best=values[name].best)
        loose = [name for name, x in values.items() if x.mean is None]
        if loose and converged:
            advice = "Choose a minimum with --bounds, or add" if minima[1:] else "Add"
            message = f"The data do not fix {' or '.join(loose)}. {advice} colder points, or M(B)."
            warnings.append(Alert("not_fixed", message))
        if minima[1:]:
            message = "Other couplings fit about as well, and are listed. The errors cover them."
            warnings.append(Alert("other_minima", f"{message} More curves or --bounds may decide."))
        if len(fit.unlikely):
            rises = self.objective.rises(fit.unlikely, fit.best).tolist()
            minima += [
                Minimum(
                    self.sample.parameters.named(x.numpy()), self._g(x), chi_square + rise, False
                )
                for x, rise in zip(fit.unlikely[:2], rises, strict=False)
            ]
        if fit.coldest:
            message = (
                f"The model cannot describe the points below {fit.coldest:.3g} K, so they are "
            )
            message += "left out. The sample may order there, or have impurities: see --free-spins."
            warnings.append(Alert("cold_points_left_out", message))
        room = (fit.bounds - fit.best).abs().amin(0)[:count]
        for name in np.array(self.names)[(room < 1e-6 * scales[:count]).numpy()]:
            warnings.append(
                Alert("at_bound", f"{name} lies at its bound, and the data want it beyond.")
            )
        if not converged:
            last = " ".join(f"{k}={x:.4g}" for k, x in minima[0].couplings.items())
            message = "The couplings still moved in the last round, and are withheld. Start from"
            warnings.append(
                Alert("not_converged", f"{message} --set {last}, with more --minutes or --rounds.")
            )
        if any(x.code == "not_converged" for x in warnings):
            values = {name: Estimate(best=x.best) for name, x in values.items()}
        spreads = covariance.diagonal().sqrt()
        return comparisons, Refinement(
            values,
            minima,
            (covariance / spreads.outer(spreads))[: len(values), : len(values)].tolist(),
            chi_square / max(self.freedom, 1),
            self.curie_weiss() if loose else {},
            warnings,
            self._map(),
            self.sample.parameters.units,
            [
                *notes,
                *self._exchanges(),
                *self._supports([x for x in self.names if values[x].mean is not None]),
            ],
        )
