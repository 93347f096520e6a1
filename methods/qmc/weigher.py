"""An estimator at work on strings, be they from chains or from a file."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import torch

from ...analysis.tally import Tally
from ...analysis.weighted import Weighted, join
from ...estimators.interface import SLICE_BYTES, Estimator
from ...runtime.device import halved
from ...runtime.stopwatch import Stopwatch
from ...samplers.batch import Batch
from ...samplers.rare import HURRIED_SWEEPS, SWEEPS, stray
from ...samplers.rsse import Sampler
from ...samplers.streams import Purpose

PROBES = 128
HOT_ORDER = 1.0
SLICE_SECONDS = 2.0  # by the estimator's own rough figure. A signal waits for a slice


class Weigher:
    def __init__(self, estimator: Estimator, timed: Stopwatch) -> None:
        self.estimator = estimator
        self.setup = estimator.setup
        self.timed = timed
        prompt = SLICE_SECONDS / estimator.seconds_a_sample
        self.slice = max(1, int(min(prompt, SLICE_BYTES / max(estimator.memory, 1))))

    def weigh(
        self, batch: Batch, cutoff: int, overdue: Callable[[], bool] = lambda: False
    ) -> Weighted | None:
        """Weigh slice by slice, with smaller ones if memory runs out.

        Return None once it is `overdue`.
        """
        parts: list[Weighted] = []
        done = 0
        with self.timed(self.estimator.clock):
            while done < len(batch.sign):
                if overdue():
                    return None
                left = len(batch.sign) - done
                part = batch.part(done, done + math.ceil(left / math.ceil(left / self.slice)))
                try:
                    parts.append(self.estimator.weigh(part, cutoff))
                    done += len(part.sign)
                except torch.OutOfMemoryError as error:
                    self.slice = halved(len(part.sign), "samples at a time", error)
            return join(parts)

    def calibrate(
        self,
        tally: Tally,
        batches: Iterable[Batch],
        spare: Sampler,
        cutoff: int,
        samples: float,
        hurried: bool = False,
    ) -> None:
        """Fit on `batches`, and probe with the `spare` chains what so many `samples` may miss."""
        orders, parts = zip(*((x.order, self.weigh(x, cutoff)) for x in batches), strict=True)
        pilot = join(parts)
        with self.timed("sampling"):
            order = torch.cat(orders)
            columns = self.setup.columns.count
            count = PROBES if columns < 256 else PROBES // 4
            if order.mean() < HOT_ORDER:  # where a control can be exact on all strings but one kind
                spare = self.setup.sampler(self.setup.pilots(8 * count), Purpose.PROBES, spare.tilt)
                spare.grow(max(cutoff, spare.cutoff))
            elif spare.chains > count:
                spare = spare.detach(count, self.setup.stream(Purpose.PROBES))
            chance = stray(spare, order, samples, HURRIED_SWEEPS if hurried else SWEEPS)
            probes = self.estimator.sampling.look(spare)
        if pilot.sweep_means is None:
            probes = replace(probes, sweep_means=None)
        rare = self.weigh(probes, cutoff)
        assert rare is not None
        tally.calibrate(pilot, self.estimator.regression, rare, (samples * chance).clamp(max=1))
        tally.probe(rare, chance)
