"""The fit with one forward model: its minima, the noise at the best of them, and the errors."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import SettingError
from ..magnets.units import CHI_A_MOMENT
from ..methods.budget import Budget
from ..readers.curve import Curve
from .data import Data, temperatures_of
from .forward.grids import direction_of
from .forward.interface import Forward
from .noise import Noise, estimated
from .objective import Misfit
from .sample import Sample, in_its_unit
from .search import descend, distinct, explore

RIVAL = 9.0  # the rise of chi^2 within which another minimum fits about as well
VALLEY = 4.0  # and that within which a point that is no minimum must lie within two errors
EQUALLY_WELL = 0.1
FEWEST_POINTS = 3
# The largest coupling is looked for from this share of the lowest temperature, to this multiple of
# the highest. None is let beyond the third factor, where no point could feel it any more.
WEAKEST = 0.3
STRONGEST = 3.0
BEYOND_SIGHT = 12.0
LARGEST_SPLITTING = 300.0  # of a single ion in kelvin, past which a spin Hamiltonian means little
# Ions whose orbital moment is quenched have a mean g within this factor of 2, as Cu(II) has. Each
# further step in ln g counts as one standard deviation.
PLAUSIBLE_G = 1.15
IMPLAUSIBLE_STEP = 0.03
RESOLVED = 0.3  # the change of chi^2 below which a finer forward model is not needed
POLISH_SECONDS = 20.0  # by the rough figures, which limit the minima that a slow model follows
POLISH_STEPS = 5  # that a descent from near a minimum takes, roughly
# A finer model must leave time for so many points, within the budget or within these seconds.
POINTS_TO_FINISH = 40
LONGEST_FINISH = 600.0
# Two minima are relabellings if their curves differ by less than this many errors in all, and
# the sizes of their couplings by less than this share of the largest. Both are chosen by hand.
SAME_CURVES = 0.3
SAME_SIZES = 0.02
EXACTLY_SAME = 1e-3  # errors, by which a symmetry of the model may still change the curves
SLOWEST_TO_EXCHANGE = 0.3  # the rough seconds of a point, past which no exchange is tried
ALONG_THE_VALLEY = 0.1  # the share of the largest coupling from which a point is far from a minimum


class Fit:
    """`bounds` [2, P] are those of the user and of g. `points` [S, P] has the best one first."""

    def __init__(
        self,
        forward: Forward,
        sample: Sample,
        curves: Sequence[Curve],
        bounds: Tensor,
        coldest: float = 0.0,
    ) -> None:
        self.forward = forward
        self.sample = sample
        self.curves = curves
        self.bounds = bounds
        self.coldest = coldest  # points below this temperature are left out
        self.reached = [
            forward.reached(k, x) & (temperatures_of(x) >= coldest) for k, x in enumerate(curves)
        ]
        self.data = [Data.of(curves[k], k, x) for k, x in enumerate(self.reached) if x.any()]
        self.noises = [Noise.usual(x, sample.options) for x in self.data]
        self.measured = int(sum(x.sum() for x in self.reached))
        self.points = sample.with_own_terms(torch.tensor(sample.parameters.start)[None])
        self.rises = torch.zeros(1, dtype=torch.float64)  # of chi^2, from the best point's
        self.valley = self.points[:0]
        self.unlikely = self.points[:0]  # minima that fit as well, but only with an implausible g
        self.truncation: Tensor | float = 0.0  # what a finer forward model would still change

    @property
    def best(self) -> Tensor:
        return self.points[0]

    @property
    def unknowns(self) -> int:
        return len(self.best) + len(self.sample.columns(self.data))

    @property
    def estimates_errors(self) -> bool:
        """Tell whether the user has stated the errors of no curve."""
        return all(self.sample.options.of(x).errors == "auto" for x in self.curves)

    def check_points(self) -> None:
        if self.measured <= self.unknowns:
            raise SettingError(
                f"{self.measured} measured points are within reach, and the fit has "
                f"{self.unknowns} unknowns. Give more points, or refine fewer couplings."
            )

    def objective(self) -> Misfit:
        return Misfit(self.forward, self.sample, self.noises)

    @property
    def kelvins(self) -> tuple[float, float]:
        """Return the range of the largest coupling that these data could show."""
        cold = min(float(x.temperatures.min()) for x in self.data)
        hot = max(float(x.temperatures.max().maximum(x.fields.abs().max())) for x in self.data)
        return WEAKEST * cold, STRONGEST * hot

    def search_bounds(self) -> Tensor:
        """Return the `bounds` within what a sample can have, or what its file starts from."""
        parameters = self.sample.parameters
        bounds = self.bounds.clone()
        start = torch.tensor(parameters.start)
        kelvin = torch.tensor(parameters.kelvin + parameters.outer_kelvin)
        reach = (BEYOND_SIGHT / STRONGEST * self.kelvins[1] / kelvin).maximum(2 * start.abs())
        of_ions = torch.tensor(parameters.ions[1:].any((1, 2, 3)))
        reach = reach.minimum((LARGEST_SPLITTING / kelvin).maximum(2 * start.abs())).where(
            of_ions, reach
        )
        reach = reach.where(kelvin > 0, 3 * start.abs().clamp(min=1))
        low = (-reach).where((kelvin > 0) | (start < 1), start / 3)  # a principal g stays positive
        bounds[:, : len(start)] = bounds[:, : len(start)].clamp(low, reach)
        return bounds

    def explore(
        self, budget: Budget, attempt: int = 0, margin: float = 3, with_own_errors: bool = False
    ) -> None:
        """Search all couplings, with the usual noise, which no wrong minimum has shaped."""
        self.noises = [Noise.usual(x, self.sample.options) for x in self.data]
        if with_own_errors:
            self.count_own_errors()
        objective = self.objective()
        bounds = self.search_bounds()
        found = explore(objective, self.points, self.kelvins, bounds, budget, attempt)
        # Only those go on that could still win with the true noise or a finer model.
        self.points = found.points[found.chi_square < margin * (found.chi_square[0] + RIVAL)]

    def rank(self, budget: Budget, bounds: Tensor | None = None) -> Tensor:
        """Descend from each point, and order the minima. Return their chi^2."""
        objective = self.objective()
        bounds = self.search_bounds() if bounds is None else bounds
        points = self.points[: max(int(POLISH_SECONDS / POLISH_STEPS / objective.seconds), 2)]
        points, chi_square = descend(objective, points, bounds, budget)
        points = torch.stack(list(map(self._with_usual_axes, points)))
        self.points, chi_square = distinct(objective, points, chi_square, len(points))
        return chi_square

    def _with_usual_axes(self, point: Tensor) -> Tensor:
        if any(direction_of(x, self.sample.parameters.lattice) != () for x in self.curves):
            return point
        values = self.sample.parameters.with_usual_axes(point[: self.sample.count].numpy())
        return torch.cat([torch.tensor(values), point[len(values) :]])

    def count_own_errors(self) -> None:
        """Add the forward model's errors at the best point to the noise."""
        values = self.best[: self.sample.count]
        sizes = [len(x.x) for x in self.data]
        truncations = (self.best.new_zeros(sum(sizes)) + self.truncation).split(sizes)
        for k, (data, truncation) in enumerate(zip(self.data, truncations, strict=True)):
            ours = self.forward.errors(values, data)
            ours = ours if data.curve.quantity == "C" else in_its_unit(data, CHI_A_MOMENT * ours)
            self.noises[k] = self.noises[k].with_ours(
                ours.hypot(truncation), self.forward.error_length
            )

    def estimate_noise(self) -> None:
        self.count_own_errors()
        objective = self.objective()
        [curves], [slopes] = objective.with_slopes(self.best[None])
        # The nonlinear unknowns get a wide prior, or a flat valley would absorb any misfit.
        priors = torch.cat([objective.scales(self.best[None])[0] ** -2, objective.priors])
        design = torch.cat([slopes.T, objective.columns], 1)
        self.noises = estimated(self.noises, objective.y - curves, design, priors)

    def resolve(self, budget: Budget) -> None:
        """Refine the forward model, until that no longer changes the best curves."""
        while finer := self.forward.finer():
            coarse = self.objective()
            fine = Misfit(finer, self.sample, self.noises)
            change = (fine.curves(self.best[None]) - coarse.curves(self.best[None]))[0]
            is_resolved = coarse.whitened(change).square().sum() < RESOLVED
            if is_resolved or POINTS_TO_FINISH * finer.seconds > min(
                budget.allowed, LONGEST_FINISH
            ):
                self.truncation = change
                return
            self.forward = finer
            self.rank(budget)
            self.estimate_noise()

    def settle(self, budget: Budget) -> None:
        """Alternate between the noise and the best point, and then judge the other minima."""
        passed = self.points
        self.rank(budget)
        self.estimate_noise()
        self.resolve(budget)
        self.rank(budget)
        self.estimate_noise()
        self.rank(budget)
        if not self.sample.count:  # A comparison has only one minimum.
            self.points = self.points[:1]
            return
        # A wrong minimum may absorb a smooth misfit and so hide it. Rivals get twice as much.
        objective = self.objective()
        noises = [x.with_misfit(4 * float(x.weights[-1])) for x in self.noises]
        rises = Misfit(self.forward, self.sample, noises).rises(self.points, self.best)
        # A minimum with unphysical couplings does not count beside a physical one.
        is_wild = self._is_wild(self.points)
        doubted = rises + self.implausibility(self.points)
        doubted -= doubted.min()
        kept = doubted < RIVAL
        self.unlikely = self.points[(rises < RIVAL) & ~kept & ~is_wild]
        rises = doubted
        kept = kept & ~is_wild if (kept & ~is_wild).any() else kept
        points, rises = self.without_relabellings(objective, self.points[kept], rises[kept])
        # Of those that fit equally well, the one nearest the file's values leads.
        distance = (
            points[:, : self.sample.count] - torch.tensor(self.sample.parameters.start)
        ).norm(dim=1)
        first = int(distance.where(rises < rises.min() + EQUALLY_WELL, math.inf).argmin())
        order = [first, *(k for k in range(len(points)) if k != first)]
        self.points = points[order]
        self.rises = rises[order] - rises[first]
        self._follow_valley(objective, passed[: max(int(2 / objective.seconds), 1)])

    def _follow_valley(self, objective: Misfit, passed: Tensor) -> None:
        """Keep the search's points on the floor of a long valley, which a descent runs out of."""
        passed = torch.stack(list(map(self._with_usual_axes, passed)))
        tried, known = (
            x[:, : self.sample.count].abs().sort(1).values for x in (passed, self.points)
        )
        # Those near a minimum, or near its image with names exchanged, add nothing to its errors.
        largest = objective.scales(self.points[:1]).max()
        is_far = torch.cdist(tried, known).amin(1) > ALONG_THE_VALLEY * largest
        doubts = self.implausibility(passed) - self.implausibility(self.points[:1])
        is_low = objective.rises(passed, self.best) + doubts < VALLEY
        self.valley = passed[is_low & is_far & ~self._is_wild(passed)]

    def implausibility(self, points: Tensor) -> Tensor:
        """Return what a g far from the file's adds to chi^2, when minima are compared."""
        if "g" in self.sample.options.known:
            return 0 * points[:, 0]
        excess = (self.sample.ratio(points).log().abs() - math.log(PLAUSIBLE_G)).clamp(min=0)
        return (excess / IMPLAUSIBLE_STEP).square().clamp(max=2 * RIVAL)

    def _is_wild(self, points: Tensor) -> Tensor:
        """Tell for each point whether it has couplings that no sample has."""
        kelvin = torch.tensor(self.sample.parameters.kelvin)
        bounds = self.search_bounds()
        is_large = (points[:, : self.sample.count].abs() * kelvin > 2 * self.kelvins[1]).any(1)
        return is_large | ((points[:, None] == bounds) & (bounds != self.bounds)).flatten(1).any(1)

    def without_relabellings(
        self, objective: Misfit, points: Tensor, rises: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Count as one the minima that only exchange names or signs, and have the same curves.

        Of each such set, the one nearest the file's values stands for all.
        """
        count = self.sample.count
        start = torch.tensor(self.sample.parameters.start)
        curves = objective.projected(objective.curves(points))
        sizes = points[:, :count].abs().sort(1).values / objective.scales(points[:1]).max()
        same = torch.cdist(curves, curves) < SAME_CURVES
        same &= torch.cdist(sizes, sizes, math.inf) < SAME_SIZES
        distance = (points[:, :count] - start).norm(dim=1)
        kept = []
        for k in (k for k in range(len(points)) if not same[k, :k].any()):
            images = [points[int(distance.where(same[k], math.inf).argmin())]]
            kept.append(
                min(
                    images + list(self.exchanged(objective, images[0]).values()),
                    key=lambda x: float((x[:count] - start).norm()),
                )
            )
        return torch.stack(kept), rises[~same.tril(-1).any(1)]

    def exchanged(self, objective: Misfit, point: Tensor) -> dict[tuple[int, int], Tensor]:
        """Return the points that exchange two couplings and keep the curves, by that pair."""
        couplings = self.sample.parameters.kelvin.nonzero()[0].tolist()
        pairs = list(itertools.combinations(couplings, 2))
        if not pairs or objective.seconds > SLOWEST_TO_EXCHANGE:
            return {}
        images = [point.index_copy(0, torch.tensor([i, j]), point[[j, i]]) for i, j in pairs]
        points = torch.stack([point, *images])
        curves = objective.whitened(objective.curves(points))
        is_same = (curves - curves[0]).norm(dim=1) < EXACTLY_SAME
        is_same &= (points.clamp(*self.bounds) == points).all(1)
        is_same &= objective.penalty(points) < objective.penalty(points[:1]) + EQUALLY_WELL
        return {pair: x for pair, x, same in zip(pairs, images, is_same[1:], strict=True) if same}
