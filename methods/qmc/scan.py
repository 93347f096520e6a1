"""The measuring loop of Markov chains, over the problems of one task.

Each temperature starts from empty strings. The chains relax in a few sweeps, so starting from the
last temperature would save little, and it would correlate their errors.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...estimators.columns import Columns
from ...estimators.interface import Choices, Setup
from ...estimators.network import Network
from ...estimators.registry import choose, make_estimator
from ...magnets.problem import Problem
from ...reports.record import Record, join_records
from ...reports.result_file import record_from_dict, record_to_dict
from ...runtime.progress import Progress
from ...storage import files
from ..budget import Budget, Share
from ..context import Context, Task
from .chain_job import ChainJob, warm_job
from .file_job import FileJob
from .pacer import Pacer
from .results import make_results
from .samplers import named, sampler_for

log = logging.getLogger("ncv_torch")
CPU_STATE_BYTES = 1000  # a CPU generator's state is longer, and a GPU's far shorter


class Scan:
    """A job goes on where its device and the number of ranks are as before. Otherwise its samples
    are kept as `earlier` ones, and new chains with streams of their own draw the rest.
    """

    def __init__(self, context: Context, task: Task, budget: Budget) -> None:
        self.context = context
        self.task = task
        self.budget = budget
        self.ranks = context.ranks
        self.stop = context.stop
        state = context.state
        with files.reading(context.checkpoint.path or Path()):
            self.done, self.earlier = (
                list(map(record_from_dict, state.get(name, ()))) for name in ("done", "earlier")
            )
        self.jobs: list[Any] = state.get("jobs", [])  # each rank's state, until it is taken up
        self.first_stream: int = state.get("first_stream", 0)
        self.lost = [x for x in self.done if task.until_lost and self._is_lost(x)]

    def records(self) -> list[Record]:
        """Return a record of each problem, from chains or from stored samples,
        until a signal comes.
        """
        while left := self._left():
            problem = left[0]
            parts = self._from_files(problem) if self.task.files else self._from_chains(left)
            found = self.earlier + [record for part in self.ranks.gather(parts) for record in part]
            if self.stop.cut_short:
                advice = " Go on with --resume." if self.context.checkpoint.path else ""
                if self.stop.signalled and not self.context.repeat:  # A crystal says so itself.
                    log.warning("Interrupted at %s.%s", problem, advice)
                return self.done + [
                    replace(join_records(found), interrupted=True) for _ in found[:1]
                ]
            self.done = [*self.done, join_records(found)]
            self.earlier = []
            if self.task.until_lost and self._is_lost(self.done[-1]):
                self.lost.append(self.done[-1])
            self._keep(None, save=len(left) > 1)
        return self.done

    def _is_lost(self, record: Record) -> bool:
        return make_results(self.task.lattice, [record], [()], False)[0]["energy"].mean is None

    def _left(self) -> list[Problem]:
        """Return the problems not done, less any that is colder or in a stronger field
        than a lost one.
        """
        finished = {(x.beta, x.field) for x in self.done}

        def is_past(x: Problem, lost: Record) -> bool:
            colder = x.field == lost.field and x.beta > lost.beta
            return colder or (x.beta == lost.beta and x.field > lost.field)

        left = [x for x in self.task.problems if (x.beta, x.field) not in finished]
        return [x for x in left if not any(is_past(x, lost) for lost in self.lost)]

    def _keep(self, job: ChainJob | None, save: bool = True) -> None:
        if self.context.checkpoint.path is not None:
            state = {
                "jobs": self.ranks.gather(job and job.state_dict()),
                "done": list(map(record_to_dict, self.done)),
                "earlier": list(map(record_to_dict, self.earlier)),
                "first_stream": self.first_stream,
            }
            self.context.keep(state, save)

    def _setup(self, problem: Problem, rank: int) -> Setup:
        context = self.context
        device = self.ranks.device
        columns = Columns(problem, self.task.wanted, device)
        return Setup(
            problem, columns, context.options, context.seed, self.first_stream + rank, device
        )

    def _from_chains(self, left: Sequence[Problem]) -> list[Record]:
        problem = left[0]
        ranks = self.ranks
        with Progress(str(problem), self.context.show and ranks.first) as bar:
            choices = self._retire_foreign_jobs(problem)
            had = sum(int(x.bins.count.sum()) for x in self.earlier)
            share = self.budget.share(len(left), ranks, had)
            if had and not ranks.largest([share.quota > 0])[0]:
                return []
            job = self._start(problem, share, choices)
            if ranks.largest([job is None])[0] or job is None:
                self.stop.cut_short = True
                self._keep(None)  # half a warm-up is worth nothing
                return []
            pacer = Pacer(job, share, ranks, self.stop, [x.bins for x in self.earlier])
            while True:
                for wanted in pacer.rounds():
                    job.round(wanted, self.stop.overdue)
                    bar.show(pacer.progress, f"{job.samples:.3g} samples")
                decision = pacer.meet(self.context.checkpoint.due)
                if decision.save:
                    self._keep(job)
                if decision.finished or decision.stopped:
                    self.stop.cut_short = decision.stopped
                    return [job.record()] if job.samples else []

    def _retire_foreign_jobs(self, problem: Problem) -> Choices | None:
        """Keep the samples of jobs that cannot go on here. Returns what those had chosen."""
        jobs = self.jobs
        ranks = self.ranks
        if not any(jobs) or (len(jobs), _device_of(jobs[0])) == (ranks.size, ranks.device.type):
            return None
        restored = (self._restored(problem, k) for k in range(ranks.rank, len(jobs), ranks.size))
        records = ranks.gather([job.record() for job in restored if job.samples])
        self.earlier += [record for part in records for record in part]
        self.jobs = []
        self.first_stream = self.first_stream + len(jobs)
        return jobs[0].get("choices")  # type: ignore[no-any-return, unused-ignore]

    def _restored(self, problem: Problem, rank: int) -> ChainJob:
        setup = self._setup(problem, rank)
        state = self.jobs[rank]
        kind = named(state.get("kind", "rsse"), problem)
        source = kind(setup, state.get("choices") or kind.choose(setup, None))
        with files.reading(self.context.checkpoint.path or Path()):
            job = ChainJob(source, state["chains"])
            job.load_state_dict(state)
        return job

    def _start(self, problem: Problem, share: Share, choices: Choices | None) -> ChainJob | None:
        """Return chains that are ready to sample, or None if a signal came first."""
        if any(self.jobs):
            job = self._restored(problem, self.ranks.rank)
            self.jobs = []
            return job
        setup = self._setup(problem, self.ranks.rank)
        plan = self.context.plan
        kind = sampler_for(problem, setup.options, plan)
        if self.earlier:
            kind = named(self.earlier[0].diagnostics[0]["sampler"], problem)
        chosen = choices or self.ranks.on_first(
            lambda: self.stop.attempt(lambda: kind.choose(setup, share.allowance))
        )
        if chosen is None:
            return None
        return self.stop.attempt(lambda: warm_job(kind(setup, chosen), plan, share))

    def _from_files(self, problem: Problem) -> list[Record]:
        setup = self._setup(problem, self.ranks.rank)
        ranks = self.ranks
        choices = choose(setup, None)
        run = setup.options.run
        used = run.records_used if run and choices["estimator"] == Network.name else {}
        stored = [x for x in self.task.files if x.beta == problem.beta]
        jobs = [FileJob(make_estimator(setup, choices), x, used.get(x.identity, 0)) for x in stored]
        records = [job.record(self.stop) for job in jobs[ranks.rank :: ranks.size]]
        self.stop.cut_short = bool(ranks.largest([self.stop()])[0])
        return [record for record in records if record]


def _device_of(job: dict[str, Any]) -> str:
    """Return the device of a saved state. Formats 1 and 2 do not name it."""
    return job.get("device") or ("cpu" if len(job["random"]) > CPU_STATE_BYTES else "cuda")
