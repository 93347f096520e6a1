"""Two ways to find a proposal's channel during a sweep: walks, and tables for tiny clusters.

At slot p, a chain holds the pairing of the operators before p and the pairing of those after p.
Both finders answer with the weight ratio 2^change of inserting the bond there, which serves
insertion and removal alike. Here an empty slot holds B, one past the last bond.
"""

from typing import Protocol

import torch
from torch import Tensor

from ..topology.loops import loop_changes
from ..topology.pairing import append, identity, rewire
from .wiring import Wiring

MOST_TABLE_ENTRIES = 1 << 23
# The weight ratio where a walk ends on another loop, parallel, antiparallel: for J > 0, then J < 0.
RATIOS = (0.5, 1.0, 2.0, 0.5, 2.0, 1.0)


class ChannelFinder(Protocol):
    bias: Tensor | None  # [C], what a field multiplies the last `ratio` by

    def begin(self, slots: Tensor) -> None:
        """Build the suffix pairings of slots [M, C], from the end."""

    def ratio(self, bond: Tensor) -> Tensor:
        """Move on to the next slot, and give 2^change [C] for inserting `bond` [C] in it."""

    def advance(self, bond: Tensor, kept: Tensor) -> None:
        """Add the slot's final content `bond` [C] to the prefix. `kept` is 0 where it is empty."""

    def pairing(self) -> Tensor:
        """The pairing [2N, C] of the prefix, which after a sweep is the whole string."""


class Walks:
    """Follows the loop from one leg of the bond until it meets another: one gather a hop.

    All chains share one flat array. A point of the prefix has an even index, and the point of the
    suffix that it touches has the next odd one. `hop[x]` is the point across from x's partner.
    The first entries are sinks, one for each way a walk can end.
    """

    SINKS = 4
    bias: Tensor | None = None

    def __init__(self, wiring: Wiring, chains: int, fixed_shapes: bool) -> None:
        device, sites = wiring.ends.device, wiring.sites
        self.sites, self.chains, self.fixed_shapes = sites, chains, fixed_shapes
        # The array is int32, since the walk's speed is set by how much of it the cache holds.
        self.row = (self.SINKS + torch.arange(chains, device=device) * (4 * sites + 4)).int()
        self.suffix_row = self.row + 1
        # An empty slot joins two spare points, which are each other's partners already.
        spare = torch.arange(2 * sites, 2 * sites + 2, device=device)
        self.ends = (2 * torch.cat([wiring.ends[:, :-1], spare[:, None]], 1)).int()
        self.swap = wiring.swap.int() if wiring.has_swaps else None
        partner = 2 * torch.cat([identity(sites, 1, device)[:, 0], spare.flip(0)])
        start = torch.stack([partner + 1, partner], 1).flatten() + self.row[:, None]
        self.start = torch.cat([torch.arange(self.SINKS, device=device), start.flatten()]).int()
        self.hop = self.start.clone()
        self.sinks = torch.arange(3, device=device).int()[:, None].repeat(1, chains).view(-1)
        self.ratios = torch.tensor(RATIOS, device=device)
        self.one = torch.ones((), dtype=torch.int32, device=device)
        self.undo: list[Tensor] = []
        self.points, self.swaps = self.row, self.swap

    def _points(self, bond: Tensor, row: Tensor) -> Tensor:
        """The bond's two points and their partners, [4, C], on the side that starts at `row`."""
        ends = torch.stack([self.ends[0].index_select(0, bond), self.ends[1].index_select(0, bond)])
        partners = self.hop.index_select(0, ends.add_(row).view(-1)).bitwise_xor_(self.one)
        self.swaps = None if self.swap is None else self.swap.index_select(0, bond)
        return torch.cat([ends, partners.view(2, -1)])

    def _pair(self, points: Tensor, partners: Tensor) -> None:
        self.hop.scatter_(0, points.view(-1).long(), partners.bitwise_xor_(self.one).view(-1))

    def begin(self, slots: Tensor) -> None:
        self.hop.copy_(self.start)
        for bond in reversed(slots.unbind(0)):
            points = self._points(bond, self.suffix_row)
            self._pair(points, rewire(points, self.swaps))
            self.undo.append(points)

    def ratio(self, bond: Tensor) -> Tensor:
        points = self.undo.pop()
        self._pair(points, points.roll(2, 0))
        self.points = self._points(bond, self.row)
        first, second, partner, _ = self.points.unbind(0)
        across = second + self.one
        saved = self.hop.index_select(0, across)
        legs = torch.cat([first, second, across]).long()
        self.hop.scatter_(0, legs, self.sinks)
        end = self._ending(partner ^ self.one, saved)
        self.hop.scatter_(0, legs[2 * self.chains :], saved)  # `advance` restores the other two
        return self.ratios.index_select(0, end if self.swaps is None else end + 3 * self.swaps)

    def _ending(self, start: Tensor, beyond: Tensor) -> Tensor:
        """The sink of each walk. `beyond` is where it would go on from the last of the sinks."""
        return self._walk(start)

    def _walk(self, at: Tensor) -> Tensor:
        longest = 2 * self.sites - 1
        if not self.fixed_shapes:
            return self._compacted(at, longest, 8)
        if longest < 32:
            return self._hops(at, longest)
        hop = self.hop
        for _ in range((longest - 1).bit_length()):
            hop = hop.index_select(0, hop)
        return hop.index_select(0, at)

    def _hops(self, at: Tensor, count: int) -> Tensor:
        hop = self.hop.index_select
        for _ in range(count):
            at = hop(0, at)
        return at

    def _compacted(self, at: Tensor, longest: int, count: int) -> Tensor:
        """Most walks are short, so go on with the unfinished ones alone. This reads a size back."""
        if longest <= count + 10:
            return self._hops(at, longest)
        at = self._hops(at, count)
        going = (at >> 2).nonzero().view(-1)
        if len(going):
            ends = self._compacted(at.index_select(0, going), longest - count, 2 * count)
            at.scatter_(0, going, ends)
        return at

    def advance(self, bond: Tensor, kept: Tensor) -> None:
        partners = self.points.roll(2, 0)
        change = rewire(self.points, self.swaps).sub_(partners)
        self._pair(self.points, partners.addcmul_(change, kept))

    def pairing(self) -> Tensor:
        hop = self.hop[self.SINKS :].view(self.chains, -1)[:, : 4 * self.sites : 2]
        return ((hop - self.row[:, None]) >> 1).T.contiguous().long()


