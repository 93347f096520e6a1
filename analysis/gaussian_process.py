"""The algebra of a Gaussian process with the mean zero.

If values y have the covariance K, noise included, and k is the covariance between other places and
theirs, the posterior mean at those places is k K^-1 y. Their variance falls by k K^-1 k'. Leading
axes are a batch. The extrapolation, the size error and the fit each bring their own covariance.
"""

import numpy as np

from ..magnets.anisotropy import Array


def matern(apart: Array, order: float) -> Array:
    """Return Matern's correlation of the `order` 3/2 or 5/2, at distances over its length."""
    x = np.sqrt(2 * order) * abs(apart)
    return np.asarray((1 + x + (x**2 / 3 if order > 2 else 0)) * np.exp(-x))


def posterior_gains(covariance: Array, between: Array) -> Array:
    """Return k K^-1 [m, n], for the `covariance` K [n, n] and k [m, n] `between` the places."""
    return np.asarray(np.linalg.solve(covariance, between.swapaxes(-1, -2)).swapaxes(-1, -2))


def log_likelihood(covariance: Array, values: Array) -> Array:
    """Return the log of the density of the `values` [n], up to a constant."""
    weighted = np.linalg.solve(covariance, values[:, None])[..., 0]
    return np.asarray(-(weighted @ values + np.linalg.slogdet(covariance)[1]) / 2)
