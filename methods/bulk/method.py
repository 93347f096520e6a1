"""The infinite crystal, from the best source at each temperature.

1. The cell is reduced to a primitive one, and to one of its equal layers or chains.
2. The series runs first. If it is precise at every node, that is all.
3. Small tori are solved at all temperatures and fields. Their distances give the size error.
4. Large tori are sampled at the nodes that are still loose, unless a sign problem stops them
   sooner than the series or the rings of a chain. With weak frustration the continuation does it.
5. The series and the large tori anchor the small tori, in one smooth curve.
6. Where the crystal may order, only large tori count.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import LimitError, SettingError
from ...magnets.lattice import Lattice
from ...magnets.observables import OF_PAIRS
from ...magnets.problem import Node
from ...magnets.tori import Tori
from ...magnets.unit_cell import UnitCell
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
from .large_tori import CLOSEST, MOST_NODES, LargeTori, own_temperature
from .reduction import reduced
from .small_tori import SmallTori

USUAL_SECONDS = 120.0  # with no --minutes
STEP = 1.15  # between the temperatures at which the sources are compared
FEW_NODES = 8  # up to so many temperatures count as single points, and not as a curve
SERIES_SHARE = 0.2  # of the time, at most
# The small tori's share of the time that is left. The second holds where they matter more: in one
# dimension, and where the large tori have a sign problem.
SMALL_SHARES = (0.15, 0.6)


class Bulk(Method):
    """`using` names the one method to use, or is auto. The task's lattice only gives the units."""

    name = "bulk"

    def __init__(self, context: Context, crystal: UnitCell, using: str) -> None:
        super().__init__(replace(context, with_exact=False))
        self.crystal, self.kind = reduced(crystal), METHODS.get(using)
        self.series = Series(self.context.within("series"), self.crystal)

    def check(self, task: Task) -> None:
        if any(name in task.wanted for name in OF_PAIRS):
            raise SettingError(
                "--size bulk gives no correlations or S(q). Use --sites N for those."
            )
        if self.context.options.run:
            raise SettingError("--size bulk uses several tori, so it takes no run folder.")
        if self.kind is Series:
            (self.series if self.crystal.cell else Series(self.context)).check(task)

    def serves_all(self, lattice: Lattice) -> bool:
        return not self.kind or self.kind(self.context).serves_all(lattice)

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context, crystal = self.context, self.crystal
        if not crystal.cell:  # it falls apart into equal molecules
            molecule = replace(task, lattice=crystal.repeated((1,)))
            return list(map(with_no_size_error, Auto(context).run(molecule, budget)))
        if self.kind is Series:
            return list(map(with_no_size_error, self.series.run(task, budget)))
        if budget.seconds == math.inf and not budget.samples:
            budget = budget.within(USUAL_SECONDS)
        grid = self._grid(task) if self.serves_all(task.lattice) else task.nodes
        found = Joining(task, grid, len(crystal.cell), self._ordering_temperature())
        hot = replace(task, nodes=tuple(x for x in grid if not x[1]))
        asks_for_chains = budget.samples or budget.target_error
        if not (self.kind or asks_for_chains) and hot.nodes and self.series.applies(hot):
            results = self.series.run(hot, budget.part(SERIES_SHARE))
            found = replace(found, series={(x.beta, x.field): x for x in results})
        if set(found.loose()) & set(task.nodes):
            found = self._with_tori(found, budget)
        results = found.results()
        return [x for x in results if x["energy"].mean is not None or not context.stop.cut_short]

    def _with_tori(self, found: Joining, budget: Budget) -> Joining:
        context, task, tori = self.context, found.task, Tori(self.crystal)
        large = LargeTori(self.kind, context.within("large"), tori, task)
        has_small = self.serves_all(task.lattice)
        nodes = self._to_sample(found, large, budget, has_small)
        # With no frustration, a few nodes are sampled one by one, and need nothing between them.
        is_direct = len(task.nodes) <= FEW_NODES and task.fields == 1
        is_direct &= not large.frustrated and "entropy" not in task.wanted
        if has_small and not (is_direct and set(found.loose()) & set(task.nodes) <= set(nodes)):
            share = SMALL_SHARES[large.has_sign or tori.axes == 1] if nodes else 1.0
            seconds = share * (budget.seconds if budget.seconds < math.inf else USUAL_SECONDS)
            small = SmallTori(self.kind, context, tori, replace(task, nodes=tuple(found.grid)))
            name = f"{context.same_tori or context.stage} {len(self.crystal.basis)} {tori.axes}"
            groups = self._once(name, lambda: small.choose(seconds))
            if self.kind and not groups:
                raise LimitError(
                    f"The cell of {self.crystal.name} is too large for two small tori. "
                    "Use --method auto."
                )
            found = replace(found, small=small.run(groups, budget.within(seconds)))
        if context.stop.cut_short:
            return found

        def choose() -> list[Node]:
            nodes = self._to_sample(found, large, budget, bool(found.small))
            own, seconds = [x for x in nodes if x in task.nodes], min(budget.seconds, 1e9)
            is_sparse = len(own) <= MOST_NODES
            if not found.small:
                return own if is_sparse or self.kind else large.anchors(own, 0, seconds)
            if is_sparse and not (large.has_sign or "entropy" in task.wanted):
                return large.anchors(own, 0, seconds)
            # Where it may order nothing is interpolated, so only the task's own nodes serve.
            nodes = [x for x in nodes if x[0] * found.ordering <= 1 or x in own]
            return (
                large.anchors(nodes, CLOSEST, seconds) if set(found.loose()) & {*task.nodes} else []
            )

        nodes = self._once(f"{context.stage} anchors", choose)
        on_large, halved = large.run(nodes, budget, found.ordering if found.small else math.inf)
        return replace(found, large=on_large, halved=halved)

    def _to_sample(
        self, found: Joining, large: LargeTori, budget: Budget, has_small: bool
    ) -> list[Node]:
        """Return the nodes at which large tori could do better than what is `found`."""
        is_outdone = self.context.is_rough or (large.has_sign and found.axes == 1)
        if has_small and (self.kind or is_outdone):
            return []
        nodes = found.grid if budget.samples or budget.target_error else found.loose()
        coldest = self.context.chains_above or 0
        if large.has_sign or found.task.until_lost:
            coldest = max(coldest, found.ordering)
        past_series = (x for x in nodes if not (large.has_sign and x in found.series))
        return [x for x in past_series if x[0] * coldest <= 1]

    def _once(self, name: str, choose: Callable[[], list[Any]]) -> list[Any]:
        """Make a choice that depends on the clock, once for all ranks and for a resumed run."""
        context = replace(self.context, stage=f"choice {name}")
        if not context.state:
            context.keep({"chosen": context.ranks.on_first(choose)}, save=False)
        return list(context.state["chosen"])

    def _ordering_temperature(self) -> float:
        """A tensor counts as a coupling of its whole strength."""
        crystal = self.crystal
        bonds = ((*x[:3], math.copysign(x.strength, x.coupling)) for x in crystal.links)
        network = Network(len(crystal.basis), (1,) * len(crystal.cell), bonds)
        return ordering_temperature(network, max(crystal.halves) / 2)

    def _grid(self, task: Task) -> tuple[Node, ...]:
        """Add temperatures between and above the task's, where the sources can be compared."""
        nodes, found = task.nodes, set(task.nodes)
        for field in {field for _, field in nodes}:
            own = np.log([beta for beta, x in nodes if x == field])
            hottest = 0.1 / own_temperature(self.crystal)
            if field and "entropy" not in task.wanted:
                hottest = max(hottest, min(0.4 * math.exp(own.min()), 4 * hottest))
            steps = np.arange(min((own.max() - math.log(hottest)) / math.log(STEP), 70))
            betas = hottest * STEP**steps
            is_new = abs(np.log(betas)[:, None] - own).min(1) > math.log(STEP) / 2
            found |= {(beta, field) for beta in betas[is_new].tolist()}
        return tuple(sorted(found))
