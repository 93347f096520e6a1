"""The measuring loop, over the problems of one command."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from ..estimators.columns import Columns
from ..estimators.interface import Choices, Options, Setup
from ..estimators.network import Network
from ..estimators.registry import choose, make_estimator
from ..lattices.problem import Problem
from ..reports.evaluation import make_results
from ..reports.record import Record, join_records
from ..runtime.interruption import Interruption
from ..runtime.progress import Progress
from ..runtime.ranks import Ranks
from ..samplers.sample_file import SampleFile
from ..storage import files
from .budget import Budget, Share
from .chain_job import ChainJob, ChainPlan, warm_job
from .checkpoint import Checkpoint
from .file_job import FileJob
from .pacer import Pacer

log = logging.getLogger("ncv_torch")


@dataclass(frozen=True)
class Scan:
    estimator: str
    options: Options
    wanted: Collection[str]
    budget: Budget
    plan: ChainPlan
    checkpoint: Checkpoint
    ranks: Ranks
    stop: Interruption
    show: bool
    processes: int
    until_lost: bool = False  # whether to leave out all problems after one whose energy is unknown
    lost: list[Problem] = field(default_factory=list)

    def records(self, problems: Sequence[Problem], stored: Sequence[SampleFile]) -> list[Record]:
        """One for each problem, from chains or from `stored` samples, until a signal comes."""
        with self.ranks.multiplied(self.processes, self.stop), torch.inference_mode():
            return self._records(problems, stored)

    def _records(self, problems: Sequence[Problem], stored: Sequence[SampleFile]) -> list[Record]:
        ranks, done = self.ranks, self.checkpoint.done
        if self.until_lost:
            resumed = [(replace(problems[0], beta=x.beta, field=x.field), x) for x in done]
            self.lost.extend(x for x, record in resumed if _is_lost(x, record))
        while left := self._left(problems, done):
            problem, seed = left[0], self.checkpoint.seed
            columns = Columns(problem, self.wanted, ranks.device)
            setup = Setup(problem, columns, self.options, seed, ranks.rank, ranks.device)
            if stored:
                parts = self._from_files(setup, [x for x in stored if x.beta == problem.beta])
            else:
                parts = self._from_chains(setup, self.budget.share(len(left), ranks))
            found = [record for part in ranks.gather(parts) for record in part]
            if self.stop.cut_short:
                advice = " Go on with --resume." if self.checkpoint.path else ""
                log.warning("Interrupted at %s.%s", problem, advice)
                return [*done, replace(join_records(found), interrupted=True)] if found else done
            done.append(join_records(found))
            if self.until_lost and _is_lost(problem, done[-1]):
                self.lost.append(problem)
            if len(left) > 1:
                self.checkpoint.save()
        return done

    def _left(self, problems: Sequence[Problem], done: Sequence[Record]) -> list[Problem]:
        """Those not done, less any that is colder or in a stronger field than a lost one."""
        finished = {(x.beta, x.field) for x in done}

        def is_past(x: Problem, lost: Problem) -> bool:
            colder = x.field == lost.field and x.beta > lost.beta
            return colder or (x.beta == lost.beta and x.field > lost.field)

        left = [x for x in problems if (x.beta, x.field) not in finished]
        return [x for x in left if not any(is_past(x, lost) for lost in self.lost)]

    def _from_chains(self, setup: Setup, share: Share) -> list[Record]:
        with Progress(str(setup.problem), self.show and self.ranks.first) as bar:
            job = self._start(setup, share)
            if self.ranks.largest([job is None])[0] or job is None:
                self.stop.cut_short = True
                self.checkpoint.save()  # half a warm-up is worth nothing
                return []
            pacer = Pacer(job, share, self.ranks, self.stop)
            while True:
                for wanted in pacer.rounds():
                    job.round(wanted, self.stop.overdue)
                    bar.show(pacer.progress, f"{job.samples:.3g} samples")
                verdict = pacer.meet(self.checkpoint.due)
                if verdict.save:
                    self.checkpoint.save(job)
                if verdict.finished or verdict.stopped:
                    self.stop.cut_short = verdict.stopped
                    return [job.record()] if job.samples else []

    def _start(self, setup: Setup, share: Share) -> ChainJob | None:
        """Chains that are ready to sample, or None if a signal came first."""
        jobs, self.checkpoint.jobs = self.checkpoint.jobs, []
        state = jobs[self.ranks.rank] if jobs else None

        def decide() -> Choices | None:
            if state:
                return state.get("choices") or choose(self.estimator, setup, None)
            return self.stop.attempt(lambda: choose(self.estimator, setup, share.allowance))

        if (choices := self.ranks.on_first(decide)) is None:
            return None
        estimator = make_estimator(setup, choices)
        if not state:
            return self.stop.attempt(lambda: warm_job(estimator, self.plan, share))
        with files.reading(self.checkpoint.path or Path()):
            job = ChainJob(estimator, state["chains"])
            job.load_state_dict(state)
        return job

    def _from_files(self, setup: Setup, stored: list[SampleFile]) -> list[Record]:
        choices, run = choose(self.estimator, setup, None), self.options.run
        used = run.records_used if run and choices["estimator"] == Network.name else {}
        jobs = [FileJob(make_estimator(setup, choices), x, used.get(x.identity, 0)) for x in stored]
        records = [job.record(self.stop) for job in jobs[self.ranks.rank :: self.ranks.size]]
        self.stop.cut_short = bool(self.ranks.largest([self.stop()])[0])
        return [record for record in records if record]


def _is_lost(problem: Problem, record: Record) -> bool:
    return make_results(problem.lattice, [record], [()], False)[0]["energy"].mean is None
