"""The minima of chi^2, by the Levenberg-Marquardt method from many starts in one batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods.budget import Budget
from .objective import Misfit

SIZES = 10  # that each direction of the couplings is tried at
# All starts take the first steps, and the best eighth goes on. These counts found the true minimum
# of every made-up molecule in the results page.
FIRST_STEPS = 6
LATER_STEPS = 40
SURVIVORS = 8
USUAL_SECONDS = 30.0  # of a search by the rough figures, which limits the starts of a slow model
SETTLED = 1e-3  # the gain in chi^2, for each degree of freedom's worth, that ends a descent
REACH = 2.5  # errors, at which the profile of chi^2 is read
# The rest only steer the search, and are chosen by hand. The damping of Levenberg and Marquardt
# starts here, and is multiplied by these after a good step and after a bad one.
FIRST_DAMPING = 1e-2
LESS_DAMPING = 0.1
MORE_DAMPING = 8.0
WIDE_CLUSTER = 0.1  # the share of the largest coupling within which early points count as one
FREE_SECONDS = 0.02  # of a step of all points, within which following more of them costs nothing
# A minimum is shaken by these shares of each coupling, and of the largest one.
SHAKE_OF_EACH = 0.2
SHAKE_OF_LARGEST = 0.05
# The profile is read within so many turns, once ln(rise / REACH^2) is within this of zero. A turn
# changes the distance by a factor between these two.
PROFILE_TURNS = 7
NEAR_REACH = 0.35
PROFILE_FACTORS = (0.3, 3.0)


class Minima(NamedTuple):
    """The minima of a fit, ordered by chi^2."""

    points: Tensor  # [S, P]
    chi_square: Tensor  # [S]


def descend(
    objective: Misfit,
    points: Tensor,
    bounds: Tensor,
    budget: Budget,
    steps: int = LATER_STEPS,
    held: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the points and their chi^2 after some steps, in their order. `held` is [S, P].

    A step solves (J J' + damping diag J J') step = J r. An unknown that presses against one of its
    `bounds` [2, P] is held for that step.
    """

    def linearized(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        curves, slopes = objective.with_slopes(points)
        residuals = objective.projected(objective.y - curves)
        slopes = objective.projected(slopes)
        chi_square = (residuals.square().sum(1) + objective.penalty(points)).nan_to_num(math.inf)
        rows, targets = objective.sample.priors(points.shape[1])
        pull = (slopes @ residuals[..., None])[..., 0] + (targets - points @ rows.T) @ rows
        return chi_square, pull, slopes @ slopes.mT + rows.T @ rows

    points = points.clamp(*bounds)
    held = torch.zeros_like(points, dtype=torch.bool) if held is None else held
    chi_square, pull, curvature = linearized(points)
    damping = points.new_full([len(points)], FIRST_DAMPING)
    for number in range(steps):
        pressing = ((points <= bounds[0]) & (pull < 0)) | ((points >= bounds[1]) & (pull > 0))
        scales = objective.scales(points) * ~(held | pressing)
        matrix = (curvature * scales[:, :, None] * scales[:, None]).nan_to_num()
        diagonal = matrix.diagonal(0, 1, 2)
        force = (pull * scales).nan_to_num()
        floor = 1e-7 * diagonal.sum(1, keepdim=True) + 1e-9
        step = torch.linalg.solve(
            matrix + (damping[:, None] * (diagonal + floor)).diag_embed(), force
        )
        unit = (chi_square / len(objective.y)).clamp(min=1)
        active = ((step * force).sum(1) > SETTLED * unit).nonzero()[:, 0]
        if not len(active) or (number > 1 and not budget.seconds):
            break
        # No step is longer than the largest coupling, beyond which the slopes say nothing.
        step /= torch.nn.functional.pad(step.abs(), [0, 1], value=1.0).amax(1, keepdim=True)
        trial = (points + step * scales).clamp(*bounds)[active]
        new = linearized(trial)
        better = new[0] < chi_square[active]
        for old, value in zip((points, chi_square, pull, curvature), (trial, *new), strict=True):
            old[active[better]] = value[better]
        damping[active] = (damping[active] * torch.where(better, LESS_DAMPING, MORE_DAMPING)).clamp(
            min=1e-8
        )
    return points, chi_square


def distinct(
    objective: Misfit, points: Tensor, chi_square: Tensor, most: int, within: float = 0.01
) -> Minima:
    """Keep the best of each cluster of points, whose members agree `within` this share."""
    order = chi_square.argsort()
    kept = list[int]()
    places = points / objective.scales(points[order[:1]])
    for k in order.tolist():
        if len(kept) < most and not ((places[kept] - places[k]).abs() < within).all(1).any():
            kept.append(k)
    return Minima(points[kept], chi_square[kept])


def _starts(objective: Misfit, count: int, sizes: Tensor, bounds: Tensor, skip: int) -> Tensor:
    """Spread the couplings over all directions, and give each direction its best overall size.

    Half of the directions have couplings of very different sizes, as real molecules do.
    """
    parameters = objective.sample.parameters
    kelvin = torch.tensor(parameters.kelvin)
    start = torch.tensor(parameters.start)
    sequence = torch.quasirandom.SobolEngine(2 * len(kelvin) + 1, scramble=True, seed=0)
    uniform = sequence.fast_forward(skip).draw(count, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
    normal, uneven, jitter = uniform.split(len(kelvin), 1)
    directions = torch.special.ndtri(normal) * (-4 * uneven * (jitter > 0.5)).exp() * (kelvin > 0)
    signs = (bounds[0] >= 0).double() - (bounds[1] <= 0).double()
    directions = directions.where(
        signs[: len(kelvin)] == 0, directions.abs() * signs[: len(kelvin)]
    )
    directions /= directions.abs().amax(1, keepdim=True)
    scales = sizes[:, None, None] * (sizes[1] / sizes[0]) ** (2 * jitter % 1 - 0.5)
    values = (scales * directions / kelvin).where(kelvin > 0, start)
    points = objective.sample.with_own_terms(values.flatten(0, 1)).clamp(*bounds)
    best = objective.chi_square(points).view(len(sizes), count).argmin(0)
    return points.view(len(sizes), count, -1)[best, torch.arange(count)]


def explore(
    objective: Misfit,
    known: Tensor,
    kelvins: tuple[float, float],
    bounds: Tensor,
    budget: Budget,
    attempt: int = 0,
) -> Minima:
    """Search all couplings whose largest lies between two `kelvins`, and descend from `known` too.

    A later `attempt` takes other starts, and twice as many.
    """
    couplings = int((objective.sample.parameters.kelvin > 0).sum())
    if not couplings:
        return distinct(objective, *descend(objective, known, bounds, budget), 1)
    each = objective.seconds * (SIZES / 3 + FIRST_STEPS + LATER_STEPS / SURVIVORS)
    affordable = min(USUAL_SECONDS, budget.allowed / 2) / each
    count = int(max(min(16 * couplings**2 << attempt, 256 << attempt, affordable), 4))
    sizes = torch.logspace(
        math.log10(kelvins[0]), math.log10(kelvins[1]), SIZES, dtype=torch.float64
    )
    starts = _starts(objective, count, sizes, bounds, 1024 * attempt)
    points, chi_square = descend(objective, torch.cat([known, starts]), bounds, budget, FIRST_STEPS)
    # A cheap model can afford to follow more. Clusters are wide, or one valley would take all.
    most = max(count // SURVIVORS, 3, min(int(FREE_SECONDS / objective.seconds), count // 2))
    points = torch.cat(
        [points[:1], distinct(objective, points, chi_square, most, WIDE_CLUSTER).points]
    )
    found = distinct(objective, *descend(objective, points, bounds, budget), most)

    # Where low levels cross, minima lie close together. So the best ones are also shaken.
    near = found.points[:3].repeat(max(count // 12, 1), 1)
    noise = torch.randn(near.shape, generator=torch.Generator().manual_seed(attempt)).double()
    in_h = torch.tensor(objective.sample.parameters.kelvin > 0).double()
    moves = noise * (SHAKE_OF_EACH * near.abs() + SHAKE_OF_LARGEST * objective.scales(near))
    near[:, : len(in_h)] += moves[:, : len(in_h)] * in_h
    both = zip(found, descend(objective, near, bounds, budget, 2 * FIRST_STEPS), strict=True)
    points, chi_square = map(torch.cat, both)
    return distinct(objective, points, chi_square, most)


def profile_errors(
    objective: Misfit,
    best: Tensor,
    covariance: Tensor,
    bounds: Tensor,
    sight: Tensor,
    budget: Budget,
) -> Tensor:
    """Return the profile-likelihood error [k] of each refined name, on its flatter side.

    With all other unknowns at their best, chi^2 rises by REACH^2 at REACH errors. The error is
    infinite if it has not done so at a distance of the largest coupling. The other unknowns
    stay within the bounds of `sight`.
    """
    count = objective.sample.count
    number = torch.arange(count).repeat(2)
    side = torch.tensor([-1, 1]).repeat_interleave(count)
    rows = torch.arange(2 * count)
    scale = objective.scales(best[None])[0][number]
    room = (bounds.flatten()[number + (side > 0) * len(best)] - best[number]).abs()
    longest = scale.minimum(room)
    linear = covariance.diagonal()[number].sqrt()
    distance = (REACH * linear).minimum(scale / 4).minimum(longest)
    # The others first follow along the axis of the error ellipse, and then their last solution.
    follow = (covariance[number] / linear[:, None] ** 2 * (side * distance)[:, None]).nan_to_num()
    held = torch.nn.functional.one_hot(number, len(best)).bool()
    follow = follow.where(held | (follow.abs() < objective.scales(best[None])), 0.0)
    points = best + follow
    rise = torch.zeros_like(distance)
    left = distance > 0
    inside = torch.zeros_like(distance)
    outside = math.inf + distance
    for turn in range(PROFILE_TURNS):
        moved = points.where(held, best)
        limits = torch.stack([sight[0].minimum(moved.amin(0)), sight[1].maximum(moved.amax(0))])
        points[left] = descend(objective, points[left], limits, budget, 8, held[left])[0]
        rise[left] = objective.rises(points[left], best).clamp(min=1e-9)
        is_low = rise < REACH**2
        inside = distance.where(is_low, inside)
        outside = outside.where(is_low, distance)
        left &= ((rise / REACH**2).log().abs() > NEAR_REACH) & ~(is_low & (distance >= longest))
        if not left.any() or turn == PROFILE_TURNS - 1 or not budget.seconds:
            break
        wanted = (distance * (REACH / rise.sqrt()).clamp(*PROFILE_FACTORS)).minimum(longest)
        wanted = wanted.where((inside < wanted) & (wanted < outside), (inside + outside) / 2)
        factor = (wanted / distance).where(left, 1.0)
        points = best + (points - best) * factor[:, None]
        distance = distance * factor
        points[rows, number] = best[number] + side * distance
    errors = (distance / rise.sqrt()).minimum(outside / REACH)
    errors = errors.where((rise > REACH**2 / 2) | outside.isfinite(), math.inf)
    # A side that a bound cuts short says only that the value lies on this side of the bound.
    errors = errors.where((distance < room) | (rise > REACH**2 / 2), room / REACH)
    return errors.view(2, count).amax(0)
