"""A running estimate: samples go in batch by batch, and only sums are kept."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ncv_torch.errors import SettingError
from ncv_torch.estimators import coefficients
from ncv_torch.estimators.bins import Bins
from ncv_torch.estimators.columns import SIGN, Columns
from ncv_torch.estimators.controls import Controls, ControlVariate
from ncv_torch.estimators.monitor import TailMonitor
from ncv_torch.samplers.batch import Batch


def bin_count(columns: Columns) -> int:
    """Enough bins to know an error to 2%, and fewer where there are very many columns."""
    return max(64, min(1024, 32768 // columns.count))


class Tally:
    def __init__(self, columns: Columns, bins: int, device: torch.device) -> None:
        self.columns, self.device = columns, device
        self.bins = Bins(torch.zeros(bins, dtype=torch.float64, device=device), {})
        self.tail = TailMonitor(device)
        self.coefficients: coefficients.Coefficients | None = None
        self.typical = self.bins.count.new_zeros(())  # the improved sign, before the test samples
        self.longest = self.bins.count.new_zeros(())

    def calibrate(self, batches: Iterable[Batch], variate: ControlVariate, method: str) -> None:
        """Fit the coefficients. These batches must be independent of all that `add` will get."""
        raw, parts = [], []
        for batch in batches:
            raw.append(self.columns(batch))
            parts.append(variate(batch, raw[-1]))
        pairs = [part.pairs for part in parts if part.pairs is not None]
        controls = Controls(
            torch.cat([part.values for part in parts]),
            torch.cat([part.log_scale for part in parts]),
            torch.cat(pairs) if pairs else None,
        )
        columns = torch.cat(raw)
        self.coefficients = coefficients.fit(columns, controls, method)
        self.typical = self.coefficients.improve(columns, controls)[:, SIGN].mean()

    def add(self, batch: Batch, variate: ControlVariate, index: Tensor) -> Tensor:
        """Put each sample in its bin `index` [S]. Returns the improved columns [S, Q]."""
        raw = self.columns(batch)
        values = {"raw": raw, "improved": raw}
        if self.coefficients is not None:
            controls = variate(batch, raw)
            improved = self.coefficients.improve(raw, controls)
            values["improved"] = improved[:, : self.columns.count]
            values["controls"] = controls.centred(self.coefficients.centre)
            if self.coefficients.energy is not None:
                values["energy"] = improved[:, self.columns.count :]
        if batch.sweep_means is not None:
            values["plain"] = batch.sweep_means
        self.bins.add(index, values)
        self.tail.add(values["improved"][:, SIGN] - self.typical)
        self.longest = torch.maximum(self.longest, batch.order.max())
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
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Its tensors must be on this tally's device already."""
        self.bins = Bins(**state["bins"])
        vars(self.tail).update(state["tail"])
        if state["coefficients"]:
            self.coefficients = coefficients.Coefficients(**state["coefficients"])
        self.typical, self.longest = state["typical"], state["longest"]
