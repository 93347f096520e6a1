"""The RSSE update with tensors, where a loop's weight is the trace of the matrices along it.

The chains give a loop the weight 2 max(|tr| / 2, floor). In a field they take the slots as evenly
spaced in time. The estimator divides by this weight, so neither choice changes a mean.
`estimators/wilson` describes the method.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from . import quaternions
from .channels import blocks_of
from .halving import Halving
from .wiring import Wiring

# By whether the slot is full, and by whether its bond is a swap: which of the four legs are on the
# second site, and which lie above the operator.
SECOND = (((0, 0, 1, 1), (0, 0, 1, 1)), ((0, 1, 0, 1), (0, 1, 0, 1)))
ABOVE = (((0, 1, 0, 1), (0, 1, 1, 0)), ((0, 0, 1, 1), (0, 1, 1, 0)))


def slot_times(slots: int, device: torch.device) -> Tensor:
    """Return the time of each slot, as a share of beta."""
    return (torch.arange(slots, dtype=torch.float64, device=device) + 0.5) / slots


class TraceHalving(Halving):
    """Beside its partner's place, each leg holds the matrix along the way there, in `ways`."""

    shortest = 1

    def __init__(self, wiring: Wiring, chains: int, beta_h: float) -> None:
        super().__init__(wiring, chains)
        lattice = wiring.lattice
        device = wiring.ends.device
        assert lattice.anisotropy is not None
        self.floor = lattice.anisotropy.floor
        self.turns = len(wiring.turns)
        # In a field, the matrices of a loop may grow by far and then shrink again.
        self.dtype = torch.complex128 if beta_h else torch.float32
        # The following are by (2 bond + full) 4 + leg.
        second, above = (
            torch.tensor(x).to(device)[:, wiring.swap].transpose(0, 1).flatten(1)
            for x in (SECOND, ABOVE)
        )
        g = quaternions.bond_turns(lattice).to(device)
        self.entering = (
            torch.where(second > 0, g[:, :, None], g[:, -1:, None]).flatten(1).to(self.dtype)
        )
        site = torch.where(second > 0, wiring.ends[1, :, None], wiring.ends[0, :, None]).flatten()
        self.field = (
            beta_h * quaternions.line_probes(lattice)[-1].to(device)[:, site] if beta_h else None
        )
        self.upward = (2 * above.flatten() - 1).double()
        # From the parts of b and of a, b / a and its inverse.
        signs = torch.tensor(quaternions.INVERSE).to(device, self.dtype)
        ratio = (quaternions.table(self.dtype, device) * signs).view(4, 16)
        self.quotients = torch.cat([ratio, ratio * signs[:, None]])
        # A way's four parts lie together, for a scatter. Arithmetic is faster with them apart.
        self.ways = signs.new_empty(0, chains, 4)
        self.joined = signs.new_empty(2, chains, 4)
        self.parts, self.outer, self.products = (signs.new_empty(k, 4, chains) for k in (4, 4, 2))

    def _paired(self, bonds: Tensor, full: Tensor) -> Tensor:
        legs = self.legs.paired(bonds, full)[0]
        chains = self.chains
        device = bonds.device
        kinds = (8 * bonds + 4 * full)[:, None] + torch.arange(4, device=device).int()[:, None]
        kinds = kinds.flatten(0, 1)
        times = slot_times(len(bonds) - self.turns, device)
        times = torch.nn.functional.pad(times, [self.turns, 0])
        self.ways = self.joined.new_empty(len(legs), chains, 4)
        for block in blocks_of(kinds[:, :1].expand(-1, 8 * chains)):
            in_block = kinds[block].reshape(-1)
            partner = legs[: len(kinds)][block].reshape(-1)
            way = quaternions.inverse(self.entering.index_select(1, in_block))
            if self.field is not None:
                here = torch.arange(len(kinds), device=device)[block].repeat_interleave(chains) // 4
                there = partner // (4 * chains)
                upward = self.upward.index_select(0, in_block)
                span = times[there] - times[here] + upward * ((there - here) * upward <= 0)
                way = quaternions.times(quaternions.drift(self.field[:, in_block] * span), way)
            beyond = self.entering.index_select(1, kinds.view(-1).index_select(0, partner))
            self.ways[: len(kinds)][block] = quaternions.times(beyond, way).T.view(-1, chains, 4)
        return legs

    def _copy(self, vertices: Tensor, start: int, count: int, spare: int) -> None:
        super()._copy(vertices, start, count, spare)
        self.ways[4 * spare : 4 * (spare + count)] = self.ways[4 * start : 4 * (start + count)]

    def _take_out_as_found(self, flat: Tensor, arcs: Sequence[Tensor], numbers: range) -> None:
        for number in numbers:
            self.twice.copy_(arcs[number])
            self._join(flat)
            self.parts[:2] = self.ways[2 * number : 2 * number + 2].mT
            self._carry(self.parts[0], self.parts[1])

    def _take_out(self, flat: Tensor, rows: Sequence[Tensor], leg: int, toggled: Tensor) -> None:
        """A join may change the ways of the vertex's other legs, so each reads them anew."""
        chosen = toggled.to(self.dtype)
        for first, (end, found, other) in enumerate(((0, 1, 2), (2, 1, 0))):
            vector_part = rows[leg + first : leg + first + 3]
            self._join_either(
                flat, vector_part[end], vector_part[found], vector_part[other], toggled
            )
            parts = self.parts[:3].copy_(self.ways[leg + first : leg + first + 3].mT)
            self._carry(parts[end], parts[found].lerp_(parts[other], chosen))

    def _carry(self, one: Tensor, other: Tensor) -> None:
        """The partners that were just joined get the way [4, C] back to the arc, and the way on."""
        torch.mul(other[:, None], one, out=self.outer)
        torch.mm(self.quotients, self.outer.view(16, -1), out=self.products.view(8, -1))
        self.joined.copy_(self.products.mT)
        if self.dtype == torch.float32:  # four floats move faster as one number
            target, source = (x.view(-1).view(torch.complex128) for x in (self.ways, self.joined))
            target.scatter_(0, self.places, source)
        else:
            self.ways.view(-1, 4)[self.places] = self.joined.view(-1, 4)

    def _finish(self, vertices: Tensor, start: int) -> Iterator[Tensor]:
        """The way from leg 0 is a. That of the other link is b, from its lower-numbered leg."""
        full = self.full[len(self.toggled)]
        ways = self.parts[:3].copy_(self.ways[4 * start : 4 * start + 3].mT)
        partner = (vertices.view(4, -1)[0] - self.legs.chain) // self.chains - 4 * start
        a = ways[0]
        b = ways[1].lerp_(ways[2], (partner == 1).to(self.dtype))
        against = (a * b).sum(0)
        traces = torch.stack([a[0], b[0], against, 2 * a[0] * b[0] - against])
        first, second, against, along = traces.abs().clamp_(min=self.floor)
        apart = first * second
        found = torch.where(partner == 1, apart, against)
        toggled = torch.where(partner == 1, against, torch.where(partner == 2, apart, along))
        self.bias = (
            torch.where(full > 0, found / toggled, toggled / found).clamp_(1e-30, 1e30).float()
        )
        yield self.ratios.index_select(0, partner.add_(full, alpha=4))
