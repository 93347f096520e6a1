"""A crystal's curves from its series where that reaches, and from a surrogate below."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...magnets.anisotropy import Mask
from ...readers.curve import Curve
from ..data import Data
from .expansion import Expansion
from .interface import Forward, InField, Response
from .surrogate import Surrogate

OVERLAP = 1.3  # the factor in T over which the series takes over, so that a curve has no step


class Joined(Forward):
    """The reach of the series is that at the couplings `values`."""

    def __init__(
        self, hot: Expansion, cold: Surrogate, values: Tensor, curves: Sequence[Curve]
    ) -> None:
        self.hot, self.cold, self.seconds = hot, cold, hot.seconds + cold.seconds
        self.masks, self.limits = list[Mask](), list[float]()  # where the series begins, or zero
        reaches = zip(curves, hot.within_reach(values, curves), strict=True)
        for number, (curve, by_series) in enumerate(reaches):
            by_surrogate = cold.reached(number, curve)
            if not (by_surrogate & ~by_series).any():
                self.masks.append(by_series)
                self.limits.append(0.0)
            else:
                self.masks.append(by_surrogate)
                temperatures = np.array(curve.x)[by_series & (curve.quantity != "M")]
                self.limits.append(temperatures.min(initial=math.inf))

    def reached(self, number: int, curve: Curve) -> Mask:
        return self.masks[number]

    def _blend(self, data: Data, hot: Tensor, cold: Tensor) -> Tensor:
        x = ((data.x / self.limits[data.number]).log() / math.log(OVERLAP)).clamp(0, 1)
        return cold.lerp(hot.where(x > 0, 0.0), x**2 * (3 - 2 * x))

    def response(self, values: Tensor, strongest: float) -> Response:
        hot, cold = (x.response(values, strongest) for x in (self.hot, self.cold))

        def along(data: Data) -> InField:
            if (limit := self.limits[data.number]) in (0, math.inf):
                return cold(data) if limit else hot(data)
            parts = hot(data), cold(data)
            return lambda fields: self._blend(data, *(x(fields) for x in parts))

        return along

    def errors(self, values: Tensor, data: Data) -> Tensor:
        if (limit := self.limits[data.number]) in (0, math.inf):
            return (self.cold if limit else self.hot).errors(values, data)
        return self._blend(data, self.hot.errors(values, data), self.cold.errors(values, data))
