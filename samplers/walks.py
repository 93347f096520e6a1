"""Channels by walking along the loops."""

import torch
from torch import Tensor

from ..topology.pairing import identity, rewire
from .wiring import Wiring

# The weight ratio where a walk ends on another loop, parallel, antiparallel: for J > 0, then J < 0.
RATIOS = (0.5, 1.0, 2.0, 0.5, 2.0, 1.0)
STRAGGLERS = 100  # walks so few that plain Python ends them sooner than batched hops do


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
        self.first_end, self.second_end = (
            2 * torch.cat([wiring.ends[:, :-1], spare[:, None]], 1)
        ).int()
        self.opposite, self.beside = torch.tensor([[2, 3, 0, 1], [1, 0, 3, 2]], device=device)
        self.swap = wiring.swap.int() if wiring.has_swaps else None
        partner = 2 * torch.cat([identity(sites, 1, device)[:, 0], spare.flip(0)])
        start = torch.stack([partner + 1, partner], 1).flatten() + self.row[:, None]
        self.start = torch.cat([torch.arange(self.SINKS, device=device), start.flatten()]).int()
        self.hop = self.start.clone()
        self.sinks = torch.arange(3, device=device).int()[:, None].repeat(1, chains).view(-1)
        self.ratios = torch.tensor(RATIOS, device=device)
        self.one = torch.ones((), dtype=torch.int32, device=device)
        self.undo: list[Tensor] = []  # the points that each slot of the suffix rewired
        self.points, self.places, self.swaps = self.row, self.row, self.swap

    def _points(self, bond: Tensor, row: Tensor) -> Tensor:
        """The bond's two points and their partners, [4, C], on the side that starts at `row`."""
        points = bond.new_empty(4, self.chains)
        torch.index_select(self.first_end, 0, bond, out=points[0])
        torch.index_select(self.second_end, 0, bond, out=points[1])
        ends, partners = points[:2].add_(row).view(-1), points[2:].view(-1)
        torch.index_select(self.hop, 0, ends, out=partners).bitwise_xor_(self.one)
        self.swaps = None if self.swap is None else self.swap.index_select(0, bond)
        return points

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
        self._pair(points, points.index_select(0, self.opposite))
        self.points = self._points(bond, self.row)
        self.places = self.points.long()
        across = self.places[1] ^ 1
        saved = self.hop.index_select(0, across)
        self.hop.scatter_(0, self.places[:2].view(-1), self.sinks[: 2 * self.chains])
        self.hop.scatter_(0, across, self.sinks[2 * self.chains :])
        end = self._ending(self.points[2] ^ self.one)
        self.hop.scatter_(0, across, saved)  # `advance` restores the other two
        return self.ratios.index_select(0, end if self.swaps is None else end + 3 * self.swaps)

    def _ending(self, at: Tensor) -> Tensor:
        """The sink of each walk."""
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
        if len(at) <= STRAGGLERS and at.is_cpu:
            return self._one_by_one(at)
        at = self._hops(at, count)
        going = (at >> 2).nonzero().view(-1)
        if len(going):
            ends = self._compacted(at.index_select(0, going), longest - count, min(2 * count, 20))
            at.scatter_(0, going, ends)
        return at

    def _one_by_one(self, at: Tensor) -> Tensor:
        hop, ends = self.hop.numpy().data, []
        for point in at.tolist():
            while point >= self.SINKS:
                point = hop[hop[hop[hop[point]]]]
            ends.append(point)
        return at.new_tensor(ends)

    def advance(self, bond: Tensor, kept: Tensor) -> None:
        points = self.points
        partners = points.index_select(0, self.opposite)
        joined = (
            points.index_select(0, self.beside)
            if self.swaps is None
            else rewire(points, self.swaps)
        )
        partners.addcmul_(joined.sub_(partners), kept).bitwise_xor_(self.one)
        self.hop.scatter_(0, self.places.view(-1), partners.view(-1))

    def pairing(self) -> Tensor:
        hop = self.hop[self.SINKS :].view(self.chains, -1)[:, : 4 * self.sites : 2]
        return ((hop - self.row[:, None]) >> 1).T.contiguous().long()
