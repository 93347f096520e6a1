"""Forward models that are made of others."""

from collections.abc import Sequence

from torch import Tensor

from ..data import Data
from .interface import Forward, InField, Response


class ByCurve(Forward):
    """Each curve has one of the `models`, such as that of its direction."""

    def __init__(self, models: Sequence[Forward], of_curve: Sequence[int]) -> None:
        self.models = models
        self.of_curve = of_curve
        self.seconds = sum(x.seconds for x in models)

    def response(self, values: Tensor, strongest: float) -> Response:
        responses = [x.response(values, strongest) for x in self.models]
        return lambda data: responses[self.of_curve[data.number]](data)

    def finer(self) -> "ByCurve | None":
        finer = [x.finer() for x in self.models]
        if not any(finer):
            return None
        return ByCurve([x or y for x, y in zip(finer, self.models, strict=True)], self.of_curve)


class Mixture(Forward):
    """The weighted mean of some `models`, such as those of a molecule's fragments."""

    def __init__(self, models: Sequence[Forward], weights: Sequence[float]) -> None:
        self.models = models
        self.shares = [x / sum(weights) for x in weights]
        self.seconds = sum(x.seconds for x in models)

    def response(self, values: Tensor, strongest: float) -> Response:
        responses = [x.response(values, strongest) for x in self.models]

        def along(data: Data) -> InField:
            parts = list(zip(self.shares, (x(data) for x in responses), strict=True))
            return lambda fields: sum((share * x(fields) for share, x in parts), 0 * fields)

        return along
