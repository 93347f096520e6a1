"""The minima of chi^2. A point holds the couplings, and then the ratio of g to the file's."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..methods.budget import Budget
from .guide import Curves, Guide
from .regression import Regression, Solution
from .surface import Array

WIDEST_G = 2.0  # the factor within which g is looked for
# Of a difference quotient, over the largest coupling. Lanczos needs the larger, since it jitters by
# some 0.1% as its low levels change.
STEP, WIDE_STEP = 2e-3, 0.025
DIRECTIONS, DESCENTS = 14, 3  # for each coupling: that are tried, and that are followed down
SCALE_STEP = 1.5


class Found(NamedTuple):
    chi_square: float
    point: Array


class Landscape:
    """`bounds` is [2, couplings]. `defect` is what the method adds to the guide's curves."""

    def __init__(
        self, regression: Regression, guide: Guide, bounds: Array, defect: Array | float = 0.0
    ) -> None:
        self.regression, self.guide, self.defect = regression, guide, defect
        self.curves: Curves = guide.curves(regression.surfaces)
        self.bounds = np.c_[bounds, [1 / WIDEST_G, WIDEST_G]]
        self.free = np.r_[np.ones(bounds.shape[1], dtype=bool), regression.fits_g]

    def magnet(self, point: Array) -> Array:
        return np.asarray(self.curves(point[:-1], point[-1]) + self.defect)

    def solve(self, point: Array) -> Solution:
        return self.regression.solve(point[-1], self.magnet(point))

    def scales(self, point: Array) -> Array:
        return np.r_[np.full(len(point) - 1, abs(point[:-1]).max() or 1.0), 1.0]

    def slopes(self, point: Array) -> list[Array]:
        """Of the curves, by each coupling."""
        steps = (STEP if self.guide.is_smooth else WIDE_STEP) * np.diag(self.scales(point))[:-1]
        return [(self.magnet(point + x) - self.magnet(point - x)) / (2 * x.max()) for x in steps]

    def _least(
        self, placed: Callable[[Array], Array], start: Array, bounds: Array, steps: int, step: float
    ) -> Found:
        """Over variables that are `placed` as a point, with this `step` in their differences."""
        from scipy.optimize import least_squares

        known: dict[bytes, tuple[Array, Array]] = {}

        def residuals(x: Array) -> Array:
            if x.tobytes() not in known:
                known[x.tobytes()] = (point := placed(x)), self.solve(point).residuals
            return known[x.tobytes()][1]

        def jacobian(x: Array) -> Array:
            return (
                np.array([residuals(x + y) - residuals(x) for y in step * np.eye(len(x))]).T / step
            )

        found = least_squares(
            residuals,
            start.clip(*bounds),
            jacobian,
            tuple(bounds),
            max_nfev=steps,
            ftol=1e-5,
            xtol=1e-6,
        )
        return Found(2 * found.cost, known[found.x.tobytes()][0])

    @property
    def is_slow_but_scales(self) -> bool:
        """Whether only the couplings' ratios cost time, so that all else is best fitted inside."""
        unbounded = np.isinf(self.bounds[:, :-1]).all()
        return bool(self.guide.scales_freely and not self.guide.is_smooth and unbounded)

    def rescaled(self, start: Array) -> Found:
        """With the best multiple of these couplings, and the best g."""
        bounds = np.c_[[-1, 1], self.bounds[:, -1]][:, : 1 + self.free[-1]]

        def placed(x: Array) -> Array:
            return np.r_[start[:-1] * math.exp(x[0]), x[-1] if self.free[-1] else start[-1]]

        return self._least(placed, np.array([0, start[-1]])[: len(bounds.T)], bounds, 30, 1e-6)

    def descend(self, start: Array, held: int | None = None, steps: int = 40) -> Found:
        """To the nearest minimum, perhaps with one coupling `held`."""
        start, by_ratios = start.clip(*self.bounds), held is None and self.is_slow_but_scales
        free = self.free & (np.arange(len(start)) != held)
        if by_ratios:
            start = self.rescaled(start).point
            free[[abs(start[:-1]).argmax(), -1]] = False
        scales = self.scales(start)[free]

        def placed(x: Array) -> Array:
            point = start.copy()
            point[free] = x * scales
            return self.rescaled(point).point if by_ratios else point

        if not free.any():
            return Found(self.solve(start).chi_square, start)
        step = 1e-6 if self.guide.is_smooth else WIDE_STEP / (1 if by_ratios else 4)
        return self._least(placed, start[free] / scales, self.bounds[:, free] / scales, steps, step)

    def with_best_g(self, values: Array) -> Found:
        """Roughly: a moment scales with g, and a susceptibility with its square."""
        point = np.r_[values, 1.0]
        if self.free[-1]:
            y, magnet = (x / self.regression.noise for x in (self.regression.y, self.magnet(point)))
            point[-1] = math.sqrt(np.clip(y @ magnet / (magnet @ magnet + 1e-300), 0.7, 1.4))
        return Found(self.solve(point).chi_square, point)


