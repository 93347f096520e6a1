"""Error bars at the edge of the reach, on lattices whose weights have a heavy tail."""

import copy
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...analysis.bins import Bins, pool
from ...analysis.observables import analyse
from ...analysis.reach import effective_samples
from ...analysis.tally import Tally
from ...analysis.weighted import Weighted
from ...estimators.columns import Columns
from ...estimators.interface import Allowance, Options, Setup
from ...magnets.problem import Problem
from ...methods.budget import Budget
from ...methods.context import ChainPlan
from ...methods.qmc.chain_job import ChainJob
from ...methods.qmc.chains import Chains
from ...methods.qmc.pacer import Pacer
from ...methods.qmc.results import make_results
from ...methods.qmc.rsse_chains import RsseChains
from ...readers.names import make_lattice
from ...reports.record import Record
from ...runtime.interruption import Interruption
from ...runtime.ranks import Ranks
from .workbench import Bench, Row, seed_of

NAMES = ("energy", "susceptibility", "specific_heat")
# The magnet, its J2 and beta, the fewest and the most samples, and the runs with --samples and
# with --target-error.
CASES = {
    "triangular-36": ("triangular:6x6", 0, 1.2, 600, 12_000, 60, 20),
    "triangular-64": ("triangular:8x8", 0, 1.0, 400, 8000, 44, 10),
    "kagome-75": ("kagome:5x5", 0, 1.5, 600, 12_000, 28, 8),
    "square-64": ("square:8x8", 0.5, 0.8, 400, 8000, 32, 10),
    "kagome-192": ("kagome:8x8", 0, 1.25, 400, 8000, 20, 6),
}
CHAINS = 256  # in one run
GROUPS = 8  # the runs whose chains are swept together


class RunGroup(Chains):
    """Some of many chains, as if they were alone. Sweeping them together is far faster."""

    name = "rsse"

    def __init__(self, whole: RsseChains, groups: list["RunGroup"]) -> None:
        super().__init__(whole.setup, whole.choices)
        self.whole = whole
        self.groups = groups
        self.waiting: list[tuple[Weighted, Tensor]] = []

    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor]:
        if not self.waiting:
            self.whole.sweep()
            found = self.whole.measure(CHAINS * GROUPS, overdue)
            for start, group in zip(range(0, CHAINS * GROUPS, CHAINS), self.groups, strict=True):
                group.waiting.append(_rows(found, slice(start, start + CHAINS)))
        return _rows(self.waiting.pop(0), slice(count))

    def bins(self, tally: Tally) -> Bins:
        return self.whole.bins(tally)

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        return self.whole.diagnostics(tally)

    def _not_its_own(self, *arguments: Any, **keywords: Any) -> Any:
        """The whole has the chains."""

    create = sweep = state_dict = load_state_dict = _not_its_own


def _rows(item: Any, rows: slice) -> Any:
    if isinstance(item, Tensor):
        return item[rows]
    if isinstance(item, tuple):
        return tuple(_rows(x, rows) for x in item)
    return item and type(item)(*(_rows(x, rows) for x in vars(item).values()))


def _run(prepared: ChainJob, group: RunGroup, budget: Budget, ranks: Ranks) -> Record:
    """Make a new estimate on warm chains, with the calibration that they came with."""
    job = ChainJob(group, CHAINS)
    job.tally = copy.deepcopy(prepared.tally)
    job.warm = prepared.warm
    pacer = Pacer(job, budget.share(1, ranks), ranks, Interruption(), [])
    while not (job.samples and pacer.meet(False).finished):
        for wanted in pacer.rounds():
            job.round(wanted)
    return job.record()


def edge(bench: Bench) -> None:
    """Check short loop-wise runs of 36 to 192 sites, from past the reach to well inside it."""

    @torch.inference_mode()
    def row(name: str, case: str, by_target: bool) -> Row:
        lattice, j2, beta, fewest, most, *counts = CASES[case]
        count = counts[by_target]
        problem = Problem(make_lattice(lattice, j2), beta)
        ranks = Ranks("cpu")
        columns = Columns(problem, NAMES, ranks.device)
        options = Options(estimator="loopwise")
        setup = Setup(problem, columns, options, seed_of(f"edge-{name}"), 0, ranks.device)
        allowance = Allowance(most, math.inf)
        draw = random.Random(setup.seed)
        source = RsseChains(setup, RsseChains.choose(setup, allowance))
        groups = list[RunGroup]()
        groups += [RunGroup(source, groups) for _ in range(GROUPS)]
        prepared = ChainJob(source, CHAINS * GROUPS, CHAINS)
        prepared.prepare(ChainPlan(), allowance, most * count)
        runs = list[Row]()
        bins = []
        for _ in range(bench.size(count, 2)):
            budget = Budget(round(fewest * (most / fewest) ** draw.random()))
            if by_target:  # often so loose that the gate itself ends the run
                budget = Budget(most, target_error=0.003 * 10 ** draw.random())
            group = max(groups, key=lambda x: len(x.waiting))
            [result] = make_results(
                problem.lattice, [_run(prepared, group, budget, ranks)], [NAMES], False
            )
            bins.append(result.record.bins)
            values = [[result[x].mean, result[x].error] for x in NAMES]
            runs.append({"samples": result.samples, "values": values})
        whole = analyse(problem, NAMES, pool(bins), None).scalars
        share = effective_samples(pool(bins)) / sum(x["samples"] for x in runs)
        return {
            "runs": runs,
            "share": share,
            "long": [[whole[x].mean, whole[x].error] for x in NAMES],
        }

    for case in list(CASES)[: bench.size(len(CASES), 1)]:
        for budget in ("samples", "target"):
            name = f"{case}-{budget}"
            bench.row("edge", name, partial(row, name, case, budget == "target"))
