"""An estimate of one problem from a sample file."""

import math
from collections.abc import Iterator

import torch

from ...analysis.autocorrelation import autocorrelation
from ...analysis.tally import Tally, bin_count
from ...errors import SampleFileError
from ...estimators.interface import Estimator
from ...estimators.plain import Plain
from ...reports.record import Record
from ...runtime.interruption import Interruption
from ...runtime.stopwatch import Stopwatch
from ...samplers.batch import Batch
from ...samplers.sample_file import SampleFile
from ...samplers.streams import Purpose
from ...samplers.topology.graph import Graph
from ...samplers.topology.pairing import identity
from ...samplers.warm_up import warm_up
from .weigher import PROBES, Weigher


class FileJob(Weigher):
    """A file is one chain. Its parts are kept apart by gaps, and its bins are long stretches."""

    def __init__(self, estimator: Estimator, file: SampleFile, records_used: int) -> None:
        super().__init__(estimator, Stopwatch(estimator.setup.device))
        self.file = file
        self.graph = Graph(file.lattice).to(self.setup.device)
        series = {"order": file.order, "sign": file.sign}
        self.times = {
            name: autocorrelation(values[:, None]).time for name, values in series.items()
        }
        self.gap = math.ceil(20 * max(self.times.values()))
        self.calibration_start = self.test_start = records_used + self.gap if records_used else 0
        self.calibration_stop = self.calibration_start
        if not isinstance(estimator, Plain):
            self.calibration_stop = self.calibration_start + min(
                (len(file) - self.calibration_start) // 5, 20_000
            )
            self.test_start = self.calibration_stop + self.gap
            if self.calibration_stop - self.calibration_start < 16 or self.test_start >= len(file):
                raise SampleFileError(
                    f"{file.name} has too few records that the training has not seen, to fit "
                    "coefficients and test. Give a longer file, or estimate with no model."
                )

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, Batch]]:
        file = self.file
        device = self.setup.device
        size = max(16, min(4096, self.slice))
        for first in range(start, stop, size):
            last = min(first + size, stop)
            strings = file.strings(first, last).to(device)
            pairing = None
            if self.estimator.sampling.pairing:
                pairing = self.graph.replay(
                    identity(self.graph.sites, last - first, device), strings, 1
                )[:, :, 0]
            order, sign = (x[first:last].to(device, torch.float64) for x in (file.order, file.sign))
            yield first, Batch(order, sign, strings, pairing)

    def _calibrate(self, tally: Tally, samples: int) -> None:
        """Plain sampling has no coefficients, so any records will do to set its probes."""
        stop = (
            self.calibration_stop
            if self.calibration_stop > self.calibration_start
            else min(len(self.file), 1000)
        )
        batches = [batch for _, batch in self._batches(self.calibration_start, stop)]
        spare = self.setup.sampler(PROBES, Purpose.PROBES)
        warm_up(spare, sweeps=8)
        self.calibrate(tally, batches, spare, self.file.cutoff, samples)

    def record(self, stop: Interruption) -> Record | None:
        """Return the record of the samples that were read before `stop` said so, if any were."""
        file = self.file
        device = self.setup.device
        count = len(file) - self.test_start
        bins = max(1, min(bin_count(self.setup.columns.count), count // (2 * self.gap)))
        tally = Tally(bins, device, self.setup.columns.names)
        stop.attempt(lambda: self._calibrate(tally, count))
        for first, batch in self._batches(self.test_start, len(file)):
            if (samples := self.weigh(batch, file.cutoff, stop)) is None:
                break
            place = torch.arange(len(batch.sign), device=device) + first - self.test_start
            tally.add(samples, batch.order, place * bins // count)
        if not tally.bins.sums:
            return None
        seen = {
            "file": file.name,
            "cutoff": file.cutoff,
            "reached_cutoff": bool(file.order.max() == file.cutoff),
            "truncated": file.truncated,
            "tau": self.times,
        }
        estimator = self.estimator
        seen |= estimator.diagnostics(tally, file.cutoff)
        seen |= {k: x for k, x in estimator.choices.items() if k not in ("estimator", "notes")}
        return Record(
            file.beta,
            estimator.bins(tally),
            seconds=self.timed.seconds,
            streams=[f"file {file.identity}"],
            diagnostics=[seen],
            notes=estimator.choices.get("notes", []),
            training_seconds=estimator.training_seconds,
            estimator=estimator.name,
        )
