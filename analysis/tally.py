"""A running estimate, which keeps nothing of a sample but its share of some sums."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import SettingError
from . import coefficients
from .bins import Bins
from .layout import SIGN
from .monitor import TailMonitor
from .weighted import Weighted


def bin_count(columns: int) -> int:
    """Enough bins to know an error to 2%, and fewer where there are very many columns."""
    return max(64, min(1024, 32768 // columns))


class Tally:
    def __init__(self, bins: int, device: torch.device) -> None:
        self.bins = Bins(torch.zeros(bins, dtype=torch.float64, device=device), {})
        self.tail = TailMonitor(device)
        self.coefficients: coefficients.Coefficients | None = None
        self.typical = self.bins.count.new_zeros(())  # the improved sign, before the test samples
        self.longest = self.bins.count.new_zeros(())
        self.reference = self.bins.count.new_zeros(())  # the log weight that counts as 1

    def calibrate(self, pilot: Weighted, method: str) -> None:
        """Fit the coefficients, on samples that are independent of all that `add` will get."""
        if pilot.log_weight is not None:
            self.reference = pilot.log_weight.logsumexp(0) - math.log(len(pilot.log_weight))
        columns, controls = pilot.scaled(self.reference)
        self.coefficients = coefficients.fit(columns, controls, method)
        self.typical = self.coefficients.improve(columns, controls)[:, SIGN].mean()

    def _values(self, samples: Weighted) -> dict[str, Tensor]:
        columns, controls = samples.scaled(self.reference)
        values = {"raw" if samples.log_weight is None else "weighted": columns, "improved": columns}
        if self.coefficients is not None:
            improved, count = self.coefficients.improve(columns, controls), columns.shape[1]
            values["improved"] = improved[:, :count]
            values["controls"] = controls.centred(self.coefficients.centre)
            if self.coefficients.energy is not None:
                values["energy"] = improved[:, count:]
        if samples.sweep_means is not None:
            values["plain"] = samples.sweep_means
        return values

    def add(self, samples: Weighted, order: Tensor, index: Tensor) -> Tensor:
        """Put each sample in its bin `index` [S]. Returns the improved columns [S, Q]."""
        values = self._values(samples)
        self.bins.add(index, values)
        self.tail.add(values["improved"][:, SIGN] - self.typical)
        self.longest = torch.maximum(self.longest, order.max())
        return values["improved"]

    def result(self) -> Bins:
        """The bins so far, on the CPU."""
        bins = self.bins.filled()
        if not all(sums.isfinite().all() for sums in bins.sums.values()):
            raise SettingError(
                "The model gives values that are not finite here. Train one on this lattice and "
                "at this beta, or estimate with no model."
            )
        return bins

    def state_dict(self) -> dict[str, Any]:
        return {
            "bins": vars(self.bins),
            "tail": vars(self.tail),
            "coefficients": vars(self.coefficients) if self.coefficients else None,
            "typical": self.typical,
            "longest": self.longest,
            "reference": self.reference,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Its tensors must be on this tally's device already."""
        self.bins = Bins(**state["bins"])
        vars(self.tail).update(state["tail"])
        if state["coefficients"]:
            self.coefficients = coefficients.Coefficients(**state["coefficients"])
        self.typical, self.longest = state["typical"], state["longest"]
        self.reference = state.get("reference", self.reference)