def _directions(start: Array, count: int, draw: np.random.Generator) -> Iterator[Array]:
    """The file's own, and then others of every sign."""
    yield start / (abs(start).max() or 1.0)
    if len(start) == 1:
        yield from np.array([[1.0], [-1.0]])
    elif len(start) == 2:
        turns = 2 * np.pi * (np.arange(count) + 0.5) / count
        yield from np.c_[np.cos(turns), np.sin(turns)][draw.permutation(count)]
    else:
        yield from (x / abs(x).max() for x in draw.normal(size=(count, len(start))))


def explore(
    landscape: Landscape,
    start: Array,
    energies: NDArray[np.bool_],
    sizes: tuple[float, float],
    budget: Budget,
) -> list[Found]:
    """Descents from the best of many `energies`, whose largest lies within these `sizes`."""
    draw, given, guide = np.random.default_rng(0), start[:-1][energies], landscape.guide
    if not (count := len(given)):
        return follow(landscape, [start], budget)
    ladder = np.exp(np.arange(math.log(sizes[0]), math.log(sizes[1]), math.log(SCALE_STEP)))
    trying, starts = budget.part(0.35), list[Found]()
    for direction in _directions(given, DIRECTIONS * count * max(count - 1, 1), draw):
        if starts and not trying.seconds:
            break
        is_cheap = guide.scales_freely or guide.seconds < 0.01
        own = ladder if is_cheap else abs(given).max() * np.exp(draw.normal(size=2) * 0.8)
        values = np.tile(start[:-1], (len(own), 1))
        values[:, energies] = np.outer(own, direction)
        values = values.clip(*landscape.bounds[:, :-1])
        best = min(map(landscape.with_best_g, values), key=lambda x: x.chi_square)
        starts.append(landscape.rescaled(best.point) if landscape.is_slow_but_scales else best)
    starts.sort(key=lambda x: x.chi_square)
    points = [x.point for x in starts]
    chosen = distinct(points if landscape.is_slow_but_scales else [start, *points], 0.25)
    return follow(landscape, chosen[: DESCENTS * count + 1], budget)


def _apart(one: Array, other: Array, share: float) -> bool:
    return bool(
        abs(one - other)[:-1].max() > share * max(abs(one[:-1]).max(), abs(other[:-1]).max())
    )


def distinct(points: Sequence[Array], share: float) -> list[Array]:
    """Without those whose couplings lie within this share of an earlier one's."""
    found: list[Array] = []
    for point in points:
        found += [point] * all(_apart(point, x, share) for x in found)
    return found


def follow(landscape: Landscape, starts: Sequence[Array], budget: Budget) -> list[Found]:
    """The distinct minima below these, best first. The first two are followed at any cost."""
    found: list[Found] = []
    for number, start in enumerate(starts):
        solves = len(start) + (-1 if landscape.is_slow_but_scales else 1)  # of a step
        affordable = budget.seconds / max(landscape.guide.seconds * solves, 1e-9)
        if number < 2 or affordable > 8:
            found.append(landscape.descend(start, steps=int(np.clip(affordable / 2, 6, 40))))
    found.sort(key=lambda x: x.chi_square)
    kept = distinct([x.point for x in found], 0.01)
    return [x for x in found if any(x.point is point for point in kept)]
