"""From small tori, and chains on large ones, to the infinite crystal (docs/lanczos.md)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...magnets.anisotropy import Array

# The best torus is off by about these shares of its distance to tori of like size, which may share
# its error, and to one of half the size. They suit the chain.
OF_NEAR, OF_HALF = 1.0, 0.45
# With more axes, half the sites shorten a side by less. The honeycomb lattice set this factor.
PER_AXIS = 1.35
MEMORY = 0.7  # in ln T, over which the distance to the crystal changes its shape
SCALES = np.geomspace(1, 30, 21)  # by which the chains may show the guess to be too small
USEFUL, SMALL_BESIDE_PEAK = 0.2, 0.02  # a size error above both shares withholds its value
Lines = Sequence[NDArray[np.intp]]  # the nodes of each field, from hot to cold


class Values(NamedTuple):
    """Of one observable at each node, with NaN where it is unknown."""

    mean: Array
    error: Array
    size_error: Array


def running_largest(values: Array, lines: Lines) -> Array:
    """Along each line of nodes, from hot to cold. A difference that crosses zero says nothing."""
    found = values.copy()
    for line in lines:
        found[line] = np.maximum.accumulate(values[line])
    return found


def distance(one: Values, other: Values) -> Array:
    """Less what their noise explains, but never quite nothing."""
    square, noise = (one.mean - other.mean) ** 2, one.error**2 + other.error**2
    return np.asarray(np.sqrt(np.maximum(square - noise, 0.1 * np.minimum(square, noise))))


def guess(best: Values, near: Sequence[Values], half: Values, lines: Lines, axes: int) -> Values:
    """The best torus, with the size error that the tori alone suggest."""
    squares = [distance(best, x) ** 2 for x in (*near, half)]
    # Where a torus of like size has no value, the half-sized one stands in for it.
    of_near = np.mean([np.where(np.isnan(x), squares[-1], x) for x in squares[:-1] or squares], 0)
    square = OF_NEAR**2 * of_near + OF_HALF**2 * squares[-1]
    # A value that Lanczos withheld is no reason to withhold the colder ones.
    size_error = PER_AXIS ** (axes - 1) * running_largest(np.sqrt(np.nan_to_num(square)), lines)
    return best._replace(size_error=size_error + 0 * square)


def _matern(places: Array, others: Array) -> Array:
    apart = np.sqrt(5) * np.linalg.norm(places[:, None] - others, axis=2) / MEMORY
    return np.asarray((1 + apart + apart**2 / 3) * np.exp(-apart))


def anchored(small: Values, chains: Values, places: Array) -> Values:
    """The small torus, moved toward the chains wherever they are known, and near there.

    Its distance to the crystal is a Gaussian process over the `places` [nodes, 2], as large as
    the guess, or larger if the chains say so. Far from them, only that size is left.
    """
    known = np.isfinite(chains.mean + small.mean + small.size_error) & (chains.error > 0)
    if not known.any():
        return small
    seen = (chains.mean - small.mean)[known]
    noise = np.hypot(chains.error, chains.size_error)[known]
    shape = _matern(places, places[known])

    def covariances(guessed: Array) -> tuple[Array, Array]:
        size = np.hypot(guessed, small.error)
        return size, shape[known] * np.outer(size[known], size[known]) + np.diag(noise**2)

    def log_likelihood(scale: float) -> float:
        matrix = covariances(scale * small.size_error)[1] / np.outer(noise, noise)
        surprise = seen / noise @ np.linalg.solve(matrix, seen / noise)
        return float(-surprise - np.linalg.slogdet(matrix)[1] - 2 * np.log(scale) ** 2) / 2

    guessed = max(SCALES, key=log_likelihood) * small.size_error
    # Tori may agree by chance, so the guess is never far below what the chains clearly show.
    guessed[known] = np.maximum(guessed[known], 0.5 * np.sqrt((seen**2 - 4 * noise**2).clip(0)))
    size, matrix = covariances(guessed)
    between = shape * np.outer(size, size[known])
    gains = np.linalg.solve(matrix, np.nan_to_num(between).T).T
    passed_on = gains**2 @ chains.error[known] ** 2, gains**2 @ chains.size_error[known] ** 2
    left = (size**2 - (gains * between).sum(1) - sum(passed_on)).clip(0) / (size**2).clip(1e-300)
    return Values(
        small.mean + gains @ seen,
        np.sqrt(passed_on[0] + left * small.error**2),
        np.sqrt(passed_on[1] + left * guessed**2),
    )


def anchored_entropy(
    entropy: Values, before: Values, after: Values, betas: Array, lines: Lines
) -> Values:
    """With the change that the energy's brings: S = S(0) + beta E - the integral of E d beta."""
    mean, error, size_error = (x.copy() for x in entropy)
    for line in lines:
        beta, change = betas[line], np.nan_to_num(after.mean - before.mean)[line]
        steps = np.diff(beta, prepend=0) * (change + np.r_[0, change[:-1]]) / 2
        shift = beta * change - steps.cumsum()
        unknown = np.nan_to_num(after.size_error / before.size_error.clip(1e-300))[line]
        # Where the chains have no say any more, the shift must end with the entropy itself.
        last = np.flatnonzero(unknown < 0.7).max(initial=0)
        shift[last:] = shift[last] * mean[line][last:] / max(mean[line][last], 1e-300)
        mean[line] += shift
        error[line] = np.hypot(error[line], beta * after.error[line] * (1 - unknown).clip(0))
        size_error[line] = np.hypot(unknown * size_error[line], 0.03 * shift)
    return Values(mean, error, size_error)


def is_useful(values: Values, lines: Lines) -> Array:
    """A value that has all but died out may have a size error above itself."""
    peak = running_largest(np.nan_to_num(abs(values.mean)), lines)
    allowed = np.maximum(USEFUL * abs(values.mean), SMALL_BESIDE_PEAK * peak)
    return np.asarray(values.size_error <= allowed)
