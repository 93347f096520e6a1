"""The large tori of an infinite crystal: at which nodes they are sampled, and their size."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...analysis.reach import GROWTH, exponent
from ...magnets.problem import Node
from ...magnets.tori import Tori
from ...magnets.unit_cell import UnitCell
from ...reports.report import Result
from ..budget import Budget
from ..context import Context, Task
from ..continuation import Continuation, frustration_of
from ..interface import Method
from ..qmc.method import MonteCarlo
from .joining import ByNode, places_of

MOST_NODES = 24  # that are sampled. A denser curve is interpolated between them
CLOSEST = 0.2  # in ln T, between two anchors
WEAK = 0.15  # the frustration up to which the continuation is more precise than small tori
# The sites of a frustrated torus, by dimension. It shrinks as the sign problem grows.
SITES = {1: (96, 64, 48), 2: (144, 96, 64, 48), 3: (216, 144, 96, 64)}
EASY, HOPELESS = 2.0, 6.0  # exponents: up to which a torus is kept, and past which none is tried
# With no sign: the least side in sites, its growth with the cold, and the most sites.
SIDES = {1: (48, 24, 4096), 2: (16, 6, 16_384), 3: (8, 10, 8000)}


def own_temperature(crystal: UnitCell) -> float:
    """Return that at which neighbours become correlated: J for the square lattice of spins 1/2."""
    squares = [k * (k + 2) / 4 for k in crystal.halves]
    total = sum(x.strength**2 * squares[x.first] * squares[x.second] for x in crystal.links)
    return 2 / 3 * math.sqrt(2 * total / len(squares))


class LargeTori:
    """`kind` samples them. With none, that is the continuation where it suits, or the chains."""

    def __init__(self, kind: type[Method] | None, context: Context, tori: Tori, task: Task) -> None:
        self.context, self.tori, self.own = context, tori, own_temperature(tori.crystal)
        self.wanted = tuple(x for x in task.wanted if x != "entropy")
        strongest = max((field for _, field in task.nodes), key=abs)
        usual = self.task(SITES[tori.axes][0], (1 / self.own, strongest))
        lattice = usual.lattice
        self.frustrated = lattice.frustrated
        is_weak = not kind and lattice.frustrated and Continuation(context).suits(usual)
        is_weak = is_weak and frustration_of(lattice).strength <= WEAK
        self.kind = kind or (Continuation if is_weak else MonteCarlo)
        self.has_sign = lattice.frustrated and self.kind is not Continuation
        if context.options.estimator == "auto":  # which would choose this, after a trial
            name = "plain" if lattice.has_tensors and not lattice.rotated.is_weak else "loopwise"
            self.context = replace(context, options=replace(context.options, estimator=name))

    def task(self, sites: float, node: Node) -> Task:
        crystal = self.tori.crystal
        lattice = crystal.torus(self.tori.around(sites), crystal.name, notices=False)
        return Task(lattice, (node,), self.wanted)

    def _sites(self, node: Node, hotter: Result | None = None) -> float | None:
        """Return None if the result at a `hotter` node shows that this one is out of reach."""
        if not self.has_sign:
            least, growth, most = SIDES[self.tori.axes]
            return min(max(least, growth * self.own * node[0]) ** self.tori.axes, most)
        sizes = SITES[self.tori.axes]
        if hotter is None:
            return sizes[0 if node[0] * self.own < 0.9 else -1]
        per_site = exponent(hotter.record.bins) / (hotter.sites or 1)
        per_site *= (node[0] / hotter.beta) ** GROWTH
        if per_site * sizes[-1] > HOPELESS:
            return None
        return next((x for x in sizes if per_site * x <= EASY), sizes[-1])

    def _seconds(self, node: Node) -> float:
        task, method = self.task(self._sites(node) or 0, node), self.kind(self.context)
        return method.seconds(task) if method.applies(task) else math.inf

    def anchors(self, nodes: Sequence[Node], spacing: float, seconds: float) -> list[Node]:
        """Spread anchors over the nodes, as many as the time allows with room to sample.

        Each is the farthest from those before it. With a sign the hottest leads, else the coldest.
        """
        nodes = sorted(nodes, reverse=not self.has_sign)
        places = places_of(self.task(SITES[self.tori.axes][0], (1, 0)).lattice, nodes)
        apart, found = np.full(len(nodes), 1e9), list[Node]()
        while len(found) < MOST_NODES and apart.max(initial=0) > spacing:
            k = int(apart.argmax())
            if (needs := self._seconds(nodes[k])) > seconds / 2:
                apart[np.linalg.norm(places - places[k], axis=1) <= spacing] = 0
                continue
            found, seconds = [*found, nodes[k]], seconds - 2 * needs
            apart = np.minimum(apart, np.linalg.norm(places - places[k], axis=1))
        return found

    def _one(self, sites: float, node: Node, budget: Budget) -> dict[Node, Result]:
        task = self.task(sites, node)
        method = self.kind(self.context.within(f"{node} on {task.lattice.sites}"))
        if self.context.stop.cut_short or not method.applies(task):
            return {}
        return dict(zip(task.nodes, method.run(task, budget), strict=False))

    def run(self, nodes: Sequence[Node], budget: Budget, alone: float) -> tuple[ByNode, ByNode]:
        """Sample from hot to cold, in each field until the sign is lost.

        Below the temperature `alone`, where no small torus tells the size error, a torus of half
        the side is sampled too. Its results come second.
        """
        large, halved = dict[Node, Result](), dict[Node, Result]()
        hotter, lost = dict[float, Result](), set[float]()
        for number, node in enumerate(ordered := sorted(nodes)):
            field, left = node[1], [x[0] for x in ordered[number:] if x[1] not in lost]
            if field in lost or (sites := self._sites(node, hotter.get(field))) is None:
                lost.add(field)
                continue
            # A colder node costs more, but with a sign the list ends early.
            own = budget.part(1 / min(len(left), 5) if self.has_sign else node[0] / sum(left))
            if node[0] * alone > 1:
                halved |= self._one(sites / 2**self.tori.axes, node, own.part(0.25))
            large |= self._one(sites, node, own)
            if node in large and self.has_sign:
                hotter[field] = large[node]
                lost |= {field} if large[node]["energy"].mean is None else set()
        return large, halved
