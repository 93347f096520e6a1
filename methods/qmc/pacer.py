"""The decision whether the chains go on."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from ...analysis.bins import Bins, pool
from ...analysis.observables import analyse
from ...analysis.reach import out_of_reach
from ...runtime.interruption import Interruption
from ...runtime.ranks import Ranks
from ..budget import Share
from .chain_job import ChainJob


class Decision(NamedTuple):
    """What all ranks have agreed on."""

    finished: bool
    stopped: bool  # by a signal, before it was finished
    save: bool


class Pacer:
    """Each rank draws rounds by itself, and they meet about once a second."""

    def __init__(
        self, job: ChainJob, share: Share, ranks: Ranks, stop: Interruption, earlier: list[Bins]
    ) -> None:
        self.earlier = earlier  # of jobs that other devices or processes began
        self.job = job
        self.share = share
        self.ranks = ranks
        self.stop = stop
        self.stretch = 1
        self.pace = 0.0
        self.closeness = 0.0

    def _wanted(self) -> float:
        """Return the samples that the quota has left,
        or the clock has time for in one more round.
        """
        job = self.job
        share = self.share
        rounds = (share.until - time.monotonic()) / self.pace if self.pace else math.inf
        if rounds < 1.2:  # the last round takes only some of the chains
            return (
                0
                if rounds < 0.5 or job.samples % job.chains
                else min(int(0.7 * rounds * job.chains), share.quota - job.samples)
            )
        return share.quota - job.samples

    def rounds(self) -> Iterator[float]:
        """Yield the most samples that are wanted in each round before the next meeting."""
        for _ in range(self.stretch):
            if (wanted := self._wanted()) < 1 or self.stop():
                return
            before = time.monotonic()
            yield wanted
            self.pace = time.monotonic() - before

    def meet(self, save_due: bool) -> Decision:
        busy, signalled, due = self.ranks.largest([self._wanted() >= 1, self.stop(), save_due])
        if self.share.budget.target_error:
            self.closeness = self._closeness()
        job = self.job
        finished = not busy or self.closeness >= 1
        a_second = 1 / (job.source.seconds_a_sample * job.chains)
        self.stretch = 1 + int(min(a_second, job.samples / job.chains / 8))  # overshoot an eighth
        stopped = bool(signalled) and not finished
        return Decision(finished, stopped, stopped or (bool(due) and not finished))

    @property
    def progress(self) -> float:
        share = self.share
        by_clock = (time.monotonic() - share.begun) / max(share.until - share.begun, 1e-9)
        return max(self.job.samples / share.quota, by_clock, self.closeness)

    def _closeness(self) -> float:
        """Return (target / error)^2, which grows like the samples and is 1 when the target
        is met.
        """
        job = self.job
        budget = self.share.budget
        rank_bins = job.source.bins(job.independent()) if job.samples else None
        parts = self.earlier + [bins for bins in self.ranks.gather(rank_bins) if bins]
        if not parts:
            return 0.0
        problem = job.setup.problem
        bins = pool(parts)
        if out_of_reach(problem, bins, [{"weight_tail": math.inf}]):
            return 0.0
        error = analyse(problem, [budget.target], bins, None).scalars[budget.target].error
        if error == 0:  # the sign of an unfrustrated magnet, or the moment in no field
            return 1.0
        return ((budget.target_error or 0.0) / error) ** 2 if error else 0.0
