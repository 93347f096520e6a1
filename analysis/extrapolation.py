"""The extrapolation of noisy values, with an error that holds the unknown higher terms.

A polynomial of low degree has a small error that is false, and one of high degree has an error that
is useless. So no degree is chosen. The function is a Gaussian process with the covariance

    A^2 / (1 + r^2 (u - u')^2),

whose samples are analytic within 1 / 2r of the real axis, as a thermal mean is. The amplitude A and
the rate r are unknown too. The result is the posterior mean and width, averaged over both.
"""

import numpy as np

from ..magnets.anisotropy import Array
from .gaussian_process import log_likelihood, posterior_gains

# Of A, over the size of the values; and of r, over its least value. Both priors are flat in the
# logarithm. A may not be small: values that look flat may lie on the top of a peak.
AMPLITUDES = np.geomspace(0.3, 3, 5)
RATES = np.geomspace(1, 4, 7)


def extrapolated(
    places: Array, means: Array, errors: Array, target: float, least_rates: Array
) -> tuple[Array, Array]:
    """Return the means and errors [V] at the `target`, from those [V, places] at the `places`.

    What is unknown at any place stays NaN.
    """
    table = np.nan_to_num(np.c_[means, errors, least_rates])
    rows, copies = np.unique(table, axis=0, return_inverse=True)
    apart = np.subtract.outer(*[np.r_[places, target]] * 2)
    found = []
    for row in rows:
        values, noise = row[:-1].reshape(2, -1)
        size = abs(values).max() + 1e-300
        y = (values - values[0]) / size
        noise = noise / size + 1e-6
        shapes = 1 / (1 + np.multiply.outer(row[-1] * RATES, apart) ** 2)
        priors = np.concatenate([1 + x**2 * shapes for x in AMPLITUDES])
        covariance = priors[:, :-1, :-1] + np.diag(noise**2)
        between = priors[:, -1:, :-1]
        gains = posterior_gains(covariance, between)
        log_chance = log_likelihood(covariance, y)
        chance = np.exp(log_chance - log_chance.max())
        each = gains[:, 0] @ y
        variance = (priors[:, -1, -1] - (gains * between).sum((1, 2))).clip(0)
        mean = np.average(each, weights=chance)
        error = np.average(variance + (each - mean) ** 2, weights=chance) ** 0.5
        found.append((values[0] + size * mean, size * error))
    is_known = np.where(np.isfinite(means + errors).all(1), 1, np.nan)
    mean, error = np.array(found)[copies].T
    return is_known * mean, is_known * error
