"""Channels by halving the string, at a cost of log M a slot however long the loops are.

Taking a vertex out of the paired legs leaves a pairing of the others. The first half of a stretch
of slots needs only what is left without the second half. The second needs what is left without
the first, as the sweep has made it. In a stretch of a few slots, a short walk finds the channel.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .legs import Legs
from .stretch import Stretch
from .wiring import Wiring

# 2^change where leg 0 leads to leg 0 (never), 1, 2 and 3: for an empty slot, and for a full one.
RATIOS = (1.0, 0.5, 2.0, 1.0, 1.0, 2.0, 0.5, 1.0)


class Level:
    """The `legs` [4 V, C] of V vertices. Each holds its partner's place in `flat`."""

    def __init__(self, legs: Tensor) -> None:
        self.legs, self.flat = legs, legs.view(-1)
        self.vertices = legs.view(-1, 2, 2, legs.shape[1])
        self.arcs = self.vertices.flatten(0, 1).unbind(0)
        self.toggled_arcs = [x.unbind(0) for x in self.vertices.unbind(2)]


class Halving:
    bias: Tensor | None = None
    word = torch.int32  # of a leg
    shortest = 8  # a stretch of so many slots is not halved

    def __init__(self, wiring: Wiring, chains: int) -> None:
        self.chains, self.legs, device = chains, Legs(wiring, chains), wiring.ends.device
        self.ratios = torch.tensor(RATIOS, device=device)
        # An arc's two partners, twice over, so that a view has them in the other order.
        self.twice = torch.empty(2, 2, chains, dtype=self.word, device=device)
        self.partners, self.crossed = (
            self.twice.view(-1)[start : start + 2 * chains] for start in (0, chains)
        )
        self.places = torch.empty_like(self.partners, dtype=torch.long)
        self.change = torch.empty_like(self.twice[0])
        self.stretch = Stretch(self.shortest, chains, device)
        self.full: Sequence[Tensor] = ()
        self.toggled: list[Tensor] = []
        self.found: Iterator[Tensor] = iter(())

    def begin(self, slots: Tensor, bonds: Tensor) -> None:
        full = torch.lt(slots, self.legs.wiring.bonds, out=torch.empty_like(slots))
        levels, count = [Level(self._paired(bonds, full)[: 4 * len(slots)])], len(slots)
        while count > self.shortest:
            levels.append(Level(self.twice.new_empty(4 * count, self.chains)))
            count //= 2
        self.full, self.toggled = full.unbind(0), []
        self.found = self._halve(levels, len(slots))

    def ratio(self, bond: Tensor) -> Tensor:
        return next(self.found)

    def advance(self, slot: Tensor, toggled: Tensor) -> None:
        self.toggled.append(toggled)
        if len(self.toggled) == len(self.full):  # the estimator can use this memory
            self.full, self.toggled, self.found = (), [], iter(())

    def _paired(self, bonds: Tensor, full: Tensor) -> Tensor:
        return self.legs.paired(bonds, full)[0]

    def _halve(self, levels: list[Level], count: int) -> Iterator[Tensor]:
        """The ratios of the first `count` vertices of the first level. The others are free."""
        level, start = levels[0], 0
        while count > self.shortest:
            inner, half = levels[1], count // 2
            stretch = level.legs[4 * start : 4 * (start + count)]
            torch.sub(stretch, 4 * start * self.chains, out=inner.legs[: 4 * count])
            for arc in inner.arcs[2 * half : 2 * count]:
                self.twice.copy_(arc)
                self._join(inner.flat)
            yield from self._halve(levels[1:], half)
            for vertex, toggled in enumerate(self.toggled[-half:], start):
                for side, arcs in enumerate(level.toggled_arcs):
                    arc = level.arcs[2 * vertex + side]
                    torch.sub(arcs[vertex], arc, out=self.change)
                    self.twice.copy_(torch.addcmul(arc, self.change, toggled, out=self.change))
                    self._join(level.flat)
            start, count = start + half, count - half
        yield from self._finish(level.vertices[start : start + count], start)

    def _join(self, flat: Tensor) -> None:
        """Take out an arc, by pairing its two partners."""
        flat.scatter_(0, self.places.copy_(self.partners), self.crossed)

    def _finish(self, vertices: Tensor, start: int) -> Iterator[Tensor]:
        """The ratios of a stretch that is not halved."""
        done = len(self.toggled)
        full = self.full[done : done + len(vertices)]
        for sink in self.stretch.sinks(vertices, start, full, self.toggled):
            yield self.ratios.index_select(0, sink)