class Tables:
    """Numbers the reachable pairings, so that a step and a channel are one lookup each."""

    bias: Tensor | None = None

    def __init__(self, wiring: Wiring, chains: int, pairings: Tensor, after: Tensor) -> None:
        device, stride = wiring.ends.device, wiring.bonds + 1
        self.chains, self.stride, self.count = chains, stride, pairings.shape[1]
        self.pairings = pairings.to(device)
        self.after = (after * stride).flatten().to(device).int()  # states count in strides
        self.ratios = _ratio_table(wiring, self.pairings)
        self.prefix = torch.zeros(chains, dtype=torch.int32, device=device)
        self.suffixes: list[Tensor] = []

    def begin(self, slots: Tensor) -> None:
        self.prefix.zero_()
        self.suffixes = [torch.zeros_like(self.prefix)]
        for bond in reversed(slots[1:].unbind(0)):
            self.suffixes.append(self.after.index_select(0, self.suffixes[-1] + bond))

    def ratio(self, bond: Tensor) -> Tensor:
        entry = self.prefix.add(self.suffixes.pop(), alpha=self.count).add_(bond)
        return self.ratios.index_select(0, entry)

    def advance(self, bond: Tensor, kept: Tensor) -> None:
        torch.index_select(self.after, 0, self.prefix + bond, out=self.prefix)

    def pairing(self) -> Tensor:
        return self.pairings.index_select(1, self.prefix // self.stride)


def _ratio_table(wiring: Wiring, pairings: Tensor) -> Tensor:
    """2^change by (suffix, prefix, bond), flat, with a spare entry for each pair of pairings."""
    sites, count = wiring.sites, pairings.shape[1]
    prefix, suffix = pairings.repeat(1, count), pairings.repeat_interleave(count, 1)
    # Glue the two along their bottoms. The suffix's tops become the bottoms of the product.
    glued = torch.cat([prefix, suffix + 2 * sites])
    point = torch.arange(4 * sites, device=glued.device)[:, None].expand_as(glued)
    inside = point % (2 * sites) >= sites
    hop = torch.where(inside, glued.roll(2 * sites, 0), point)
    at = torch.cat([glued[:sites], glued[2 * sites : 3 * sites]])
    for _ in range(sites):
        at = hop.gather(0, at)
    change = loop_changes(
        torch.where(at < sites, at, at - sites),
        wiring.ends[:, :-1],
        2.0 * wiring.swap[:-1, None] - 1,
    )
    return torch.nn.functional.pad(change.exp2().T, (0, 1)).flatten()


def reachable_pairings(wiring: Wiring) -> tuple[Tensor, Tensor] | None:
    """Pairings [2N, count] and the one after each bond [count, B + 1]; None if too many."""
    most = int((MOST_TABLE_ENTRIES / (wiring.bonds + 1)) ** 0.5)
    if wiring.sites > 6:
        return None
    empty = tuple(identity(wiring.sites, 1, torch.device("cpu"))[:, 0].tolist())
    number, found, after = {empty: 0}, [empty], []
    for pairing in found:
        copies = torch.tensor(pairing)[:, None].repeat(1, wiring.bonds + 1)
        children = list(map(tuple, append(copies, wiring.ends, wiring.swap).T.tolist()))
        for child in children:
            if child not in number:
                number[child] = len(found)
                found.append(child)
        if len(found) > most:
            return None
        after.append([number[child] for child in children])
    return torch.tensor(found).T.contiguous(), torch.tensor(after)
