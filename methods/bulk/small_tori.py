"""The small tori of an infinite crystal: which ones the time allows, and their spectra."""

import math
from dataclasses import replace

from ...errors import LatticeError
from ...magnets.tori import Tori
from ...magnets.unit_cell import Periods, wrap
from ..budget import Budget
from ..context import Context, Task
from ..interface import Method
from ..spectra.lanczos.costs import BLOCK
from ..spectra.lanczos.method import Lanczos
from ..spectra.method import Diagonalization
from .joining import ByNode

MOST_BITS = 32  # log2 of the states of the largest torus
LEAST_SECONDS = 1.0  # a torus that is diagonalized in this time is taken whatever the budget
# The fewest vectors, by dimension. Rings converge so fast that their noise matters more than size.
FEWEST_VECTORS = {1: 64, 2: 8, 3: 8}
ENOUGH_VECTORS = 256  # whose noise is below any size error
# The tori are compared in groups, whose sides are at least these shares of the best one's.
SIDES, MOST_A_GROUP = (0.9, 0.8, 0.7), 4
LARGEST_SHARE = 0.8  # of the time, for the first group


class SmallTori:
    """`kind` solves them. Without one, Lanczos takes each that is too slow to diagonalize."""

    def __init__(self, kind: type[Method] | None, context: Context, tori: Tori, task: Task) -> None:
        self.kind, self.context, self.tori, self.task = kind, context, tori, task

    def _task(self, periods: Periods) -> Task:
        crystal = self.tori.crystal
        return replace(self.task, lattice=crystal.torus(periods, crystal.name, notices=False))

    def _method(self, context: Context, task: Task) -> tuple[Method, float]:
        """Return the method for a torus, and the rough seconds that it needs."""
        exact, lanczos = Diagonalization(context), Lanczos(context)
        seconds = exact.seconds(task) if exact.applies(task) else math.inf
        if self.kind is Diagonalization or (not self.kind and seconds <= LEAST_SECONDS):
            return exact, seconds
        if not lanczos.applies(task):
            return lanczos, math.inf
        cores = max(context.ranks.size, context.processes or context.cores)
        blocks = (context.vectors or FEWEST_VECTORS[self.tori.axes]) / BLOCK
        return lanczos, lanczos.seconds(task, BLOCK) * blocks / cores

    def _grouped(self, options: list[Periods], cells: int) -> list[list[Periods]]:
        """Group the tori by size, around the most compact one. Empty groups are left out."""
        best, *others = self.tori.rated(options, cells)
        others = [x for x in others if x.frustrates == best.frustrates] or others
        groups: list[list[Periods]] = [[best.periods], *([] for _ in SIDES)]
        for torus in others:
            side = (torus.cells / best.cells) ** (1 / self.tori.axes)
            groups[sum(side < x for x in SIDES)].append(torus.periods)
        *groups, rest = (x[:MOST_A_GROUP] for x in groups)
        groups[-1] = groups[-1] or rest[:1]
        groups = [x for x in groups if x]
        return groups if groups[1:] else [groups[0][:1], groups[0][1:]]

    def choose(self, seconds: float) -> list[list[Periods]]:
        """Return the groups that the time allows, or none if fewer than two tori can be solved."""
        tori, options, found = self.tori, list[Periods](), list[list[Periods]]()
        bits = sum(math.log2(k + 1) for k in tori.crystal.halves)
        for cells in range(1, int(MOST_BITS / bits) + 1):
            periods = tori.compact(cells)
            if any(not any(wrap(x.offset, periods)) and x.first == x.second for x in tori.links):
                continue  # a bond would lead from a site to itself
            try:
                needs = self._method(self.context, self._task(periods))[1]
            except LatticeError:  # on so small a torus, bonds of both signs cancel
                continue
            if needs == math.inf:
                break
            options.append(periods)
            if len(options) > 1:
                groups = self._grouped(options, int(22 / bits) + 1)
                if found and needs > max(LARGEST_SHARE * seconds / len(groups[0]), LEAST_SECONDS):
                    break
                found = groups
        return found

    def run(self, groups: list[list[Periods]], budget: Budget) -> list[list[ByNode]]:
        """Solve the tori, the largest last. After a signal, return an empty list."""
        budget, found = replace(budget, samples=None, target_error=None), dict[Periods, ByNode]()
        # Runs that are compared take the same vectors, so that their noise cancels.
        most = FEWEST_VECTORS[self.tori.axes] if self.context.same_tori else ENOUGH_VECTORS
        smaller = [x for group in groups[1:] for x in group]
        for tori, share in ((smaller, 1 - LARGEST_SHARE), (groups[0], 1)):
            own = budget.part(share)
            for number, periods in reversed(list(enumerate(tori))):
                context = self.context.within(f"torus {periods}")
                task = self._task(periods)
                method = self._method(replace(context, most_vectors=most), task)[0]
                results = method.run(task, own.part(1 / (number + 1)))
                if context.stop.cut_short:
                    return []
                found[periods] = {(x.beta, x.field): x for x in results}
        return [[found[x] for x in group] for group in groups]
