"""The measuring loop, over the problems of one command."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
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

    def records(self, problems: Sequence[Problem], stored: Sequence[SampleFile]) -> list[Record]:
        """One for each problem, from chains or from `stored` samples, until a signal comes."""
        with self.ranks.multiplied(self.processes, self.stop), torch.inference_mode():
            return self._records(problems, stored)

    def _records(self, problems: Sequence[Problem], stored: Sequence[SampleFile]) -> list[Record]:
        ranks, done = self.ranks, self.checkpoint.done
        for problem in problems[len(done) :]:
            seed, columns = self.checkpoint.seed, Columns(problem, self.wanted, ranks.device)
            setup = Setup(problem, columns, self.options, seed, ranks.rank, ranks.device)
            left = len(problems) - len(done)
            if stored:
                parts = self._from_files(setup, [x for x in stored if x.beta == problem.beta])
            else:
                parts = self._from_chains(
                    setup, self.budget.share(min(left, 10) if self.until_lost else left, ranks)
                )
            found = [record for part in ranks.gather(parts) for record in part]
            if self.stop.cut_short:
                advice = " Go on with --resume." if self.checkpoint.path else ""
                log.warning("Interrupted at %s.%s", problem, advice)
                return [*done, replace(join_records(found), interrupted=True)] if found else done
            done.append(join_records(found))
            if (
                self.until_lost
                and make_results(problem.lattice, done[-1:], [()], False)[0]["energy"].mean is None
            ):
                break
            if len(done) < len(problems):
                self.checkpoint.save()
        return done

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
