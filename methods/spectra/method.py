"""Exact diagonalization, as a method."""

import time

from ...analysis.observables import assemble
from ...analysis.value import Estimate
from ...magnets.problem import Problem
from ...reports.record import Record
from ...reports.report import Result
from ..budget import Budget
from ..context import Task
from ..interface import Method
from .exact import check_solvable, exact_for


class Diagonalization(Method):
    name = "exact"

    def check(self, task: Task) -> None:
        check_solvable(task.lattice)

    def seconds(self, task: Task) -> float:
        lattice = task.aligned.lattice
        fields = task.fields
        factor = 1 + task.has_pairs if lattice.conserves_moment else (1 + 3 * task.probed) * fields
        factor *= 3 if lattice.anisotropy and not lattice.anisotropy.is_real else 1
        # LAPACK took this long on one core, for each cube of a real matrix's size.
        return 8e-11 * factor * sum(x**3 for x in lattice.sectors.values())

    def run(self, task: Task, budget: Budget) -> list[Result]:
        stop = self.context.stop
        ranks = self.context.ranks

        def solve() -> list[Result]:  # field by field, since each may need its own levels
            by_field = sorted(task.problems, key=lambda x: x.field)
            found = {(x.beta, x.field): self._result(x, task.wanted) for x in by_field}
            return [found[x] for x in task.nodes]

        results = ranks.on_first(lambda: stop.attempt(solve))
        stop.cut_short = results is None
        return results or []

    def _result(self, problem: Problem, wanted: tuple[str, ...]) -> Result:
        begun = time.monotonic()
        exact = exact_for(problem, wanted, sign=False)

        def source(name: str) -> list[Estimate]:
            values = exact(name)
            return [
                Estimate() if x is None else Estimate(x, 0.0, uncorrected_mean=x) for x in values
            ]

        found = assemble(problem, wanted, source, exact)
        record = Record(
            problem.beta,
            seconds={"sampling": time.monotonic() - begun, "model": 0.0},
            estimator=None,
            field=problem.field,
            method=self.name,
            sites=problem.lattice.sites,
        )
        return Result(record, found.scalars, found.correlation, found.structure_factor, [], {})
