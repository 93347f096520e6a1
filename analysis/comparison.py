"""A measured curve beside the estimates, with what is linear fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..lattices.curve import Curve
from ..lattices.units import EMU_A_BOHR
from .value import Estimate

ASSUMED_ERROR = 0.01  # of each value, where a file gives no errors
STEP, MOST_TEMPERATURES, FIELDS, FIELD_MARGIN = 1.25, 24, 12, 1.2
LOOSEST = 0.1  # an estimate whose error is a larger share of the curve's height is out of reach
Array = NDArray[np.float64]


@dataclass(frozen=True)
class Comparison:
    """The lists follow the curve's points, with None for those that are out of reach."""

    curve: Curve
    fitted: list[float | None]
    residuals: list[float | None]  # measured less fitted, over the error of both
    g: Estimate | None = None
    background: Estimate | None = None  # a susceptibility in cm^3/mol, or for C a constant
    chi_square: float | None = None
    freedom: int = 0


def grid_for(curve: Curve) -> list[float]:
    """Temperatures from hot to cold, or fields. Between them a spline is good to about 1e-4."""
    if curve.quantity == "M":  # beyond the data, since another g rescales the field
        return np.linspace(0, FIELD_MARGIN * max(map(abs, curve.x)), FIELDS).tolist()
    hot, cold = max(curve.x), min(curve.x)
    count = min(max(1 + math.ceil(math.log(hot / cold) / math.log(STEP)), 5), MOST_TEMPERATURES)
    distinct = sorted(set(curve.x), reverse=True)
    return distinct if len(distinct) <= count else np.geomspace(hot, cold, count).tolist()


def _interpolation(curve: Curve, grid: Array, x: Array) -> Array:
    """The matrix [points, grid] from the estimates to the curve's quantity."""
    from scipy.interpolate import CubicSpline

    unit = np.eye(len(grid))
    if curve.quantity == "M":  # which is odd in the field
        return CubicSpline(np.r_[-grid[:0:-1], grid], np.r_[-unit[:0:-1], unit])(x)
    order = grid.argsort()
    weights = (
        CubicSpline(np.log(grid[order]), unit[order])(np.log(x))
        if len(grid) > 1
        else np.ones((len(x), 1))
    )
    if curve.quantity == "C":
        return weights
    return weights * grid / (x[:, None] if curve.quantity == "chi" else 1)  # chi T is the smoother


def compare_curve(
    curve: Curve, grid: Sequence[float], found: Sequence[Estimate], g: float
) -> Comparison:
    """`found` are the molar estimates on the `grid`, for this `g`."""
    height = max((abs(x.mean or 0) for x in found), default=0)
    sound = [
        x.mean is not None and x.error is not None and x.error <= LOOSEST * height for x in found
    ]
    count = (sound + [False]).index(False)
    x, y, known = np.array(curve.x), np.array(curve.y), np.array(grid[:count])
    if curve.quantity == "M":
        reached = (
            abs(x) <= known.max(initial=0) / FIELD_MARGIN * (1 + 1e-9) if count > 3 else x != x
        )
    else:
        reached = x >= known.min(initial=math.inf) * (1 - 1e-9)
    if reached.sum() < 3:
        return Comparison(curve, [None] * len(x), [None] * len(x))
    noise = (
        np.array(curve.errors)
        if curve.errors
        else ASSUMED_ERROR * np.maximum(abs(y), 0.01 * abs(y).max() + 1e-300)
    )
    x, y, noise = x[reached], y[reached], noise[reached]
    means, errors = (
        np.array([getattr(value, key) for value in found[:count]]) for key in ("mean", "error")
    )
    background = {"chi T": x, "M": x * 1e4 / EMU_A_BOHR}.get(curve.quantity, np.ones_like(x))

    # Gauss-Newton in the ratio of the fitted g to the given one, the background, and each
    # estimate's own deviation in errors. A moment scales with g, and so does its field.
    def matrix(ratio: float) -> Array:
        if curve.quantity == "M":
            return ratio * _interpolation(curve, known, (ratio * x).clip(-known[-1], known[-1]))
        return _interpolation(curve, known, x) * (1 if curve.quantity == "C" else ratio**2)

    ratio = 1.0
    for _ in range(30):
        weights = matrix(ratio)
        slope = (matrix(ratio + 1e-6) - weights) @ means / 1e-6
        design = np.c_[slope, background, weights * errors] / noise[:, None]
        design, target = (
            np.r_[design, np.eye(count + 2)[2:]],
            np.r_[(y - weights @ means) / noise, np.zeros(count)],
        )
        inverse = np.linalg.pinv(design)
        step, level, *_ = solution = inverse @ target
        ratio = max(ratio + step, ratio / 2)
    spread = np.linalg.norm(inverse, axis=1)
    fitted, residuals = np.full((2, len(reached)), None)
    fitted[reached] = (model := weights @ means + level * background).tolist()
    residuals[reached] = (
        (y - model) / np.hypot(noise, np.linalg.norm(weights * errors, axis=1))
    ).tolist()
    has_g = curve.quantity != "C"
    # Past the margin, the estimates do not cover the fields that such a g would need.
    covered = curve.quantity != "M" or ratio * abs(x).max() <= known[-1]
    return Comparison(
        curve,
        fitted.tolist(),
        residuals.tolist(),
        (Estimate(float(g * ratio), float(g * spread[0])) if covered else Estimate())
        if has_g
        else None,
        Estimate(float(level), float(spread[1])),
        float(((design @ solution - target) ** 2).sum()),
        len(x) - 1 - has_g,
    )
