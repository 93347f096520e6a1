"""The ratio of the tilted sum of |W| to the untilted one, which <s> needs."""

import math
from typing import Any

import torch
from torch import Tensor

from ...runtime.device import halved
from ...samplers.batch import Batch
from ...samplers.streams import Purpose
from ...samplers.tilt import Tilt, counts_of
from ..interface import Setup
from ..tracks import trace_batch

EVERY = 6  # samples of the estimate for each one here
FIRST_ROUNDS = 3


class Bridge:
    """Chains at half the tilt. From there both sums are in reach, by the root of the weight."""

    def __init__(self, setup: Setup, tilt: Tilt, chains: int) -> None:
        self.tilt = tilt
        self.chains = chains
        self.sampler = setup.sampler(1, Purpose.BRIDGE, tilt.halfway())
        self.log_sums = self.sampler.order.new_full((2, chains), -math.inf)  # tilted, untilted
        self.owed = EVERY * FIRST_ROUNDS * chains

    def start(self, batch: Batch, cutoff: int, relaxation: float) -> None:
        """Start from strings at the full tilt, whose chains relax in so many sweeps."""
        sampler = self.sampler
        while True:
            try:
                sampler.take(batch.repeated(self.chains))
                sampler.grow(math.ceil(1.1 * cutoff))  # less tilt makes longer strings
                sampler.sweep(math.ceil(2 + 8 * relaxation) + sampler.ladder.least_sweeps // 2)
                return
            except torch.OutOfMemoryError as error:
                self.chains = halved(self.chains, "chains for the sign", error)
                self.log_sums = self.log_sums[:, : self.chains]

    def keep_up(self, count: int) -> None:
        """Draw more of the bridge's own samples, since the estimate has drawn so many more."""
        sampler = self.sampler
        self.owed += count
        while self.owed >= EVERY * sampler.chains:
            self.owed -= EVERY * sampler.chains
            sampler.sweep()
            strings = sampler.batch()
            loops = trace_batch(sampler.wiring, strings, sampler.generator).loops
            root = self.tilt.log_weight(counts_of(strings, loops, sampler.wiring.triangles)) / 2
            self.log_sums = self.log_sums.logaddexp(torch.stack([-root, root]))

    def ratio(self) -> tuple[float, Tensor]:
        """Return the log of the ratio, and each chain's pull on it.

        Their squares add to the squared error.
        """
        tilted, untilted = self.log_sums.cpu()
        return float(tilted.logsumexp(0) - untilted.logsumexp(0)), tilted.softmax(
            0
        ) - untilted.softmax(0)

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler.state_dict(),
            "log_sums": self.log_sums.cpu(),
            "owed": self.owed,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sampler.load_state_dict(state["sampler"])
        self.log_sums = state["log_sums"].to(self.sampler.device)
        self.owed = state["owed"]
