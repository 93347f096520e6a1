"""The size errors of tori, and the way from tori to the infinite crystal.

Five rules hold throughout, each for a way in which tori can agree and be wrong:

1. Sizes that are close prove nothing, so each error rests on sizes a factor of two apart.
2. A term in 1 / N counts in full, and so does the change of a value that grows with N.
3. A size error never falls as it gets colder, not even as a share of a value that rises, since
   cold tori may all be frozen alike.
4. A value outside its physical range has an error that is at least as large as its excess.
5. In a field, M and chi of a plane or solid count the distance of each single torus in full. Only
   some tori fit the order of a plateau, so their mean has none.

The distance from the small tori to the crystal is then taken as a Gaussian process over ln T and
the field. Its prior width is their size error. The series and the large tori are its observations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis.gaussian_process import log_likelihood, matern, posterior_gains
from ...magnets.anisotropy import Array, Mask

# In ln T. The distance changes its shape over about a factor of two in T, or faster near a phase
# transition. The anchors choose among these by their likelihood.
MEMORIES = (0.7, 0.35, 0.17, 0.08)
SURPRISE = 3.0  # the gain in ln(likelihood) that a shorter memory needs
ROUGHEST = 0.5  # the share of the distance's variance that has the shortest memory, at most
# That and the next four were set on random exactly known crystals, and tested on others
# (docs/results.md).
SLOWEST = 0.75  # the ratio of successive changes. A term in 1 / N has 0.71 for sizes sqrt(2) apart
REMAINDER = 0.7  # a standard deviation, over the remainder of a power law, which is an upper limit
GROWING = 2.0  # the further changes of a value that grows steeply with N, over the last one
AMPLITUDE = 0.3  # of a size effect that decays exponentially, over the value, at least
# A value is withheld if its size error exceeds both these shares: of itself, and of its peak.
USEFUL = 0.2
SMALL_BESIDE_PEAK = 0.02
Lines = Sequence[NDArray[np.intp]]  # the nodes of each field, from hot to cold
# This is the share of a squared distance that is kept where noise could explain it all.
LEAST_DISTANCE = 0.1
ROUNDING = 1e-13  # An error below this share of its value is only rounding.


class Values(NamedTuple):
    """One observable at each node, with NaN where it is unknown."""

    mean: Array
    error: Array
    size_error: Array

    @property
    def total_error(self) -> Array:
        return np.hypot(self.error, self.size_error)


class Anchors(NamedTuple):
    values: Values
    common: float  # the share of the error's variance that neighbouring nodes have in common


def running_largest(values: Array, lines: Lines) -> Array:
    """Return the largest value so far, from hot to cold. A difference may cross zero by chance."""
    found = values.copy()
    for line in lines:
        found[line] = np.maximum.accumulate(values[line])
    return found


def distance(one: Values, other: Values) -> Array:
    """Return the distance that their noise does not explain, but never quite nothing."""
    square = (one.mean - other.mean) ** 2
    noise = one.error**2 + other.error**2
    return np.asarray(
        np.sqrt(np.maximum(square - noise, LEAST_DISTANCE * np.minimum(square, noise)))
    )


def _averaged(tori: Sequence[Values]) -> Values:
    """Return the mean of some tori. Its size error is that of a mean, by their scatter."""
    means, errors, _ = np.array(tori).transpose(1, 0, 2)
    count = np.isfinite(means).sum(0)
    shares = np.isfinite(means) / np.where(count, count, np.nan)
    mean, noise = (shares * np.nan_to_num([means, errors**2])).sum(1)
    scatter = np.nansum((means - mean) ** 2, 0) / (count - 1).clip(1) - noise
    return Values(mean, *np.sqrt(np.array([noise, scatter.clip(0)]) / count.clip(1)))


def _relative(change: Array, value: Array) -> Array:
    """Return a change over the least amplitude of a size effect, up to 1."""
    return np.asarray((change / (AMPLITUDE * abs(value)).clip(1e-300)).clip(0, 1))


def rescaled(torus: Values, best: Values, lines: Lines, origin: float) -> Values:
    """Match a torus to the `best` one at the hot end.

    Where two bonds fall on one pair, even the leading order in 1 / T is wrong. That says nothing
    about a torus on which none do.
    """
    factors = np.ones(len(torus.mean))
    for line in lines:
        ours, theirs = (x.mean[line[0]] - origin for x in (torus, best))
        if ours * theirs > 0:
            factors[line] = np.clip(theirs / ours, 0.5, 2)
    return torus._replace(mean=origin + factors * (torus.mean - origin))


def of_small_tori(
    groups: Sequence[Sequence[Values]], lines: Lines, axes: int, origin: float
) -> Values:
    """Return the mean of the first group of tori. The last one has about half their sites.

    In two and three dimensions, the accidents of each torus's shape show in their scatter, and
    average out. What they have in common is taken to be as large as their distance to the smaller
    ones. Rings converge regularly, so there the changes that are still to come are added up as a
    geometric series (Aitken's rule). The `origin` is the value at infinite temperature.
    """
    best, *others = map(_averaged, groups)
    if axes == 1:
        near = np.fmax.reduce([distance(best, x) for x in groups[1]])
        far = np.fmax.reduce([near, *(distance(best, x) for group in groups[2:] for x in group)])
        ratio = (near / (far - near).clip(1e-300)).clip(0, SLOWEST)
        size = np.maximum(REMAINDER * near * ratio / (1 - ratio), far * _relative(far, best.mean))
        # Noise may hide the last change, but it cannot be larger than the distance before it.
        size = np.maximum(size, np.minimum(best.error, far) * _relative(far, best.mean) ** 0.5)
    else:
        far = np.fmax.reduce([distance(best, x) for x in others])
        is_growing = (np.diff([abs(x.mean) for x in (best, *others)], axis=0) < 0).all(0)
        size = np.hypot(
            best.size_error, far * (1 + GROWING * is_growing * _relative(far, best.mean))
        )
    # A value that Lanczos withheld is no reason to withhold the colder ones.
    peak = running_largest(np.nan_to_num(abs(best.mean - origin) + best.error), lines).clip(1e-300)
    share = running_largest(np.nan_to_num(size / peak), lines)
    return best._replace(size_error=share * peak + 0 * size)


def of_large_torus(sizes: Sequence[Values], growth: Array, of_small: Array) -> Values:
    """Give a large torus its size error, from two smaller ones.

    That error falls by at least the factor `growth` from the `smaller` torus to the `large` one.
    The `smallest` torus, if it is known, shows where the other two lie on a maximum. Where the size
    error `of_small` tori is large, as near a phase transition, no change below the noise is
    trusted.
    """
    large, smaller, smallest = sizes
    near = distance(large, smaller)
    far = np.nan_to_num(distance(large, smallest))
    share = np.maximum(1 / (growth - 1).clip(0.5), _relative(near, large.mean))
    last_change = np.hypot(near, np.hypot(large.error, smaller.error))  # Noise may hide it.
    ratio = (last_change / far.clip(1e-300)).clip(0, 1)
    remainder = np.where(abs(large.mean) > abs(smallest.mean), 1, 1 / 3)
    hidden = remainder * far * _relative(far, large.mean) ** 2 * np.minimum(2 * ratio, 1)
    unseen = last_change * np.nan_to_num(_relative(of_small, large.mean)) ** 2
    return large._replace(size_error=np.maximum.reduce([share * near, hidden, unseen]))


def no_better_than(joint: Values, large: Values, small: Values) -> Values:
    """Where the small tori are clearly off, they cannot reduce the size error of a large one."""
    is_off = abs(large.mean - small.mean) > 2 * np.hypot(large.error, small.error)
    return joint._replace(
        size_error=np.where(
            is_off, np.maximum(joint.size_error, large.size_error), joint.size_error
        )
    )


def covering(values: Values, tori: Sequence[Values], where: Mask) -> Values:
    """Widen the size error at some nodes, so that it reaches each of the `tori`."""
    farthest = np.nan_to_num(np.fmax.reduce([distance(values, x) for x in tori]))
    return values._replace(size_error=np.maximum(values.size_error, farthest * where))


def within_range(values: Values, lowest: float, highest: float) -> Values:
    mean = values.mean.clip(lowest, highest)
    excess = abs(values.mean - mean)
    is_sized = values.size_error > values.error
    return Values(
        mean,
        np.maximum(values.error, excess * ~is_sized),
        np.maximum(values.size_error, excess * is_sized),
    )


def most_precise(options: Sequence[Values]) -> Values:
    """Choose at each node among values that are not independent."""
    errors = np.nan_to_num([x.total_error + 0 * x.mean for x in options], nan=np.inf, posinf=np.inf)
    chosen = errors.argmin(0)
    return Values(*np.array(options)[chosen, :, np.arange(len(chosen))].T)


def weighted_mean(sources: Sequence[Values]) -> Values:
    """Join independent values at each node, by the inverse of their variance."""
    means, errors, size_errors = np.nan_to_num(np.array(sources)).transpose(1, 0, 2)
    is_known = np.isfinite([x.mean + x.total_error for x in sources])
    weights = is_known / (errors**2 + size_errors**2 + 1e-100)
    weights /= np.where(is_known.any(0), weights.sum(0), np.nan)
    spreads = (np.linalg.norm(weights * x, axis=0) for x in (errors, size_errors))
    return Values((weights * means).sum(0), *spreads)


def anchored(small: Values, anchors: Sequence[Anchors], places: Array) -> Values:
    """Move the small tori toward the anchors, where they are known and near there.

    `places` [nodes, 2] are the nodes' coordinates. Far from every anchor, they stay as they are.
    """
    if not anchors:
        return small
    best, best_likelihood = _anchored(small, anchors, places / MEMORIES[0])
    for memory in MEMORIES[1:] if any(x.common < 1 for x in anchors) else ():
        found, likelihood = _anchored(small, anchors, places / memory)
        if likelihood > best_likelihood + SURPRISE:
            best = found
            best_likelihood = likelihood
    return best


def _anchored(small: Values, anchors: Sequence[Anchors], places: Array) -> tuple[Values, float]:
    """Return the posterior for `places` in units of the memory, and the anchors' ln(likelihood)."""
    means, errors, size_errors = np.array([x.values for x in anchors]).transpose(1, 0, 2)
    # Tori that were matched at a node differ there by rounding, which is no scale for a distance.
    has_width = small.total_error > ROUNDING * abs(small.mean)
    is_known = np.isfinite(means + errors + size_errors + small.mean) & has_width
    source, node = is_known.nonzero()
    if not len(node):
        return small, 0.0
    seen, errors, size_errors = (x[is_known] for x in (means - small.mean, errors, size_errors))
    # Matern's process of order 3/2. A smoother one would extrapolate the precise series too boldly.
    apart = np.linalg.norm(places[:, None] - places[node], axis=2)
    shape = matern(apart, 1.5)
    alike = shape[node] * (source[:, None] == source)
    common = np.array([x.common for x in anchors])[source]
    noise = np.outer(errors, errors) * (common * alike + np.diag(1 - common))
    of_size = np.outer(size_errors, size_errors) * alike

    # All small tori may share an error. Where an anchor clearly shows that, the prior widens.
    clearly = abs(seen) - 2 * np.sqrt(errors**2 + size_errors**2 + small.error[node] ** 2)
    excess = (clearly - small.size_error[node]).clip(0) / small.total_error[node]
    width = np.hypot(small.size_error + small.total_error * (shape * excess).max(1), small.error)

    # Near a phase transition the distance is large, and changes from one node to the next.
    rough = np.nan_to_num(_relative(width, small.mean)) ** 2 * ROUGHEST
    shape = shape * np.sqrt(np.outer(1 - rough, 1 - rough[node]))
    shape += np.sqrt(np.outer(rough, rough[node])) * matern(apart * MEMORIES[0] / MEMORIES[-1], 1.5)

    # The equations are in units of the width, which spans many decades.
    scale = np.outer(width[node], width[node])
    matrix = shape[node] + (noise + of_size) / scale
    matrix += np.diag(1e-7 * matrix.diagonal())
    gains = posterior_gains(matrix, shape)
    passed_on = [(gains @ (x / scale) * gains).sum(1).clip(0) for x in (noise, of_size)]
    left = (1 - (gains * shape).sum(1) - sum(passed_on)).clip(0)
    found = Values(
        small.mean + width * (gains @ (seen / width[node])),
        np.sqrt(passed_on[0] * width**2 + left * small.error**2),
        np.sqrt(passed_on[1] * width**2 + left * (width**2 - small.error**2).clip(0)),
    )
    # The series has the same error at all its temperatures, so only the others judge the memory.
    free = np.flatnonzero(common < 1)
    part = matrix[np.ix_(free, free)]
    pulls = (seen / width[node])[free]
    return found, float(log_likelihood(part, pulls) - np.log(width[node][free]).sum())


def integrated_entropy(
    entropy: Values, before: Values, after: Values, betas: Array, lines: Lines
) -> Values:
    """Give the entropy the change that the energy's brings: S = S(0) + beta E - int E d beta.

    The size errors of the energy add up along the way, and its noise does so in squares.
    """
    found = Values(*np.full((3, len(betas)), np.nan))
    for line in lines:
        beta = betas[line]
        change = (after.mean - before.mean)[line]
        steps = np.diff(beta, prepend=0)
        integral = (steps * (change + np.r_[0, change[:-1]]) / 2).cumsum()
        found.mean[line] = entropy.mean[line] + beta * change - integral
        # The trapezoid rule misses a twelfth of the second difference in each step.
        bend = abs(np.diff(change, 2, prepend=[0, 0])) / 12
        noise = np.sqrt(((2 * steps * after.error[line]) ** 2).cumsum())
        size = (steps * (after.size_error[line] + bend)).cumsum()
        found.error[line] = np.hypot(np.hypot(noise, beta * after.error[line]), entropy.error[line])
        found.size_error[line] = np.hypot(size, beta * after.size_error[line])
    return found


def allowed_error(values: Values, lines: Lines, share: float, of_peak: float) -> Array:
    """Return a share of each value. One that has all but died out is judged by its peak."""
    peak = running_largest(np.nan_to_num(abs(values.mean)), lines)
    return np.asarray(np.maximum(share * abs(values.mean), of_peak * peak))


def is_useful(values: Values, lines: Lines) -> NDArray[np.bool_]:
    """Tell whether each value is known, and its size error is small enough to mean something."""
    allowed = allowed_error(values, lines, USEFUL, SMALL_BESIDE_PEAK)
    return np.asarray((values.size_error <= allowed) & np.isfinite(values.mean + values.error))
