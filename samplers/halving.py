"""Channels by halving the string, at a cost of log M a slot however long the loops are.

Taking a vertex out of the paired legs leaves a pairing of the others. The first half of a stretch
of slots needs only what is left without the second half. The second needs what is left without
the first, as the sweep has made it. In a stretch of a few slots, a short walk finds the channel.

Walking along each loop was 1.5 to 2 times slower. The time goes into the scattered writes that join
legs, so neither torch.compile nor narrower integers nor another layout made it faster.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .legs import Legs
from .stretch import Stretch
from .wiring import Wiring

# 2^change where leg 0 leads to leg 0 (never), 1, 2 and 3: for an empty slot, and for a full one.
RATIOS = (1.0, 0.5, 2.0, 1.0, 1.0, 2.0, 0.5, 1.0)


class Halving:
    bias: Tensor | None = None
    word = torch.int32  # of a leg
    shortest = 8  # a stretch of so many slots is not halved

    def __init__(self, wiring: Wiring, chains: int) -> None:
        self.chains = chains
        self.legs = Legs(wiring, chains)
        device = wiring.ends.device
        self.ratios = torch.tensor(RATIOS, device=device)
        # An arc's two partners, twice over, so that a view has them in the other order.
        self.twice = torch.empty(2, 2, chains, dtype=self.word, device=device)
        self.partners, self.crossed = (
            self.twice.view(-1)[start : start + 2 * chains] for start in (0, chains)
        )
        self.places = torch.empty_like(self.partners, dtype=torch.long)
        self.firsts = self.twice[:, 0]
        self.second = self.twice[0, 1]
        self.stretch = Stretch(self.shortest, chains, device)
        self.full: Sequence[Tensor] = ()
        self.toggled: list[Tensor] = []
        self.found: Iterator[Tensor] = iter(())

    def begin(self, slots: Tensor, bonds: Tensor) -> None:
        full = torch.lt(slots, self.legs.wiring.bonds, out=torch.empty_like(slots))
        self.full = full.unbind(0)
        self.toggled = []
        self.found = self._ratios(self._paired(bonds, full), len(slots))

    def ratio(self, bond: Tensor) -> Tensor:
        return next(self.found)

    def advance(self, slot: Tensor, toggled: Tensor) -> None:
        self.toggled.append(toggled)
        if len(self.toggled) == len(self.full):  # the estimator can use this memory
            self.full = ()
            self.toggled = []
            self.found = iter(())

    def _paired(self, bonds: Tensor, full: Tensor) -> Tensor:
        return self.legs.paired(bonds, full)[0]

    def _ratios(self, legs: Tensor, slots: int) -> Iterator[Tensor]:
        """Return the ratios of the `slots`.

        The `legs` [4 V, C] include as many spare vertices after them.
        """
        flat = legs.view(-1)
        vertices = legs.view(-1, 2, 2, self.chains)
        rows = legs.unbind(0)
        arcs = vertices.flatten(0, 1).unbind(0)
        # Stretches to come: where each lies, its length, where as much room is spare, and how many
        # vertices just before it are still to be taken out.
        pending = [(0, slots, slots, 0)]
        while pending:
            start, count, spare, decided = pending.pop()
            recent = self.toggled[len(self.toggled) - decided :]
            for vertex, toggled in enumerate(recent, start - decided):
                self._take_out(flat, rows, 4 * vertex, toggled)
            while count > self.shortest:  # the first half goes on in a copy, without the second
                half = count // 2
                pending.append((start + half, count - half, spare, half))
                self._copy(vertices, start, count, spare)
                self._take_out_as_found(flat, arcs, range(2 * (spare + half), 2 * (spare + count)))
                start = spare
                count = half
                spare = spare + half
            yield from self._finish(vertices[start : start + count], start)

    def _copy(self, vertices: Tensor, start: int, count: int, spare: int) -> None:
        shift = 4 * (spare - start) * self.chains
        torch.add(vertices[start : start + count], shift, out=vertices[spare : spare + count])

    def _take_out_as_found(self, flat: Tensor, arcs: Sequence[Tensor], numbers: range) -> None:
        for number in numbers:
            self.twice.copy_(arcs[number])
            self._join(flat)

    def _take_out(self, flat: Tensor, rows: Sequence[Tensor], leg: int, toggled: Tensor) -> None:
        """Take out both arcs of the vertex whose first leg is in this row."""
        zero, one, two, three = rows[leg : leg + 4]
        self._join_either(flat, zero, one, two, toggled)
        self._join_either(flat, three, two, one, toggled)

    def _join_either(
        self, flat: Tensor, end: Tensor, as_found: Tensor, other: Tensor, toggled: Tensor
    ) -> None:
        """Take out an arc whose second leg is the `other` where its vertex was toggled."""
        torch.sub(other, as_found, out=self.second)
        torch.addcmul(as_found, self.second, toggled, out=self.second)
        self.firsts.copy_(end)
        self._join(flat)

    def _join(self, flat: Tensor) -> None:
        """Take out an arc, by pairing its two partners."""
        flat.scatter_(0, self.places.copy_(self.partners), self.crossed)

    def _finish(self, vertices: Tensor, start: int) -> Iterator[Tensor]:
        """Return the ratios of a stretch that is not halved."""
        done = len(self.toggled)
        full = self.full[done : done + len(vertices)]
        for sink in self.stretch.sinks(vertices, start, full, self.toggled):
            yield self.ratios.index_select(0, sink)
