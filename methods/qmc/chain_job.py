"""One rank's estimate of one problem from Markov chains."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...analysis.layout import SIGN
from ...analysis.monitor import ChainMonitor
from ...analysis.tally import Tally, bin_count
from ...estimators.interface import Allowance
from ...reports.record import Record
from ...runtime.device import halved, moved
from ..budget import Share
from ..context import ChainPlan
from .chains import Chains

FEW_CHAINS = 32  # below which bins also run along each chain


class ChainJob:
    def __init__(self, source: Chains, chains: int, bins: int | None = None) -> None:
        self.source = source
        self.setup = source.setup
        self.chains = chains
        self.samples = 0
        device = self.setup.device
        self.thin = self.setup.options.thin
        few = chains * (2 << (FEW_CHAINS // chains).bit_length()) if chains < FEW_CHAINS else 0
        bins = bins or few or min(chains, bin_count(self.setup.columns.count))
        self.tally = Tally(bins, device, source.names)
        self.monitor = ChainMonitor(["order", "sign", "improved_sign"], chains, device)
        self.warm: dict[str, Any] = {}

    def prepare(self, plan: ChainPlan, allowance: Allowance, most: float) -> None:
        warmed = self.source.start(self.chains, self.tally, plan, allowance, most)
        self.warm = {
            "warm_up": warmed.sweeps,
            "relaxation": warmed.relaxation,
            "relaxed": warmed.complete,
        }
        if warmed.is_stuck:
            self.warm["stuck"] = True

    def round(self, most: float = math.inf, overdue: Callable[[], bool] = lambda: False) -> None:
        """Draw one more sample from every chain, or from the first `most`.

        Draw none once `overdue`.
        """
        source = self.source
        count = int(min(most, self.chains))
        with source.timed():
            for _ in range(self.thin):
                if not overdue():
                    source.sweep()
        if (found := source.measure(count, overdue)) is None:
            return
        samples, order = found
        with source.timed(source.clock):
            improved = self.tally.add(samples, order, self._next_bins()[:count])
        if count == self.chains:
            sign = samples.columns[:, SIGN] if samples.sign is None else samples.sign
            self.monitor.add(torch.stack([order, sign, improved[:, SIGN]]))
        self.samples += count

    def _stretch(self, rounds: int) -> int:
        """Return the rounds in a bin, a power of 2, since few chains have several bins each."""
        each = len(self.tally.bins.count) // self.chains
        return 1 << (max(rounds - 1, 0) // each).bit_length()

    def _next_bins(self) -> Tensor:
        bins = self.tally.bins
        done = self.samples // self.chains
        chain = torch.arange(self.chains, device=self.setup.device)
        each = len(bins.count) // self.chains
        if each < 2:
            return chain % len(bins.count)
        if (stretch := self._stretch(done + 1)) > self._stretch(done):  # all bins are full
            for values in (bins.count, *bins.sums.values()):
                by_chain = values.view(self.chains, each, -1)
                by_chain[:, : each // 2] = by_chain[:, 0::2] + by_chain[:, 1::2]
                by_chain[:, each // 2 :] = 0
        return chain * each + done // stretch

    def independent(self) -> Tally:
        """Return the tally, with bins along a chain joined until they outlast its memory."""
        tally = copy.copy(self.tally)
        if len(tally.bins.count) > self.chains:
            sweeps = self._stretch(-(-self.samples // self.chains)) * self.thin
            while len(tally.bins.count) > self.chains and sweeps < 10 * self.warm["relaxation"]:
                tally.bins = tally.bins.folded()
                sweeps = 2 * sweeps
        return tally

    def record(self) -> Record:
        source = self.source
        setup = self.setup
        tally = self.independent()
        with source.timed(source.clock):
            bins = source.bins(tally)
            of_source = source.diagnostics(tally)
        sweeps = of_source.pop(
            "sweeps", self.samples * self.thin + self.chains * self.warm["warm_up"]
        )
        tuned = {k: x for k, x in source.choices.items() if k not in ("estimator", "notes")}
        seen = {"sampler": source.name, "chains": self.chains, "thin": self.thin}
        return Record(
            setup.problem.beta,
            bins,
            sweeps,
            dict(source.timed.seconds),
            [f"seed {setup.seed}, rank {setup.rank}"],
            [seen | self.warm | self.monitor.summary() | of_source | tuned],
            source.choices.get("notes", []),
            source.training_seconds,
            estimator=source.choices["estimator"],
            field=setup.problem.field,
        )

    def state_dict(self) -> dict[str, Any]:
        tensors = {
            "tally": self.tally.state_dict(),
            "monitor": vars(self.monitor),
            "job": {
                "samples": self.samples,
                "seconds": self.source.timed.seconds,
                "warm": self.warm,
            },
        }
        return self.source.state_dict() | {
            "kind": self.source.name,
            "device": self.setup.device.type,
            "choices": self.source.choices,
            "chains": self.chains,
            "tensors": moved(tensors, "cpu"),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.source.load_state_dict(state)
        tensors = moved(state["tensors"], self.setup.device)
        self.tally.load_state_dict(tensors["tally"])
        vars(self.monitor).update(tensors["monitor"])
        self.samples = tensors["job"]["samples"]
        self.warm = tensors["job"]["warm"]
        self.source.timed.seconds = tensors["job"]["seconds"]


def warm_job(source: Chains, plan: ChainPlan, share: Share) -> ChainJob:
    """Return a prepared job, with as many of its chains as the device has memory for."""
    allowance = share.allowance
    chains = plan.chains or source.count_for(allowance)
    while True:
        try:
            job = ChainJob(source, chains)
            job.prepare(plan, allowance, max(share.most, 1))
            return job
        except torch.OutOfMemoryError as error:
            chains = halved(chains, "chains", error)
