"""Quantum Monte Carlo, as a method."""

import math
from collections.abc import Sequence

from ...errors import SettingError
from ...estimators.columns import Columns
from ...magnets.lattice import Lattice
from ...magnets.problem import Problem
from ...models import catalog
from ...reports.record import merge_records
from ...reports.report import Result
from ..budget import DEFAULT_SAMPLES, Budget
from ..context import WORTH_A_PROCESS, Task
from ..interface import Method
from ..series.method import with_check
from ..spectra.exact import exact_for, worth_showing
from .results import make_results, own_warnings
from .samplers import sampler_for
from .scan import Scan

FEWEST_A_PROCESS = 2000  # samples


class MonteCarlo(Method):
    name = "qmc"

    def check(self, task: Task) -> None:
        options = self.context.options
        plan = self.context.plan
        device = self.context.ranks.device
        if not task.lattice.total_coupling:
            raise SettingError(f"{task.lattice.name} has nothing to sample. Use --method exact.")
        for problem in task.problems:
            sampler_for(problem, options, plan).check(problem, options, plan)
        if (run := options.run) and options.estimator == "model":
            catalog.check_takes(task.problems, run.model)
        if run and options.estimator in ("model", "auto"):
            usable = any(catalog.takes(x, run.model) for x in task.problems)
            run.exported(
                device, task.lattice if usable else run.lattice, options.window
            )  # it may be damaged
        Columns(task.problems[0], task.wanted, device)  # which checks its limits

    def seconds(self, task: Task) -> float:
        options = self.context.options
        plan = self.context.plan
        return sum(sampler_for(x, options, plan).least_seconds(x, options) for x in task.problems)

    def serves_all(self, lattice: Lattice) -> bool:
        return False

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context = self.context
        first = task.problems[0]
        # The diagonalization comes first, so that its time counts toward the budget.
        exact = context.with_exact and worth_showing(task.lattice)
        exact = exact and context.stop.attempt(lambda: exact_for(first, task.wanted)) is not None
        with context.shared_out(self._work(task, budget), len(context.state.get("jobs", ()))):
            records = Scan(context, task, budget).records()
        results = make_results(task.lattice, records, [task.wanted] * len(records), exact)
        if context.with_exact and not (exact or context.stop.cut_short):
            return with_check(context, task, results)
        return results

    def _work(self, task: Task, budget: Budget) -> float:
        """Return the seconds of a task that more processes could share."""
        if self.context.plan.chains or task.files:
            return 0.0
        if not budget.samples and (budget.deadline < math.inf or budget.target_error):
            return math.inf
        samples = budget.samples or DEFAULT_SAMPLES
        options = self.context.options
        heavy = options.run or options.estimator != "plain"
        sweep = max(
            sampler_for(x, options, self.context.plan).sweep_seconds(x) for x in task.problems
        )
        seconds = samples * sweep * (5 if heavy and task.lattice.frustrated else 1)
        return min(seconds, WORTH_A_PROCESS * (samples // FEWEST_A_PROCESS))

    @classmethod
    def merge(cls, lattice: Lattice, groups: Sequence[Sequence[Result]]) -> list[Result]:
        records = []
        for group in groups:
            problem = Problem(lattice, group[0].beta, group[0].field)
            parts = [part for x in group for part in x.record.parts or [x.record]]
            records.append(merge_records([(x, own_warnings(problem, x)) for x in parts]))
        exact = worth_showing(lattice) and any(x[0]["sign"].exact is not None for x in groups)
        return make_results(lattice, records, [x[0].wanted for x in groups], exact)
