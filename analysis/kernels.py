"""The correlations of our Gaussian processes."""

import numpy as np

from ..magnets.anisotropy import Array


def matern(apart: Array, order: float) -> Array:
    """Return Matern's correlation of the `order` 3/2 or 5/2, at distances over its length."""
    x = np.sqrt(2 * order) * abs(apart)
    return np.asarray((1 + x + (x**2 / 3 if order > 2 else 0)) * np.exp(-x))
