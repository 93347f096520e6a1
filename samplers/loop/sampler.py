"""One sweep: draw the diagonal operators, link the loops, and flip them.

All operators of all chains lie in one flat list, so a few long chains fill a tensor. A line is one
spin 1/2 of one chain. Its operators cut it into segments, numbered by line and then by time.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...magnets.halves import split_spins
from ...magnets.lattice import Lattice
from ..streams import make_generator, restore
from .cycles import chosen, label_cycles
from .graphs import graphs_of
from .proposals import GraphProposals

# Times are whole numbers, with at least 2^this of them between the operators of a line. Two that
# coincide keep one order, as in a Trotter step, whose error is the square of that spacing.
FINE_BITS = 10


class Operators(NamedTuple):
    """The n operators of all chains. All but the last two entries have the shape [n]."""

    bond: Tensor
    time: Tensor
    exchanges: Tensor  # 1 if it is off-diagonal
    first: Tensor  # the segment above it on its bond's first site. That below is one less
    second: Tensor
    spin: Tensor  # 1 if the first of these is up
    starts: Tensor  # [lines + 1], each line's first segment, and the number of them all
    slices: Tensor  # [lines, slices], the segments at evenly spaced times


class LoopClusters(NamedTuple):
    """The loops of the last sweep, before they were flipped."""

    order: Tensor  # [C]
    label: Tensor  # [C, H], the loop through each line at time 0
    direction: Tensor  # [C, H], +1 or -1
    winding: Tensor  # [C, H], of that loop: twice its moment
    slices: Tensor  # [C, H, slices], the labels at evenly spaced times
    between: Tensor  # [C], the operators between two loops, rather than within one


class LoopSampler:
    """C independent chains. It never twists a loop, so it is wrong for a frustrated magnet."""

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        zeeman: float,
        chains: int,
        seed: int,
        device: torch.device,
    ) -> None:
        assert not lattice.frustrated
        halves = split_spins(lattice)
        self.chains = chains
        self.lines = chains * len(halves.ion)
        self.beta_h = beta * zeeman
        self.generator = make_generator(seed, device)
        self.device = device
        self.sweeps = 0
        pairs, self.graphs, self.offset, _ = graphs_of(lattice)
        ends = torch.tensor(pairs).T
        rates = [beta * x.rate for x in self.graphs]
        self.ends = ends.to(device)
        self.rates = torch.tensor(rates, dtype=torch.float64).to(device)
        busiest = float(ends.flatten().bincount(self.rates.cpu().repeat(2)).max())
        # A sort key is the line and then the time. In 32 bits the sort takes half as long.
        line_bits = self.lines.bit_length()
        needed = math.ceil(math.log2(busiest + 1)) + FINE_BITS
        self.word = torch.int32 if line_bits + needed <= 31 else torch.int64
        self.bits = min(31 - line_bits, 20) if self.word == torch.int32 else 62 - line_bits
        self.slice_bits = min(round(math.log2(max(busiest, 1))), self.bits)
        self.proposals = GraphProposals(rates, chains, self.bits, device)
        lines = ends[:, None] + len(halves.ion) * torch.arange(chains)[:, None]
        self.keys = (lines.flatten(1) << self.bits).to(device, self.word)
        self.line_keys = (torch.arange(self.lines) << self.bits).to(device, self.word)
        # With no tensors, the graphs on parallel spins are those that cross.
        parallel = torch.tensor([x.parallel for x in self.graphs], dtype=torch.int32).repeat(chains)
        self.parallel = parallel.to(device) if parallel.any() or lattice.has_tensors else None
        ion = torch.tensor(halves.ion) + lattice.sites * torch.arange(chains)[:, None]
        self.ion = ion.flatten().to(device) if lattice.spins else None

        uniform = torch.rand(self.lines, generator=self.generator, device=device)
        self.bottom = self.top = (uniform < 0.5).int()  # the spins at time 0, and at beta
        # Each off-diagonal operator has a bond and a time.
        self.bond = self.bottom[:0]
        self.time = self.line_keys[:0]
        self.loops: LoopClusters

    def sweep(self) -> None:
        operators = self._draw_diagonal()
        self._flip(operators, *self._label(operators))
        self.sweeps += 1

    def _label(self, operators: Operators) -> tuple[Tensor, Tensor]:
        """Return the loop of each segment, and twice the moment of each loop."""
        label, bound = label_cycles(self._link(operators))
        direction = self.bottom.float().mul_(2).sub_(1)
        at_zero = label.index_select(0, operators.starts[:-1])
        return label, direction.new_zeros(bound).scatter_add_(0, at_zero.long(), direction)

    def _draw_diagonal(self) -> Operators:
        """Propose diagonal operators everywhere, and keep those whose graph suits the spins."""
        (bond, time) = self.proposals.draw(self.generator)
        lines = self.lines
        new = bond, time.to(self.word), torch.zeros_like(bond)
        old = self.bond, self.time, torch.ones_like(self.bond)
        in_turn = (old, new) if self.sweeps % 2 else (new, old)  # so that neither wins every tie
        bond, time, exchanges = map(torch.cat, zip(*in_turn, strict=True))
        keys = [self.line_keys, *(x.index_select(0, bond).add_(time) for x in self.keys)]
        key, leg = torch.cat(keys).sort(stable=True)

        # Each exchange flips its lines, so one running parity gives the spin above every leg.
        flips = torch.cat([self.bottom ^ self.top.roll(1), exchanges, exchanges])
        flips[0] = self.bottom[0]
        running = flips.index_select(0, leg).cumsum_(0).bitwise_and_(1)
        one, other = flips.scatter_(0, leg, running)[lines:].view(2, len(bond))
        kept = one ^ other
        if self.parallel is not None:
            kept.bitwise_xor_(self.parallel.index_select(0, bond)).bitwise_or_(exchanges)

        cuts = torch.cat([torch.ones_like(self.bottom), kept, kept]).index_select(0, leg)
        by_slice = cuts.new_zeros(lines << self.slice_bits)
        by_slice.scatter_add_(0, key.bitwise_right_shift_(self.bits - self.slice_bits).long(), cuts)
        slices = by_slice.cumsum_(0).sub_(1).view(lines, -1)
        segment = running.scatter_(0, leg, cuts.cumsum_(0).sub_(1))
        stay = chosen(kept)[0]
        starts = torch.cat([segment[:lines], cuts[-1:] + 1])
        fields = bond, time, exchanges, *segment[lines:].view(2, len(bond)), one
        return Operators._make([*(x.index_select(0, stay) for x in fields), starts, slices])

    def _link(self, operators: Operators) -> Tensor:
        """Return the next segment of each one's loop. A loop runs up on an up spin, else down."""
        first = operators.first
        second = operators.second
        spin = operators.spin
        starts = operators.starts
        crosses = 0 if self.parallel is None else self.parallel.index_select(0, operators.bond)
        # Pairs of joined segments, and whether the loop runs from the one to the other.
        one = torch.cat([first - 1, second - crosses, starts[1:] - 1])
        other = torch.cat([second - (1 - crosses), first, self._closing(starts[:-1])])
        forward = torch.cat([spin ^ operators.exchanges, spin, self.top])
        step = (other - one).mul_(forward)
        return torch.empty_like(one).scatter_(0, other.sub_(step).long(), one.add_(step))

    def _closing(self, starts: Tensor) -> Tensor:
        """Return the segment at time 0 that each line goes on in, after time beta.

        The lines of one ion are joined in a random order that keeps their spins. That projects
        its spins 1/2 on their largest total spin.
        """
        if self.ion is None:
            return starts
        noise = self.rates.new_empty(self.lines).uniform_(generator=self.generator)
        tops = (2 * self.ion + self.top + noise).argsort()
        bottoms = (2 * self.ion + self.bottom).argsort(stable=True)
        return torch.empty_like(starts).scatter_(0, tops, starts.index_select(0, bottoms))

    def _flip(self, operators: Operators, label: Tensor, winding: Tensor) -> None:
        """Record the loops, and flip each with the probability 1 / (1 + exp(beta h winding)).

        Where only one of an operator's two loops flips, a diagonal operator becomes off-diagonal,
        and the reverse.
        """
        starts = operators.starts
        direction = self.bottom.float().mul_(2).sub_(1)
        at_zero = label.index_select(0, starts[:-1])
        lines = self.lines // self.chains
        order = (starts[::lines].diff() - lines) // 2
        changes = label.roll(1).bitwise_xor_(label).clamp_(max=1).int()
        changes.index_fill_(0, starts[:-1].long(), 0).cumsum_(0)
        between = changes.index_select(0, starts[lines::lines] - 1).diff(prepend=changes[:1]) / 2
        slices = label.index_select(0, operators.slices.view(-1))
        by_line = at_zero, direction, winding.index_select(0, at_zero)
        by_chain = (x.view(self.chains, -1) for x in by_line)
        slices = slices.view(self.chains, -1, 1 << self.slice_bits)
        self.loops = LoopClusters._make([order.double(), *by_chain, slices, between.double()])

        uniform = torch.empty_like(winding).uniform_(generator=self.generator)
        chance = (-self.beta_h * winding).sigmoid_() if self.beta_h else 0.5
        flipped = torch.lt(uniform, chance, out=uniform).int().index_select(0, label)
        self.bottom = self.bottom ^ flipped.index_select(0, starts[:-1])
        self.top = (
            self.bottom if self.ion is None else self.top ^ flipped.index_select(0, starts[1:] - 1)
        )
        above, below = (flipped.index_select(0, x) for x in (operators.first, operators.first - 1))
        stay = chosen(above.bitwise_xor_(below).bitwise_xor_(operators.exchanges))[0]
        self.bond, self.time = (x.index_select(0, stay) for x in (operators.bond, operators.time))

    def state_dict(self) -> dict[str, Any]:
        spins = {x: getattr(self, x).to("cpu", torch.int8) for x in ("bottom", "top")}
        operators = {"bond": self.bond.cpu(), "time": self.time.cpu(), "sweeps": self.sweeps}
        return spins | operators | {"random": self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the state of as many chains."""
        for name in ("bottom", "top", "bond", "time"):
            setattr(self, name, state[name].to(self.device, getattr(self, name).dtype))
        self.sweeps = state["sweeps"]
        restore(self.generator, state["random"])
