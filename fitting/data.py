"""The points of a measured curve, as the fit takes them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..analysis.gaussian_process import matern
from ..magnets.anisotropy import Array, Mask
from ..readers.curve import Curve

# A longer curve is averaged in so many narrow bins. No model changes within one by more than a
# part in 10^4, and the cost of the fit then no longer grows with the points.
MOST_POINTS = 200
BINS = 150
KELVIN_A_TESLA = 1.34  # the Zeeman splitting at g = 2, which sets the scale of an isotherm
LEAST_MISFIT = 0.3  # the share of a curve's height below which its misfit does not shrink with it


def abscissa(curve: Curve, x: Array) -> Array:
    """Return the coordinate in which the curve is smooth: ln T, or its like for a field."""
    if curve.quantity != "M":
        return np.log(x)
    return np.asarray(np.arcsinh(KELVIN_A_TESLA * x / (curve.held or 1.0)))


def temperatures_of(curve: Curve) -> Array:
    return np.full(len(curve.x), curve.held) if curve.quantity == "M" else np.array(curve.x)


def correlations(places: Tensor) -> Tensor:
    """Return the correlations [n, n] of Matern's process of order 5/2, whose length is 1."""
    return torch.tensor(matern((places[:, None] - places).abs().numpy(), 2.5))


@dataclass(frozen=True, eq=False)
class Data:
    """Each entry is the mean of `counts` measured points. `number` is the curve's place."""

    curve: Curve
    number: int
    x: Tensor
    y: Tensor
    errors: Tensor | None  # of those means, by the file
    counts: Tensor

    @classmethod
    def of(cls, curve: Curve, number: int, kept: Mask) -> "Data":
        """Take the points that are `kept`."""
        x, y = np.array([curve.x, curve.y])[:, kept]
        member = np.arange(len(x))
        if len(x) > MOST_POINTS:
            along = abscissa(curve, x)
            edges = np.linspace(along.min(), along.max(), BINS, endpoint=False)
            member = np.unique(np.digitize(along, edges), return_inverse=True)[1]
        counts = np.bincount(member).astype(float)

        def mean(values: Array) -> Tensor:
            return torch.tensor(np.bincount(member, values) / counts)

        variance = mean(np.array(curve.errors)[kept] ** 2) if curve.errors else None
        errors = None if variance is None else (variance / torch.tensor(counts)).sqrt()
        return cls(curve, number, mean(x), mean(y), errors, torch.tensor(counts))

    def at(self, x: Tensor) -> "Data":
        """Return the same kind of curve at other places, where only the model is wanted."""
        return replace(self, x=x, y=0 * x, errors=None, counts=torch.ones_like(x))

    @property
    def temperatures(self) -> Tensor:
        """Return the temperatures [n] of the points, or the one [1] of an isotherm."""
        return self.x.new_tensor([self.curve.held]) if self.curve.quantity == "M" else self.x

    @property
    def fields(self) -> Tensor:
        """Return the fields [n] of the points, in tesla."""
        is_isotherm = self.curve.quantity == "M"
        return self.x if is_isotherm else torch.full_like(self.x, self.curve.held or 0.0)

    @cached_property
    def height(self) -> float:
        return float(self.y.abs().max()) or 1.0

    @cached_property
    def size(self) -> Tensor:
        """Return the size [n] of a smooth misfit of 100%.

        It follows the curve, but stays above a share of its height, since an impurity or a wrong
        background does not vanish where the curve does. For chi that is the height of chi T.
        """
        factor = self.x if self.curve.quantity == "chi" else 1.0
        return self.y.hypot(LEAST_MISFIT * ((self.y * factor).abs().max() + 1e-30) / factor)
