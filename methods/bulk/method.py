"""The infinite crystal: chains on large tori where they reach, and small tori below."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import LimitError, SettingError
from ...magnets.lattice import Lattice
from ...magnets.observables import OF_PAIRS
from ...magnets.problem import Node
from ...magnets.tori import Tori
from ...magnets.unit_cell import Periods, UnitCell, wrap
from ...reports.report import Result
from ..auto import Auto
from ..budget import Budget
from ..context import Context, Task
from ..interface import Method
from ..registry import METHODS
from ..series.method import Series
from ..series.network import Network
from ..series.ordering import ordering_temperature
from .joining import Joining, with_no_size_error
from .large_tori import MOST_DIRECT, LargeTori, anchors, own_temperature
from .reduction import reduced

USUAL_SECONDS = 120.0  # with no --minutes
STEP = 1.15  # between the temperatures at which the small tori are compared
MOST_BITS = 32  # of a small torus
# Of the small tori's time: for the best one, whose least run must fit into it several times.
BEST_SHARE, RUNS_OF_BEST = 0.65, 5
ENOUGH_VECTORS = 128  # whose noise is below any size error that matters


class Bulk(Method):
    """`using` names the one method to use, or is auto. The task's lattice only gives the units."""

    name = "bulk"

    def __init__(self, context: Context, crystal: UnitCell, using: str) -> None:
        super().__init__(replace(context, with_exact=False))
        self.crystal, self.using = reduced(crystal), using
        self.whole = METHODS["lanczos" if using == "auto" else using]
        self.stepwise = METHODS["qmc" if using == "auto" else using]

    def check(self, task: Task) -> None:
        if any(name in task.wanted for name in OF_PAIRS):
            raise SettingError(
                "--size bulk gives no correlations or S(q). Use --sites N for those."
            )
        if self.context.options.run:
            raise SettingError("--size bulk uses several tori, so it takes no run folder.")
        if self.using == Series.name:
            Series(self.context, self.crystal if self.crystal.cell else None).check(task)

    def serves_all(self, lattice: Lattice) -> bool:
        return self.whole(self.context).serves_all(lattice)

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context, crystal = self.context, self.crystal
        if not crystal.cell:  # it falls apart into equal molecules
            molecule = replace(task, lattice=crystal.repeated((1,)))
            return list(map(with_no_size_error, Auto(context).run(molecule, budget)))
        if self.using == Series.name:
            return list(map(with_no_size_error, Series(context, crystal).run(task, budget)))
        is_open = budget.seconds == math.inf
        if is_open and not budget.samples:
            budget = budget.within(USUAL_SECONDS)
        tori, has_chains = Tori(crystal), not self.stepwise(context).serves_all(task.lattice)
        wanted = tuple(x for x in task.wanted if x != "entropy")
        large = LargeTori(self.stepwise, context.within("large"), tori, wanted)
        colder = [x for x in task.nodes if x[0] * (context.chains_above or 0) > 1]
        chains_suffice = not (large.frustrated or colder or any(h for _, h in task.nodes))
        chains_suffice &= len(task.nodes) <= MOST_DIRECT and "entropy" not in task.wanted

        # The small tori need much time only if they go below the chains.
        share = 0.5 if max(task.nodes)[0] * own_temperature(crystal) > 0.9 else 0.2
        share = (share if large.frustrated or colder else 0.2) if has_chains else 1.0
        small: list[Periods] = []
        seconds = share * (USUAL_SECONDS if is_open else budget.seconds)
        if self.serves_all(task.lattice) and not (has_chains and chains_suffice):
            small = context.state.get("small") or context.ranks.on_first(
                lambda: self._small_tori(tori, task, seconds)
            )
            context.keep({"small": small}, save=False)
        if not (small or has_chains):
            raise LimitError(
                f"The cell of {crystal.name} is too large for two small tori. Use --method auto."
            )

        nodes = list(task.nodes) if len(task.nodes) <= MOST_DIRECT or not small else []
        nodes += anchors(crystal, task.nodes) if small else []
        nodes = [x for x in nodes if has_chains and x[0] * (context.chains_above or 0) <= 1]
        ordering = self._ordering_temperature()
        nodes = [x for x in nodes if not large.frustrated or x[0] * ordering <= 1]
        grid = self._grid([*task.nodes, *nodes]) if small else task.nodes
        on_large = large.run(nodes, budget.part(1 - share if small else 1), not small)
        # Chains that ran late must not starve the small tori, on which the whole curve rests.
        if not seconds / 2 <= budget.seconds < math.inf:
            budget = budget.within(seconds if is_open else seconds / 2)
        on_small = self._on_small(small, replace(task, nodes=grid), budget)
        if len(on_small) < len(small):  # after a signal
            on_small = []
        return Joining(task, grid, on_small, on_large, tori.axes, ordering).results()

    def _ordering_temperature(self) -> float:
        """A tensor counts as a coupling of its whole strength."""
        crystal = self.crystal
        bonds = ((*x[:3], math.copysign(x.strength, x.coupling)) for x in crystal.links)
        network = Network(len(crystal.basis), (1,) * len(crystal.cell), bonds)
        return ordering_temperature(network, max(crystal.halves) / 2)

    def _lattice(self, periods: Periods) -> Lattice:
        return self.crystal.torus(periods, self.crystal.name, notices=False)

    def _small_tori(self, tori: Tori, task: Task, seconds: float) -> list[Periods]:
        """The best that the time allows, up to two of like size, and last one of half the size."""
        method, ranks = self.whole(self.context), self.context.ranks
        seconds *= (
            BEST_SHARE
            / RUNS_OF_BEST
            * max(ranks.size, self.context.processes or self.context.cores)
        )
        bits, options = sum(math.log2(k + 1) for k in self.crystal.halves), list[Periods]()
        for cells in range(1, int(MOST_BITS / bits) + 1):
            periods = tori.compact(cells)
            if any(not any(wrap(x.offset, periods)) and x.first == x.second for x in tori.links):
                continue  # a bond would lead from a site to itself
            own = replace(task, lattice=self._lattice(periods))
            if not method.applies(own) or (len(options) > 2 and method.seconds(own) > seconds):
                break
            options.append(periods)
        if len(options) < 2:
            return []
        best, *others = tori.rated(options, int(22 / bits) + 1)
        others = [x for x in others if x.frustrates == best.frustrates] or others
        half = next((x for x in others if x.cells <= 0.6 * best.cells), others[-1])
        near = [x for x in others if x.cells > half.cells][:2]
        return [x.periods for x in (best, *near, half)]

    def _grid(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        """With each field's temperatures filled in, from far above the couplings on."""
        hottest, found = 0.05 / own_temperature(self.crystal), set(nodes)
        for field in {field for _, field in nodes}:
            coldest = max(beta for beta, own in nodes if own == field)
            steps = np.arange(min(math.log(coldest / hottest) / math.log(STEP), 70))
            found |= {(beta, field) for beta in (hottest * STEP**steps).tolist()}
        return tuple(sorted(found))

    def _on_small(self, small: list[Periods], task: Task, budget: Budget) -> list[list[Result]]:
        """The best one runs last, and takes the time that is left."""
        found: list[list[Result]] = []
        budget = replace(budget, samples=None, target_error=None)
        for number, periods in reversed(list(enumerate(small))):
            if self.context.stop.cut_short:
                break
            context = replace(
                self.context.within(f"small {number}"),
                most_vectors=ENOUGH_VECTORS * (1 if number else 4),
            )
            own = budget.part((1 - BEST_SHARE) / (len(small) - 1) if number else 1)
            results = self.whole(context).run(replace(task, lattice=self._lattice(periods)), own)
            found[:0] = [results] * bool(results)
        return found
