"""One rank's estimate of one problem from Markov chains."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import limits
from ..analysis.layout import SIGN
from ..analysis.monitor import ChainMonitor
from ..analysis.tally import Tally, bin_count
from ..estimators.interface import Estimator
from ..reports.record import Record
from ..runtime.device import moved
from ..samplers.batch import Batch, join_batches
from ..samplers.rsse import Sampler
from ..samplers.sizes import slots_of
from ..samplers.streams import Purpose
from ..samplers.tempering import ladder_for
from ..samplers.warm_up import warm_up
from ..topology.graph import CHANNELS
from .budget import Share
from .job import Job, halved

ROUND_SECONDS = 4.0
FEW_CHAINS = 32  # below which bins also run along each chain


@dataclass(frozen=True)
class ChainPlan:
    """What the user said about the chains. None leaves the choice to us."""

    chains: int | None = None
    warm_up: int | None = None
    cutoff: int | None = None


def chains_for(estimator: Estimator, samples: float) -> int:
    """Many chains share the cost of launching operators, but each pays for its own warm-up."""
    setup, lattice = estimator.setup, estimator.setup.problem.lattice
    balance, most = 20_000, 1 << 18
    if setup.device.type == "cpu":  # where a sweep slows down once it leaves the cache
        balance, most = estimator.launches, 8000
    ladder = ladder_for(lattice, setup.problem.beta, setup.problem.zeeman)
    # Hotter copies share the launches too, and a long warm-up makes each chain dearer.
    balance = max(1, int(balance / len(ladder.factors) / (1 + ladder.least_sweeps / 15)))
    numbers = max(slots_of(setup.problem), setup.columns.count)
    fits, prompt = limits.SLOTS // 8 // numbers, ROUND_SECONDS / estimator.seconds_a_sample
    # The warm-up of a large lattice takes no longer with some hundred chains, and needs fewer
    # sweeps.
    fewest = min(64 if lattice.sites < 100 else 512, fits)

    def wanted(count: float) -> float:
        return max(fewest, 16, min(math.sqrt(balance * count), count / 16, most, fits, prompt))

    return int(min(setup.chains(wanted, samples, estimator.footprint), max(samples, 1)))


class ChainJob(Job):
    def __init__(self, estimator: Estimator, chains: int, bins: int | None = None) -> None:
        super().__init__(estimator)
        device = self.setup.device
        self.chains, self.samples = chains, 0
        few = chains * (2 << (FEW_CHAINS // chains).bit_length()) if chains < FEW_CHAINS else 0
        self.tally = Tally(bins or few or min(chains, bin_count(self.setup.columns.count)), device)
        self.monitor = ChainMonitor(["order", "sign", "improved_sign"], chains, device)
        self.channels = torch.zeros(2, 3, dtype=torch.long, device=device)
        self.reached_cutoff = torch.zeros((), dtype=torch.bool, device=device)
        self.warm: dict[str, Any] = {}
        self.sampler: Sampler

    def prepare(self, plan: ChainPlan, samples: float, most: float) -> None:
        """Warm up for the `most` samples that may come, and fit for those that are expected.

        The coefficients are fitted on extra chains, which are then dropped.
        """
        setup = self.setup
        numbers = setup.columns.count
        wanted = max(min(samples / 50, 20_000, 5e5 / numbers), 2000)
        wanted = int(min(wanted, max(samples / 4, 500), 2e7 / numbers))
        extra = min(max(wanted // 3, 64), max(self.chains // 4, 128))
        with self.timed("sampling"):
            self.sampler = setup.sampler(
                self.chains + extra, Purpose.TEST, self.estimator.sampling.tilt
            )
            if plan.cutoff and plan.cutoff > self.sampler.cutoff:
                slots = self.sampler.chains * self.sampler.rungs * plan.cutoff
                limits.check("Chains times slots", slots, limits.SLOTS, "Use fewer --chains.")
                self.sampler.grow(plan.cutoff)
            warmed = warm_up(self.sampler, most, plan.warm_up)
            apart = self.sampler.detach(extra, setup.stream(Purpose.COEFFICIENTS))
        batches = self._draws(apart, -(-wanted // extra))
        first = next(batches)
        with self.timed(self.estimator.clock):
            self.estimator.start(first, apart.cutoff, warmed.relaxation)
        self.calibrate(self.tally, itertools.chain([first], batches), apart, apart.cutoff, samples)
        self.warm = {
            "warm_up": warmed.sweeps,
            "relaxation": warmed.relaxation,
            "relaxed": warmed.complete,
        }

    def _draws(self, apart: Sampler, rounds: int) -> Iterator[Batch]:
        """About as many samples at a time as a round has, to share its launches and its memory."""
        parts = -(-rounds // max(self.chains // apart.chains, 1))
        for part in range(parts):
            with self.timed("sampling"):
                draws = range(part, rounds, parts)
                batch = join_batches([self.estimator.sampling.draw(apart) for _ in draws])
            yield batch
        self.sampler.sweeps += apart.sweeps

    def round(self, most: float = math.inf, overdue: Callable[[], bool] = lambda: False) -> None:
        """One more sample from every chain, or from the first `most`. None, once `overdue`."""
        sampler, count = self.sampler, int(min(most, self.chains))
        with self.timed("sampling"):
            for _ in range(self.estimator.sampling.sweeps):
                if not overdue():
                    sampler.sweep()
            batch = self.estimator.sampling.look(sampler).part(0, count)
        if (samples := self.weigh(batch, sampler.cutoff, overdue)) is None:
            return
        self.channels += sampler.channel_counts()
        self.reached_cutoff |= sampler.reached_cutoff()
        with self.timed(self.estimator.clock):
            improved = self.tally.add(samples, batch.order, self._next_bins()[:count])
        if count == self.chains:
            self.monitor.add(torch.stack([batch.order, batch.sign, improved[:, SIGN]]))
        self.samples += count

    def _stretch(self, rounds: int) -> int:
        """Few chains have several bins each, of this many rounds: the least power of 2
        that will do.
        """
        each = len(self.tally.bins.count) // self.chains
        return 1 << (max(rounds - 1, 0) // each).bit_length()

    def _next_bins(self) -> Tensor:
        bins, done = self.tally.bins, self.samples // self.chains
        chain, each = (
            torch.arange(self.chains, device=self.setup.device),
            len(bins.count) // self.chains,
        )
        if each < 2:
            return chain % len(bins.count)
        if (stretch := self._stretch(done + 1)) > self._stretch(done):  # all bins are full
            for values in (bins.count, *bins.sums.values()):
                by_chain = values.view(self.chains, each, -1)
                by_chain[:, : each // 2] = by_chain[:, 0::2] + by_chain[:, 1::2]
                by_chain[:, each // 2 :] = 0
        return chain * each + done // stretch

    def independent(self) -> Tally:
        """The tally, with bins along a chain joined until they outlast its memory."""
        tally = copy.copy(self.tally)
        if len(tally.bins.count) > self.chains:
            sweeps = self._stretch(-(-self.samples // self.chains)) * self.estimator.sampling.sweeps
            while len(tally.bins.count) > self.chains and sweeps < 10 * self.warm["relaxation"]:
                tally.bins, sweeps = tally.bins.folded(), 2 * sweeps
        return tally

    def record(self) -> Record:
        cutoff = self.sampler.cutoff
        proposed, accepted = self.channels.double().cpu()
        shares, rates = proposed / proposed.sum(), accepted / proposed.clamp(min=1)
        seen = {
            "chains": self.chains,
            "cutoff": cutoff,
            "reached_cutoff": bool(self.reached_cutoff),
            "proposed": dict(zip(CHANNELS, shares.tolist(), strict=True)),
            "acceptance": dict(zip(CHANNELS, rates.tolist(), strict=True)),
        }
        seen |= self.warm | self.monitor.summary()
        name = f"seed {self.setup.seed}, rank {self.setup.rank}"
        return self.make_record(self.independent(), cutoff, name, self.sampler.sweeps, seen)

    def state_dict(self) -> dict[str, Any]:
        kept = ("samples", "seconds", "channels", "reached_cutoff", "warm")
        tensors = {
            "tally": self.tally.state_dict(),
            "monitor": vars(self.monitor),
            "job": {name: getattr(self, name) for name in kept},
        }
        return self.estimator.state_dict() | {
            "choices": self.estimator.choices,
            "chains": self.chains,
            "sampler": self.sampler.state_dict(),
            "tensors": moved(tensors, "cpu"),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sampler = self.setup.sampler(1, Purpose.TEST, self.estimator.sampling.tilt)
        self.sampler.load_state_dict(state["sampler"])
        self.estimator.load_state_dict(state)
        tensors = moved(state["tensors"], self.setup.device)
        self.tally.load_state_dict(tensors["tally"])
        vars(self.monitor).update(tensors["monitor"])
        vars(self).update(tensors["job"])


def warm_job(estimator: Estimator, plan: ChainPlan, share: Share) -> ChainJob:
    """A prepared job, with as many of its chains as the device has memory for."""
    samples = share.allowance.expected(estimator.seconds_a_sample)
    chains = plan.chains or chains_for(estimator, samples)
    while True:
        try:
            job = ChainJob(estimator, chains)
            job.prepare(plan, samples, max(share.most, 1))
            return job
        except torch.OutOfMemoryError as error:
            chains = halved(chains, "chains", error)
