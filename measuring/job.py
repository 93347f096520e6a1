"""What an estimate from chains shares with one from a file."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from ..analysis.tally import Tally
from ..analysis.weighted import Weighted, join
from ..errors import LimitError
from ..estimators.interface import Estimator
from ..reports.record import Record
from ..runtime.device import synchronize
from ..samplers.batch import Batch
from ..samplers.rare import stray
from ..samplers.rsse import Sampler
from ..samplers.streams import Purpose

log = logging.getLogger("ncv_torch")
PROBES, HOT_ORDER = 128, 1.0
SLICE_SECONDS, SLICE_BYTES = 2.0, 1 << 32  # by the estimator's own rough figures


class Job:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.setup = estimator, estimator.setup
        self.seconds = {"sampling": 0.0, "model": 0.0}
        prompt = SLICE_SECONDS / estimator.seconds_a_sample
        self.slice = max(1, int(min(prompt, SLICE_BYTES / max(estimator.memory, 1))))

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        synchronize(self.setup.device)
        self.seconds[name] += time.monotonic() - start

    def weigh(
        self, batch: Batch, cutoff: int, overdue: Callable[[], bool] = lambda: False
    ) -> Weighted | None:
        """Slice by slice, with smaller ones if memory runs out. None if it became `overdue`."""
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
        self, tally: Tally, batches: Iterable[Batch], spare: Sampler, cutoff: int, samples: float
    ) -> None:
        """Fit on `batches`, and probe with the `spare` chains what so many `samples` may miss."""
        orders, parts = zip(*((x.order, self.weigh(x, cutoff)) for x in batches), strict=True)
        pilot = join(parts)
        with self.timed("sampling"):
            order, columns = torch.cat(orders), self.setup.columns.count
            count = PROBES if columns < 256 else PROBES // 4
            if order.mean() < HOT_ORDER:  # where a control can be exact on all strings but one kind
                spare = self.setup.sampler(8 * count, Purpose.PROBES, spare.tilt)
                spare.grow(max(cutoff, spare.cutoff))
            elif spare.chains > count:
                spare = spare.detach(count, self.setup.stream(Purpose.PROBES))
            chance = stray(spare, order, samples)
            probes = self.estimator.sampling.look(spare)
        if pilot.sweep_means is None:
            probes = replace(probes, sweep_means=None)
        rare = self.weigh(probes, cutoff)
        assert rare is not None
        tally.calibrate(pilot, self.estimator.fit, rare, (samples * chance).clamp(max=1))
        tally.probe(rare, chance)

    def make_record(
        self, tally: Tally, cutoff: int, name: str, sweeps: int, seen: dict[str, Any]
    ) -> Record:
        """`name` tells this stream of samples from every other."""
        estimator = self.estimator
        with self.timed(estimator.clock):
            bins, own = estimator.bins(tally), estimator.diagnostics(tally, cutoff)
        tuned = {k: x for k, x in estimator.choices.items() if k not in ("estimator", "notes")}
        return Record(
            self.setup.problem.beta,
            bins,
            sweeps,
            dict(self.seconds),
            [name],
            [seen | own | tuned],
            estimator.choices.get("notes", []),
            estimator.training_seconds,
            estimator=estimator.name,
            field=self.setup.problem.field,
        )


def halved(count: int, what: str, error: Exception) -> int:
    """What to try after the device has run out of memory."""
    if count < 2:
        raise LimitError(
            "The device has no memory left for one sample. Free it, or use --device cpu."
        ) from error
    log.warning("The device ran out of memory. Going on with %d %s.", count // 2, what)
    return count // 2
