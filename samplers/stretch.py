"""Channels within a few slots, by walking from a vertex's leg 0 until it is back."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

SINKS = 8  # leg + 4 full: a walk ends at that leg of an empty slot, or of a full one


class Stretch:
    """One gather a hop, which crosses a vertex and then follows a link.

    The legs of the vertex in question lead into sinks, which come first in the table.
    """

    def __init__(self, vertices: int, chains: int, device: torch.device) -> None:
        self.chains = chains
        self.table = torch.arange(SINKS + 4 * vertices * chains, dtype=torch.int32, device=device)
        self.ends = self.table[:4, None].clone()
        self.hops = self.table[SINKS:].view(vertices, 2, 2, chains)
        self.rows = self.hops.flatten(1, 2).unbind(0)
        self.found = torch.empty_like(self.rows[0])

    def sinks(
        self, vertices: Tensor, start: int, full: Sequence[Tensor], toggled: Sequence[Tensor]
    ) -> Iterator[Tensor]:
        """Return the sink of each of `vertices` [V, 2, 2, C], whose places count from vertex
        `start`.

        The last of `toggled` must say what became of one, before the next is asked for.
        """
        count = len(vertices)
        found = self.found
        hop = self.table.index_select
        for links, hops in zip(vertices.unbind(2), self.hops[:count].unbind(2)[::-1], strict=True):
            torch.sub(links, 4 * start * self.chains - SINKS, out=hops)
        for number, (row, is_full) in enumerate(zip(self.rows, full, strict=False), 1):
            found.copy_(row)
            torch.add(self.ends, is_full, alpha=4, out=row)
            at = found[1]  # across from it is leg 0
            for _ in range(2 * count - 1):
                at = hop(0, at)
            yield at
            if number < count:  # a toggle reverses the order of the four hops
                torch.addcmul(found, found.flip(0).sub_(found), toggled[-1], out=row)
