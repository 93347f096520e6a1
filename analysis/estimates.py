"""A quantity's means and errors, from the bins (docs/method.md, "Error bars")."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .bins import Bins
from .formulas import Quantity
from .jackknife import linear_error
from .layout import SIGN
from .uncertainty import (
    UNSEEN,
    Spread,
    few_bins_factor,
    over_sign,
    resolved,
    sign_of,
    spread,
    unseen,
)
from .value import Estimate

ROUNDING = 1e-7  # of float32, in which the controls are computed


class Sides(NamedTuple):
    """The same quantity [V] before the controls are taken off, and after."""

    raw: Tensor
    improved: Tensor


def estimates(quantity: Quantity, bins: Bins, kind: str = "improved") -> list[Estimate]:
    """Return an estimate of each of the quantity's values.

    A ratio over an unresolved sign is unknown.
    """
    formula = quantity.formula
    base = _before_controls(bins, kind)
    centre = bins.mean(kind)
    raw = spread(formula, bins, base)
    improved = spread(formula, bins, kind)
    raw_sign = spread(sign_of, bins, base)
    improved_sign = spread(sign_of, bins, kind)
    if quantity.is_ratio and not resolved(improved_sign):
        return [Estimate()] * len(improved.scatter)

    raw_resolved = not quantity.is_ratio or resolved(raw_sign)
    scatter = Sides(raw.scatter, improved.scatter)
    if not raw_resolved:
        scatter = _linear_scatter(quantity, bins, kind, centre)
    floor = _rare_event_floor(quantity, bins, kind, centre, scatter)
    rounding = ROUNDING * improved.jackknife.mean.abs() * (scatter.improved > 0)
    allowance = Sides(
        floor.raw.maximum(raw.missed) if raw_resolved else floor.raw,
        floor.improved.maximum(improved.missed).maximum(rounding),
    )

    found = {"uncorrected_mean": improved.jackknife.uncorrected}
    found["mean"], found["error"] = _value(quantity, improved, allowance.improved, improved_sign)
    if base == "raw":  # weighted samples have no plain estimate beside them
        ratio = scatter.raw.hypot(allowance.raw) / scatter.improved.hypot(allowance.improved)
        found["variance_reduction"] = ratio**2
        if raw_resolved:
            found["raw_mean"], found["raw_error"] = _value(quantity, raw, allowance.raw, raw_sign)
    return _listed(found)


def variance_around(quantity: Quantity, bins: Bins, centre: Tensor) -> Tensor:
    """Return the variance [V] of one sample, with the allowances,
    for bins whose means may be noise.
    """
    scatter = _linear_scatter(quantity, bins, "improved", centre)
    floor = _rare_event_floor(quantity, bins, "improved", centre, scatter).improved
    allowance = floor.maximum(unseen(quantity.formula, bins, "improved", centre))
    return bins.count.sum() * (scatter.improved**2 + allowance**2)


def _before_controls(bins: Bins, kind: str) -> str:
    return next(name for name in ("raw", "weighted", kind) if name in bins.sums)


def _linear_scatter(quantity: Quantity, bins: Bins, kind: str, centre: Tensor) -> Sides:
    errors = (
        linear_error(quantity.formula, centre, bins.count, bins.sums[name][:, : len(centre)])
        for name in (_before_controls(bins, kind), kind)
    )
    return Sides(*(error * few_bins_factor(bins.independent) for error in errors))


def _rare_event_floor(
    quantity: Quantity, bins: Bins, kind: str, centre: Tensor, scatter: Sides
) -> Sides:
    """Return the least error of raw samples that scatter by only a few single events.

    The next such event may not have come yet.
    """
    one_event = quantity.event / bins.count.sum()
    is_plain = _before_controls(bins, kind) == "raw"
    if is_plain and quantity.is_ratio:
        one_event = one_event / centre[SIGN].abs()
    elif not is_plain and not quantity.is_ratio:
        one_event = one_event * centre[SIGN].abs()
    root_of_events = scatter.raw / one_event
    floor = torch.where(root_of_events < 2 * UNSEEN, UNSEEN * one_event, 0.0)
    left_by_controls = torch.where(root_of_events < UNSEEN, 1.0, scatter.improved / scatter.raw)
    return Sides(floor, (floor * left_by_controls).nan_to_num())


def _value(
    quantity: Quantity, found: Spread, allowance: Tensor, sign: Spread
) -> tuple[Tensor, Tensor]:
    """Return the mean and the error, corrected for a faint sign."""
    shift, factor = over_sign(found, sign) if quantity.is_ratio else (0.0, 1.0)
    return found.jackknife.mean + shift, found.scatter.hypot(allowance) * factor


def _listed(fields: dict[str, Tensor]) -> list[Estimate]:
    rows = torch.stack(list(fields.values())).T.tolist()
    return [
        Estimate(**{k: x for k, x in zip(fields, row, strict=True) if math.isfinite(x)})
        for row in rows
    ]
