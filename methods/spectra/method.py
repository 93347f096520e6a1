"""Exact diagonalization, as a method."""

import time
from collections.abc import Callable, Iterator, Mapping

from ...analysis.observables import Truth, assemble
from ...analysis.value import Estimate
from ...magnets.anisotropy import AXES, Direction
from ...magnets.hamiltonian import probes_of
from ...magnets.lattice import Lattice
from ...magnets.problem import Problem
from ...reports.record import Record
from ...reports.report import Result
from ..budget import Budget
from ..context import Task
from ..interface import Method
from .directions import Directions, fits_a_batch
from .exact import as_truth, check_solvable, exact_for

Solved = Iterator[tuple[Problem, Truth]]


def _most_general(task: Task) -> Lattice:
    """Return the magnet along a direction in which its moment differs from its spin, if any does.

    Results then keep the two apart, as the powder's must. One of these four directions does so,
    unless g is the same plain number on every site.
    """
    diagonal = (3**-0.5,) * 3
    lattices = [task.along(x).lattice for x in (*AXES.values(), diagonal)]
    return max(lattices, key=lambda x: len(probes_of(x)))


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
        def solve() -> Solved:  # field by field, since each may need its own levels
            for problem in sorted(task.problems, key=lambda x: x.field):
                yield problem, exact_for(problem, task.wanted, sign=False)

        return self._results(task, solve)

    def run_powder(self, task: Task, rule: Mapping[Direction, float]) -> list[Result] | None:
        if task.has_pairs or not fits_a_batch(task.lattice):
            return None

        def solve() -> Solved:
            lattice = _most_general(task)
            directions = Directions(lattice)
            for field in {x for _, x in task.nodes}:
                betas = [beta for beta, x in task.nodes if x == field]
                for beta, exact in zip(betas, directions.mean(rule, field, betas), strict=True):
                    yield Problem(lattice, beta, field), as_truth(lattice, exact)

        return self._results(task, solve)

    def _results(self, task: Task, solve: Callable[[], Solved]) -> list[Result]:
        """Solve on the first rank, and return nothing if that is interrupted."""
        stop = self.context.stop

        def collect() -> list[Result]:
            found = {}
            begun = time.monotonic()
            for problem, exact in solve():
                seconds = time.monotonic() - begun
                found[problem.beta, problem.field] = self._result(
                    problem, task.wanted, exact, seconds
                )
                begun = time.monotonic()
            return [found[x] for x in task.nodes]

        results = self.context.ranks.on_first(lambda: stop.attempt(collect))
        stop.cut_short = results is None
        return results or []

    def _result(
        self, problem: Problem, wanted: tuple[str, ...], exact: Truth, seconds: float
    ) -> Result:
        def source(name: str) -> list[Estimate]:
            values = exact(name)
            return [
                Estimate() if x is None else Estimate(x, 0.0, uncorrected_mean=x) for x in values
            ]

        found = assemble(problem, wanted, source, exact)
        record = Record(
            problem.beta,
            seconds={"sampling": seconds, "model": 0.0},
            estimator=None,
            field=problem.field,
            method=self.name,
            sites=problem.lattice.sites,
        )
        return Result(record, found.scalars, found.correlation, found.structure_factor, [], {})
