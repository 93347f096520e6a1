"""The couplings at which a method runs, for a surrogate to be made of it."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...readers.curve import Curve
from ..parameters import Parameters
from .surrogate import direction_of, size_of

SURVEY_RUNS = (2, 20, 56, 120)  # by the dimension of the couplings' directions


def _scales(parameters: Parameters, values: Tensor) -> Tensor:
    """Return the change [k] of each name that counts as 100%. That of zJ or theta is free."""
    kelvin, of_g = torch.tensor(parameters.kelvin), torch.tensor(parameters.in_g)
    return (size_of(parameters, values) / kelvin).where(~of_g, 1.0)


def distance(parameters: Parameters, point: Tensor, others: Tensor) -> Tensor:
    """Return how far a point lies from each of the `others`, as a share of their couplings."""
    values = others[:, : len(parameters.names)]
    scales = torch.stack([_scales(parameters, x) for x in values])
    return ((point[: values.shape[1]] - values) / scales).abs().amax(1)


def apart(parameters: Parameters, points: Tensor, least: float) -> Tensor:
    """Drop each point that lies within a `least` distance of an earlier one."""
    kept = points[:1]
    for point in points[1:]:
        kept = (
            torch.cat([kept, point[None]])
            if distance(parameters, point, kept).min() > least
            else kept
        )
    return kept


def trust_region(parameters: Parameters, point: Tensor, radius: float, bounds: Tensor) -> Tensor:
    """Narrow the `bounds` [2, P] to where the patch around a point holds."""
    count, reach = len(parameters.names), torch.full_like(point, math.inf)
    reach[:count] = radius * _scales(parameters, point[:count])
    return bounds.clamp(point - reach, point + reach)


def local(parameters: Parameters, centre: Tensor, radius: float) -> Tensor:
    """Return the centre, and enough points around it for a quadratic and a check of it."""
    scales = _scales(parameters, centre).nan_to_num(posinf=0.0)
    axes = scales.diag()[scales > 0]
    if len(axes) > parameters.dimensions:  # the overall size needs no run
        radial = (centre / scales * torch.tensor(parameters.kelvin > 0))[scales > 0]
        axes = torch.linalg.svd(radial[None])[2][1:] @ axes
    steps = [sign * x for x in axes for sign in (1, -1)]
    steps += [(x + y) / math.sqrt(2) for x, y in itertools.combinations(axes, 2)]
    steps += [-axes.mean(0) / 2] if len(axes) else []
    return centre + 0.8 * radius * torch.stack([0 * centre, *steps])


def survey(parameters: Parameters, curves: Sequence[Curve]) -> Tensor:
    """Return couplings in all directions, of a size in the middle of the measured temperatures."""
    seen = [t for x in curves for t in ([x.held or 1] if x.quantity == "M" else x.x)]
    kelvin, is_held = torch.tensor(parameters.kelvin), bool(parameters.held_kelvin)
    axes = int((kelvin > 0).sum()) + is_held
    count = SURVEY_RUNS[min(axes - 1, 3)] // (2 if is_held else 1)
    # Each further direction is the farthest one from all that are taken.
    drawn = torch.randn(4000, axes, generator=torch.Generator().manual_seed(0)).double()
    drawn = torch.nn.functional.normalize(drawn)
    drawn = drawn[drawn[:, -1] > 0.1] if is_held else drawn
    directions = drawn[:1]
    while len(directions) < count:
        directions = torch.cat(
            [directions, drawn[torch.cdist(drawn, directions).amin(1).argmax()][None]]
        )
    size = (
        parameters.held_kelvin / directions[:, -1:] if is_held else math.sqrt(min(seen) * max(seen))
    )
    design = torch.tensor(parameters.start).repeat(count, 1)
    design[:, kelvin > 0] = (size * directions)[:, : axes - is_held] / kelvin[kelvin > 0]
    return design


def around(parameters: Parameters, design: Tensor, points: Tensor) -> Tensor:
    """Return further couplings of a survey, around the `points` and between those that it has."""
    known = len(design)
    for point in points[:, : design.shape[1]]:
        for values in local(parameters, point, 0.2).where(
            torch.tensor(parameters.kelvin > 0), design[0]
        ):
            if not parameters.held_kelvin:
                values = values.where(
                    torch.tensor(parameters.kelvin == 0),
                    values * size_of(parameters, design[0]) / size_of(parameters, values),
                )
            if (direction_of(parameters, design) - direction_of(parameters, values)).norm(
                dim=1
            ).min() > 0.05:
                design = torch.cat([design, values[None]])
    return design[known:]
