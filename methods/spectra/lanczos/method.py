"""Finite-temperature Lanczos, as a method."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import torch

from ....analysis.alerts import INTERRUPTED
from ....analysis.observables import assemble
from ....errors import DeviceError, LimitError, SettingError, counted
from ....magnets.lattice import Lattice
from ....magnets.problem import Problem
from ....reports.record import Record, join_records
from ....reports.report import Result
from ....runtime.device import GPU_SPEED
from ....runtime.memory import free_bytes
from ...budget import Budget
from ...context import Task
from ...interface import Method
from ..exact import exact_for, worth_showing
from . import costs
from .estimates import LanczosEstimates
from .job import LanczosJob, LanczosOptions
from .traces import Traces, averaged

log = logging.getLogger("ncv_torch")
USUAL_BYTES = 7e9  # of all processes on a CPU. Only the smallest block may go beyond
MOST_BITS = 40  # of the number of states, past which nothing is even planned


class Lanczos(Method):
    name = "lanczos"

    @property
    def options(self) -> LanczosOptions:
        return self.context.options_of(LanczosOptions)

    def _room(self) -> float:
        """Return the bytes that one rank may use. Those of torchrun share their node's memory."""
        ranks = self.context.ranks
        return (
            0.9
            * free_bytes(ranks.device)
            / (ranks.on_this_node if ranks.device.type == "cpu" else 1)
        )

    def check(self, task: Task) -> None:
        lattice = task.aligned.lattice
        pairs = task.has_pairs
        fewest = costs.fewest_vectors(lattice, pairs)
        room = self._room() / (self.context.processes or 1)
        if (self.options.vectors or fewest) < fewest:
            raise SettingError(
                f"Correlations, S(q) and an unconserved moment need {fewest} --vectors or more."
            )
        needs = 2.0 ** min(lattice.bits, 1000) * 2 * (1 + fewest)  # roughly
        if lattice.bits < MOST_BITS:
            needs = costs.process_bytes(lattice, fewest, pairs)
            if (
                needs <= room
                and costs.copies(lattice) * max(lattice.sectors.values()) <= costs.MOST_STATES
            ):
                return
        bits = lattice.bits
        shrink = math.log2(needs / max(room - costs.IDLE_BYTES, 1e7))
        fits = int(lattice.sites / bits * min(min(bits, 1000) - shrink, 33))
        bulk = "" if pairs else "--size bulk, "  # which has correlations only for chains
        raise LimitError(
            f"Lanczos on {lattice.name} needs about {needs / 1e9:.3g} GB, and {room / 1e9:.3g} GB "
            f"are free. The largest such magnet that fits has about {min(fits, lattice.sites - 1)} "
            f"sites. Use --sites with that many, {bulk}or --method qmc."
        )

    def seconds(self, task: Task, vectors: int | None = None) -> float:
        lattice = task.aligned.lattice
        pairs = task.has_pairs
        context = self.context
        fewest = costs.fewest_vectors(lattice, pairs)
        vectors = vectors or min(self.options.vectors or fewest, costs.BLOCK)
        rough = costs.pass_seconds(lattice, vectors, max(beta for beta, _ in task.nodes))
        rough += 0.05  # for the sectors that are diagonalized
        return (
            rough
            * costs.effort(lattice, task.fields, pairs)
            / (1 if context.ranks.device.type == "cpu" else GPU_SPEED)
        )

    def _layout(self, task: Task) -> tuple[int, int]:
        """Return the most processes and the largest block that the memory holds."""
        context = self.context
        pairs = task.has_pairs
        room = self._room()
        if context.ranks.device.type == "cpu":
            room = min(room, USUAL_BYTES * max(1, (context.processes or context.cores) / 2))

        def needs(vectors: int) -> float:
            return costs.process_bytes(task.aligned.lattice, vectors, pairs)

        small = min(costs.SMALL_BLOCK, self.options.vectors or costs.BLOCK)
        processes = context.processes or max(1, min(context.cores, int(room / needs(small))))
        blocks = (x for x in (costs.BLOCK, 4, 2) if processes * needs(x) <= room)
        return processes, max(next(blocks, 1), costs.fewest_vectors(task.aligned.lattice, pairs))

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context = self.context
        lattice = task.lattice
        if budget.target_error and budget.target not in (*task.wanted, "energy"):
            raise SettingError(f"Lanczos has no {budget.target}. Choose another --target.")
        exact = context.with_exact and worth_showing(lattice)
        first = task.problems[0]
        exact = (
            exact and context.stop.attempt(lambda: exact_for(first, task.wanted, False)) is not None
        )
        cores, block = context.ranks.on_first(lambda: self._layout(task))
        work = self.seconds(task, self.options.vectors or costs.BLOCK)
        if costs.sampled_sectors(task.aligned.lattice) and (
            budget.seconds < math.inf or budget.target_error
        ):
            work = max(work, min(budget.seconds, 60.0))
        try:
            with replace(context, cores=cores).shared_out(work):
                job = LanczosJob(context, task.aligned, budget, block)
                job.run()
        except torch.OutOfMemoryError as error:
            raise DeviceError(
                f"The device ran out of memory with {block} vectors at a time. Free it, or use "
                "fewer --vectors and merge several runs."
            ) from error
        if context.stop.signalled and context.stop.cut_short and not context.repeat:
            advice = " Go on with --resume." if context.checkpoint.path else ""
            log.warning("Interrupted after %s.%s", counted(job.vectors, "whole vector"), advice)
        if (traces := job.traces) is None:
            return []
        seen = {"vectors": job.vectors, "block": block, "steps": job.steps}
        results = []
        for number, problem in enumerate(task.problems):
            record = Record(
                problem.beta,
                seconds={"sampling": job.seconds, "model": 0.0},
                streams=[f"seed {context.seed}, vectors"],
                diagnostics=[seen],
                interrupted=context.stop.cut_short,
                estimator=None,
                own={"vectors": job.vectors} | traces.row(number).to_dict(),
                field=problem.field,
                method=self.name,
                sites=lattice.sites,
            )
            results.append(_result(problem, record, task.wanted, exact))
        return results

    @classmethod
    def merge(cls, lattice: Lattice, groups: Sequence[Sequence[Result]]) -> list[Result]:
        """Merge the parts. One that has not converged is left out, if another has."""
        merged = []
        for group in groups:
            records = [x.record for x in group if x["energy"].mean is not None] or [group[0].record]
            parts = [(Traces.from_dict(x.own), x.own["vectors"]) for x in records]
            for_merging = {"vectors": sum(count for _, count in parts)} | averaged(parts).to_dict()
            problem = Problem(lattice, group[0].beta, group[0].field)
            exact = group[0]["energy"].exact
            record = replace(join_records(records), own=for_merging)
            merged.append(_result(problem, record, group[0].wanted, exact is not None))
        return merged


def _result(problem: Problem, record: Record, wanted: Collection[str], with_exact: bool) -> Result:
    thermal = LanczosEstimates(problem, Traces.from_dict(record.own), record.own["vectors"])
    exact = exact_for(problem, wanted, sign=False) if with_exact else None
    found = assemble(problem, wanted, thermal.estimates, exact)
    warnings = list(thermal.warnings)
    if record.interrupted:
        warnings.append(INTERRUPTED)
    return Result(record, found.scalars, found.correlation, found.structure_factor, warnings, {})
