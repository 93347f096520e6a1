"""A running estimate, which keeps nothing of a sample but its share of some sums."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import SettingError
from . import coefficients
from .bins import Bins, Probes
from .layout import COLUMNS, SIGN, Names
from .monitor import TailMonitor
from .weighted import Weighted, join

NOT_PROBED = ("plain", "squares", "paper")


def bin_count(columns: int) -> int:
    """Return enough bins to know an error to 2%, and fewer where there are very many columns."""
    return max(64, min(1024, 32768 // columns))


class Tally:
    def __init__(self, bins: int, device: torch.device, names: Names = COLUMNS) -> None:
        self.bins = Bins(torch.zeros(bins, dtype=torch.float64, device=device), {}, None, names)
        self.tail = TailMonitor(device)
        self.coefficients: coefficients.Coefficients | None = None
        self.as_printed: Tensor | None = None  # the paper's own c* [2], which heeds no rare string
        self.typical = self.bins.count.new_zeros(())  # the improved sign, before the test samples
        self.longest = self.bins.count.new_zeros(())
        self.reference = self.bins.count.new_zeros(())  # the log weight that counts as 1

    def calibrate(
        self,
        pilot: Weighted,
        method: str,
        rare: Weighted | None = None,
        likely: Tensor | None = None,
    ) -> None:
        """Fit the coefficients, on samples that are independent of all that `add` will get.

        The `rare` strings together count as one sample of the pilot, or less if they are not
        `likely`.
        """
        usual = len(pilot.columns)
        if pilot.log_weight is not None:
            size = pilot.log_weight + pilot.columns[:, SIGN].abs().clamp(min=1e-300).log()
            self.reference = size.logsumexp(0) - math.log(usual)
        columns, controls = join([pilot, rare] if rare else [pilot]).scaled(self.reference)
        self.coefficients = coefficients.calibrate(
            columns, controls, method, None if likely is None else likely / len(likely)
        )
        if method == "paper" and controls.values.shape[1] >= 2:
            values = controls.centred(self.coefficients.centre)[:usual, :2]
            targets = columns[:usual, :2] - columns[:usual, :2].mean(0)
            each = (coefficients.regress(values[:, [k]], targets[:, [k]]) for k in range(2))
            self.as_printed = torch.cat(list(each))[:, 0]
        self.typical = self.coefficients.improve(columns, controls)[:usual, SIGN].mean()

    def probe(self, rare: Weighted, chance: Tensor) -> None:
        """Keep what the calibrated estimator makes of strings that the run may never meet."""
        values = {k: x for k, x in self._values(rare).items() if k not in NOT_PROBED}
        self.bins = replace(self.bins, probes=Probes(chance, values))

    def _values(self, samples: Weighted) -> dict[str, Tensor]:
        columns, controls = samples.scaled(self.reference)
        values = {"raw" if samples.log_weight is None else "weighted": columns, "improved": columns}
        if self.coefficients is not None:
            improved = self.coefficients.improve(columns, controls)
            count = columns.shape[1]
            values["improved"] = improved[:, :count]
            values["controls"] = controls.centred(self.coefficients.centre)
            if self.coefficients.energy is not None:
                values["energy"] = improved[:, count:]
        if self.as_printed is not None:
            left = columns[:, :2] - self.as_printed * values["controls"][:, :2]
            values["paper"] = torch.cat([left, left.square(), columns[:, :2].square()], 1)
        if samples.sweep_means is not None:
            values["plain"] = samples.sweep_means
        if samples.log_weight is not None:
            values["squares"] = columns[:, [SIGN]].square()
        return values

    def add(self, samples: Weighted, order: Tensor, index: Tensor) -> Tensor:
        """Put each sample in its bin `index` [S]. Returns the improved columns [S, Q]."""
        values = self._values(samples)
        self.bins.add(index, values)
        self.tail.add(values["improved"][:, SIGN] - self.typical)
        self.longest = torch.maximum(self.longest, order.max())
        return values["improved"]

    def result(self) -> Bins:
        """Return the bins so far, on the CPU."""
        bins = self.bins.filled()
        if not all(sums.isfinite().all() for sums in bins.sums.values()):
            raise SettingError(
                "The model gives values that are not finite here. Train one on this lattice and "
                "at this beta, or estimate with no model."
            )
        return bins

    def state_dict(self) -> dict[str, Any]:
        return {
            "bins": asdict(self.bins),
            "tail": vars(self.tail),
            "coefficients": self.coefficients.to_dict() if self.coefficients else None,
            "as_printed": self.as_printed,
            "typical": self.typical,
            "longest": self.longest,
            "reference": self.reference,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up a saved state, whose tensors must be on this tally's device already."""
        probes = state["bins"].get("probes")
        self.bins = replace(self.bins, **state["bins"] | {"probes": probes and Probes(**probes)})
        vars(self.tail).update(state["tail"])
        if state["coefficients"]:
            self.coefficients = coefficients.Coefficients.from_dict(state["coefficients"])
        self.typical = state["typical"]
        self.longest = state["longest"]
        self.as_printed = state.get("as_printed")
        self.reference = state.get("reference", self.reference)
