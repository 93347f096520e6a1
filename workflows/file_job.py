"""An estimate at one beta from a sample file."""

import math
from collections.abc import Callable, Iterator

import torch

from ncv_torch.errors import SampleFileError
from ncv_torch.estimators.autocorrelation import autocorrelation
from ncv_torch.estimators.tally import Tally, bin_count
from ncv_torch.samplers.batch import Batch
from ncv_torch.samplers.sample_file import SampleFile
from ncv_torch.topology.graph import Graph
from ncv_torch.topology.pairing import identity
from ncv_torch.workflows.jobs import Job, Task
from ncv_torch.workflows.results import Record


class FileJob(Job):
    """A file is one chain. Its parts are kept apart by gaps, and its bins are long stretches."""

    def __init__(self, task: Task, file: SampleFile, records_used: int) -> None:
        super().__init__(task)
        self.file, self.graph = file, Graph(file.lattice).to(task.device)
        series = {"order": file.order, "sign": file.sign}
        self.times = {
            name: autocorrelation(values[:, None]).time for name, values in series.items()
        }
        self.gap = math.ceil(20 * max(self.times.values()))
        self.fit_start = self.test_start = records_used + self.gap if records_used else 0
        if task.model is not None:
            self.fit_stop = self.fit_start + min((len(file) - self.fit_start) // 5, 20_000)
            self.test_start = self.fit_stop + self.gap
            if self.fit_stop - self.fit_start < 16 or self.test_start >= len(file):
                raise SampleFileError(
                    f"{file.name} has too few records that the training has not seen, to fit "
                    "coefficients and test. Give a longer file, or estimate with no model."
                )

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, Batch]]:
        file, device = self.file, self.task.device
        size = max(16, min(4096, int(1 / self.task.seconds_a_sample)))
        for first in range(start, stop, size):
            last = min(first + size, stop)
            strings, pairing = file.strings(first, last).to(device), None
            if self.task.columns.needs_pairing:
                pairing = self.graph.replay(
                    identity(self.graph.sites, last - first, device), strings, 1
                )[:, :, 0]
            order, sign = (x[first:last].to(device, torch.float64) for x in (file.order, file.sign))
            yield first, Batch(order, sign, strings, pairing)

    def record(self, stop: Callable[[], bool]) -> Record:
        task, file = self.task, self.file
        count = len(file) - self.test_start
        bins = max(1, min(bin_count(task.columns), count // (2 * self.gap)))
        tally, variate = Tally(task.columns, bins, task.device), self.variate(file.cutoff)
        with self.timed("model"):
            if task.model is not None:
                fitting = (batch for _, batch in self._batches(self.fit_start, self.fit_stop))
                tally.calibrate(fitting, variate, task.settings.fit)
            for first, batch in self._batches(self.test_start, len(file)):
                place = torch.arange(len(batch.sign), device=task.device) + first - self.test_start
                tally.add(batch, variate, place * bins // count)
                if stop():
                    break
        diagnostics = {
            "file": file.name,
            "cutoff": file.cutoff,
            "reached_cutoff": bool(file.order.max() == file.cutoff),
            "truncated": file.truncated,
            "tau": self.times,
        } | self.tail_diagnostics(tally, file.cutoff)
        return Record(
            file.beta,
            tally.result(),
            0,
            dict(self.seconds),
            [f"file {file.identity}"],
            [diagnostics],
        )
