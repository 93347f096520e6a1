"""The estimates of one command, over temperatures and ranks, with their checkpoint."""

import hashlib
import logging
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from ncv_torch import limits
from ncv_torch.errors import SettingError, StorageError
from ncv_torch.estimators.bins import pool
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.observables import analyse
from ncv_torch.models import catalog
from ncv_torch.workflows import storage
from ncv_torch.workflows.file_job import FileJob
from ncv_torch.workflows.jobs import ChainJob, Task
from ncv_torch.workflows.problem import Problem
from ncv_torch.workflows.ranks import Ranks
from ncv_torch.workflows.result_file import record_from_dict, record_to_dict
from ncv_torch.workflows.results import Record, Report, exact_for, join_records, make_result
from ncv_torch.workflows.run_folder import Run
from ncv_torch.workflows.runtime import Interruption, Progress, new_seed
from ncv_torch.workflows.settings import MeasureSettings

log = logging.getLogger("ncv_torch")
CHECKPOINT_FORMAT = 1
DEFAULT_SAMPLES = 100_000


class Survey:
    def __init__(
        self,
        settings: MeasureSettings,
        problem: Problem,
        run: Run | None,
        ranks: Ranks,
        started: float,
    ) -> None:
        self.settings, self.problem, self.run, self.ranks = settings, problem, run, ranks
        self.model = run.exported(ranks.device, problem.lattice, settings.window) if run else None
        self.columns = Columns(problem.lattice, settings.wanted, ranks.device)
        self.seed = ranks.on_first(lambda: new_seed() if settings.seed is None else settings.seed)
        self.deadline = (
            started + 60 * (settings.minutes or math.inf) - (4 if settings.plot else 1.5)
        )
        self.checkpoint = None
        if (
            settings.json
            and not problem.files
            and (Path(settings.json).is_file() or not Path(settings.json).exists())
        ):
            self.checkpoint = Path(f"{settings.json}.checkpoint")
        self.done: list[Record] = []
        self.resumed_job: dict[str, Any] | None = None
        self.saved, self.interrupted = time.monotonic(), False
        described = (
            problem.lattice.bonds,
            problem.lattice.couplings,
            problem.betas,
            run and run.model,
            ranks.size,
            settings.wanted,
            settings.fit,
            settings.rotations,
            settings.thin,
            settings.window,
        )
        self.fingerprint = hashlib.sha256(repr(described).encode()).hexdigest()

    def take(self, stop: Interruption) -> Report:
        settings, lattice = self.settings, self.problem.lattice
        self._restore()
        with_exact = lattice.sites <= limits.EXACT_SITES and not settings.no_exact
        if with_exact:  # now, so that its time counts toward --minutes
            exact_for(lattice, self.problem.betas[0], settings.wanted)
        records = list(self.done)
        for beta in self.problem.betas[len(self.done) :]:
            task, note = self._task(beta)
            parts = (
                self._from_files(task, stop)
                if self.problem.files
                else self._from_chains(task, stop)
            )
            found = [record for part in self.ranks.gather(parts) for record in part]
            self.interrupted = bool(self.ranks.largest([self.interrupted])[0])
            if found:
                trained = (
                    self.run.inherited_seconds + self.run.seconds
                    if self.run and task.model is not None
                    else None
                )
                records.append(
                    replace(
                        join_records(found),
                        notes=note,
                        training_seconds=trained,
                        interrupted=self.interrupted,
                    )
                )
            if self.interrupted:
                log.warning(
                    "Interrupted at beta %g.%s",
                    beta,
                    " Go on with --resume." if self.checkpoint else "",
                )
                break
            self.done = list(records)
            if len(self.done) < len(self.problem.betas):
                self._save(None)
        results = [make_result(lattice, record, settings.wanted, with_exact) for record in records]
        return Report(lattice, self.run.model if self.run else None, self.seed, results)

    def _task(self, beta: float) -> tuple[Task, list[str]]:
        model, notes = self.model, []
        if not self.problem.lattice.frustrated:
            model, notes = (
                None,
                ["This magnet is unfrustrated: its sign is exactly 1, and it needs no model."],
            )
        elif self.run and not catalog.serves(self.run.config, beta):
            model, notes = (
                None,
                [
                    "The transformer was trained too far from this beta, so no model is used here. "
                    "Train across the range, or use --model loop."
                ],
            )
        settings = self.settings if model is not None else replace(self.settings, fit="joint")
        task = Task(
            settings,
            self.problem.lattice,
            beta,
            self.columns,
            model,
            self.seed,
            self.ranks.rank,
            self.ranks.device,
        )
        return task, notes

    def _from_files(self, task: Task, stop: Interruption) -> list[Record]:
        used = self.run.records_used if self.run and task.model is not None else {}
        jobs = [
            FileJob(task, file, used.get(file.identity, 0))
            for file in self.problem.files_at(task.beta)
        ]
        records = [
            job.record(stop) for job in jobs[self.ranks.rank :: self.ranks.size] if not stop()
        ]
        self.interrupted = stop()
        return records

    def _from_chains(self, task: Task, stop: Interruption) -> list[Record]:
        settings, ranks, begun = self.settings, self.ranks, time.monotonic()
        until = begun + (self.deadline - begun) / (len(self.problem.betas) - len(self.done))
        quota: float = math.inf
        if settings.samples or not (settings.minutes or settings.target_error):
            quota = ranks.share(settings.samples or DEFAULT_SAMPLES)
        expected = min(
            quota,
            max(until - begun, 0.1) / task.seconds_a_sample,
            1e6 if settings.target_error else math.inf,
        )
        state, self.resumed_job = self.resumed_job, None
        job = (
            ChainJob(task, state["chains"] if state else task.chains_for(expected))
            if quota
            else None
        )
        with Progress(f"beta {task.beta:g}", ranks.first and not settings.quiet) as bar:
            if job and state:
                with storage.reading(self.checkpoint or Path()):
                    job.load_state_dict(state)
            elif job:
                job.prepare(expected, stop, begun + 0.7 * (until - begun))
            if ranks.largest([stop() and not state])[0]:  # half a warm-up is worth nothing
                self.interrupted = True
                self._save(None)
                return []
            stretch, finished, pace, closeness = 1, False, 0.0, 0.0
            while not (finished or self.interrupted):
                busy = job is not None
                for _ in range(stretch):
                    now = time.monotonic()
                    busy = (
                        job is not None
                        and job.samples < quota
                        and (not job.samples or now + 1.5 * pace < until)
                    )
                    if not job or not busy or (stop() and job.samples):
                        break
                    job.round(quota - job.samples)
                    pace = time.monotonic() - now
                    bar.show(
                        max(job.samples / quota, (now - begun) / (until - begun), closeness),
                        f"{job.samples:.3g} samples",
                    )
                due = time.monotonic() - self.saved > 60 * settings.checkpoint_minutes
                some_busy, stopped, due_anywhere = ranks.largest([busy, stop(), due])
                closeness = self._closeness(task, job) if settings.target_error else 0.0
                finished = not some_busy or closeness >= 1
                self.interrupted = bool(stopped) and not finished
                if self.interrupted or (due_anywhere and not finished):
                    self._save(job)
                if (
                    job
                ):  # ranks meet about once a second, and a target is overshot by an eighth at most
                    stretch = 1 + int(
                        min(1 / (task.seconds_a_sample * job.chains), job.samples / job.chains / 8)
                    )
        return [job.record()] if job else []

    def _closeness(self, task: Task, job: ChainJob | None) -> float:
        """(target / error)^2, which grows like the samples and is 1 when the target is met."""
        bins = pool([part for part in self.ranks.gather(job and job.tally.result()) if part])
        target = self.settings.target
        error = analyse(task.lattice, task.beta, [target], bins, None).scalars[target].error
        if error == 0 and not task.lattice.frustrated:
            return 1.0
        return ((self.settings.target_error or 0.0) / error) ** 2 if error else 0.0

    def _save(self, job: ChainJob | None) -> None:
        if (path := self.checkpoint) is not None:
            jobs = self.ranks.gather(job and job.state_dict())
            state = {
                "format": CHECKPOINT_FORMAT,
                "fingerprint": self.fingerprint,
                "seed": self.seed,
                "jobs": jobs,
            }
            self.ranks.on_first(
                lambda: storage.write_tensors(
                    path, state | {"done": [record_to_dict(x) for x in self.done]}
                )
            )
        self.saved = time.monotonic()

    def _restore(self) -> None:
        path = self.checkpoint
        exists = path is not None and self.ranks.on_first(path.exists)
        if exists and not self.settings.resume:
            raise StorageError(f"{path} holds an unfinished estimate. Add --resume, or delete it.")
        if not self.settings.resume:
            return
        if path is None or not exists:
            raise StorageError(
                f"There is no checkpoint {path} to resume: the estimate finished, or never began. "
                "Leave out --resume."
            )
        state = storage.read_tensors(path, CHECKPOINT_FORMAT)
        with storage.reading(path):
            if state["fingerprint"] != self.fingerprint or self.settings.seed not in (
                None,
                state["seed"],
            ):
                raise SettingError(
                    f"{path} is of another estimate. Resume with the same model, lattice, beta, "
                    "observables, seed and number of processes."
                )
            self.seed, self.resumed_job = state["seed"], state["jobs"][self.ranks.rank]
            self.done = [record_from_dict(stored) for stored in state["done"]]
