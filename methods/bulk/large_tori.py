"""The chains' part of an infinite crystal: which temperatures, and on how large a torus."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...analysis.reach import GROWTH, exponent
from ...magnets.problem import Node
from ...magnets.tori import Tori
from ...magnets.unit_cell import UnitCell
from ...reports.report import Result
from ..budget import Budget
from ..context import Context, Task
from ..continuation import Continuation
from ..interface import Method

MOST_DIRECT = 24  # nodes. Of a denser grid the chains take only anchors
ANCHORS = (2.2, 1.5, 1.2, 1.0, 0.85, 0.72, 0.6)  # over the crystal's own temperature; then by 0.8
MOST_ANCHORED_FIELDS = 3
# The sites of a frustrated torus, by dimension. It shrinks as the sign problem grows.
SITES = {1: (96, 64, 48), 2: (144, 96, 64, 48), 3: (216, 144, 96, 64)}
EASY, HOPELESS = 2.0, 6.0  # exponents: up to which a torus is kept, and past which none is tried
# With no sign: the least side in sites, its growth with the cold, and the most sites.
SIDES = {1: (48, 24, 4096), 2: (16, 8, 16_384), 3: (8, 10, 8000)}


class OnTori(NamedTuple):
    large: Result
    smaller: Result | None  # on half the side, if the size error is to come from that


def own_temperature(crystal: UnitCell) -> float:
    """At which neighbours become correlated: J for the square lattice of spins 1/2."""
    squares = [k * (k + 2) / 4 for k in crystal.halves]
    total = sum(x.strength**2 * squares[x.first] * squares[x.second] for x in crystal.links)
    return 2 / 3 * math.sqrt(2 * total / len(squares))


def anchors(crystal: UnitCell, nodes: Sequence[Node]) -> list[Node]:
    """Where the chains tell how wrong the small tori are, apart from the nodes that they take."""
    fields = sorted({field for _, field in nodes}, key=abs)
    if len(fields) > MOST_ANCHORED_FIELDS:  # the middle one of each run of fields that lie close
        runs = np.split(
            np.array(fields), np.flatnonzero(abs(np.diff(fields)) > 0.1 * np.abs(fields[1:])) + 1
        )
        fields = [float(x[len(x) // 2]) for x in runs][:: -(-len(runs) // MOST_ANCHORED_FIELDS)]
    ladder = [*ANCHORS, *(ANCHORS[-1] * 0.8**k for k in range(1, 16))]
    direct, found = nodes if len(nodes) <= MOST_DIRECT else (), list[Node]()
    for field in fields:
        coldest = max(beta for beta, own in nodes if own == field)
        for beta in (*(1 / (x * own_temperature(crystal)) for x in ladder), coldest):
            near = any(h == field and abs(math.log(beta / b)) < 0.09 for b, h in (*direct, *found))
            found += [(beta, field)] * (beta <= coldest and not near)
    return found


class LargeTori:
    def __init__(
        self, kind: type[Method], context: Context, tori: Tori, wanted: tuple[str, ...]
    ) -> None:
        self.kind, self.context, self.tori, self.wanted = kind, context, tori, wanted
        self.crystal, self.own = tori.crystal, own_temperature(tori.crystal)
        usual = self.task(SITES[tori.axes][0], (1.0, 0.0)).lattice
        self.frustrated = usual.frustrated and kind is not Continuation  # which samples no sign
        if context.options.estimator == "auto":  # which would choose this, after a trial
            name = "plain" if usual.has_tensors and not usual.rotated.is_weak else "loopwise"
            self.context = replace(context, options=replace(context.options, estimator=name))

    def task(self, sites: float, node: Node) -> Task:
        lattice = self.crystal.torus(self.tori.around(sites), self.crystal.name, notices=False)
        return Task(lattice, (node,), self.wanted)

    def _sites(self, node: Node, last: Result | None) -> float | None:
        """None if the `last` result, a hotter one, shows that this is out of reach."""
        if not self.frustrated:
            least, growth, most = SIDES[self.tori.axes]
            return min(max(least, growth * self.own * node[0]) ** self.tori.axes, most)
        sizes = SITES[self.tori.axes]
        if last is None:
            return sizes[0 if node[0] * self.own < 0.9 else -1]
        per_site = exponent(last.record.bins) / (last.sites or 1) * (node[0] / last.beta) ** GROWTH
        if per_site * sizes[-1] > HOPELESS:
            return None
        return next((x for x in sizes if per_site * x <= EASY), sizes[-1])

    def _share(self, node: Node, left: int) -> float:
        """Of the time that is left. Hot nodes need little, and a frustrated list ends early."""
        is_hot = node[0] * self.own < 0.6
        return (
            1 / left / (2 if is_hot and left > 1 else 1)
            if not self.frustrated
            else 1 / min(left, 12 if is_hot else 4)
        )

    def _one(self, sites: float, node: Node, budget: Budget, needed: bool) -> Result | None:
        task, ranks = self.task(sites, node), self.context.ranks
        context = self.context.within(f"{node} on {task.lattice.sites}")
        method = self.kind(context)
        is_prompt = (
            ranks.on_first(lambda: method.seconds(task) < 1.5 * budget.seconds)
            if method.applies(task)
            else None
        )
        if is_prompt is None or not (is_prompt or needed or context.state):
            return None
        return next(iter(method.run(task, budget)), None)

    def run(self, nodes: Sequence[Node], budget: Budget, alone: bool) -> dict[Node, OnTori]:
        """From hot to cold, in each field until it is lost. `alone`, it has no small tori."""
        found, last, lost = {}, dict[float, Result](), set[float]()
        for number, node in enumerate(ordered := sorted(nodes)):
            field, left = node[1], sum(x[1] not in lost for x in ordered[number:])
            if field in lost or self.context.stop.cut_short:
                continue
            if (sites := self._sites(node, last.get(field))) is None:
                lost.add(field)
                continue
            own, smaller = budget.part(self._share(node, left)), None
            if alone or not self.frustrated:
                smaller = self._one(sites / 2**self.tori.axes, node, own.part(0.25), alone)
            if self.context.stop.cut_short or (large := self._one(sites, node, own, alone)) is None:
                continue
            if large["energy"].mean is None:
                lost.add(field)
            last[field], found[node] = large, OnTori(large, smaller)
        return found
