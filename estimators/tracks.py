"""The loops of strings in continuous time."""

import torch
from torch import Tensor, nn

from ..samplers.batch import Batch
from ..samplers.wiring import Wiring


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Return values[index] for flat values, which on a CPU is four times as fast this way."""
    if index.dim() == 1:
        return values.index_select(0, index)
    return values.index_select(0, index.reshape(-1)).view(index.shape)


def draw_times(strings: Tensor, generator: torch.Generator) -> Tensor:
    """Draw sorted uniform times [S, L] in (0, 1) for the operators of each string."""
    count, length = strings.shape
    gaps = torch.empty(count, length + 1, dtype=torch.float64, device=strings.device)
    passed = gaps.uniform_(generator=generator).neg_().log1p_().cumsum(1)
    whole = passed.gather(1, (strings >= 0).sum(1, keepdim=True))
    return (passed[:, :-1] / whole).float().clamp_(1e-30, 1 - 2**-24)


class Tracks:
    """Operators cut each world line into segments, which are numbered by line and then by time.

    A line is one site of one of the S strings. Its first segment starts at time 0.
    """

    def __init__(self, wiring: Wiring, strings: Tensor, times: Tensor) -> None:
        count, length = strings.shape
        self.count = count
        self.sites = wiring.sites
        device = strings.device
        lines = count * wiring.sites
        where = (strings >= 0).view(-1).nonzero().view(-1)
        # Of each operator:
        self.sample = where // max(length, 1)
        self.bond = pick(strings.view(-1), where)
        self.time = pick(times.view(-1), where)
        ends = torch.stack([pick(end, self.bond) for end in wiring.ends], 1)
        touched = (ends + self.sample[:, None] * wiring.sites).view(-1)
        self.line, entry = (
            torch.cat([torch.arange(lines, device=device), touched]).int().sort(stable=True)
        )
        numbers = torch.arange(len(entry), dtype=torch.int32, device=device)
        segment = torch.empty_like(numbers).scatter_(0, entry, numbers)
        self.first = segment[:lines]
        self.above = segment[lines:].view(-1, 2)
        self.start = pick(
            torch.cat([times.new_zeros(lines), self.time.repeat_interleave(2)]), entry
        )
        self._follow(
            self._hops(pick(wiring.swap, self.bond).int()[:, None]), wiring.sites + 2 * length
        )

    def _hops(self, swap: Tensor) -> Tensor:
        """Return the node after each. Node 2k runs up segment k, and node 2k + 1 down it."""
        first = 2 * self.first
        above = 2 * self.above
        last = torch.cat([first[1:], first.new_full((1,), 2 * len(self.line))]) - 2
        across = above.flip(1)  # a projector turns the loop around, and a swap lets it go on
        nodes = [last, first + 1, above - 2, above + 1]
        following = [first, last + 1, across - 1 + swap, across - swap]
        source, target = (torch.cat([x.view(-1) for x in part]) for part in (nodes, following))
        return torch.empty_like(target).scatter_(0, source.long(), target)

    def _follow(self, hop: Tensor, longest: int) -> None:
        """Follow the loops by pointer doubling.

        A key packs the lowest node ahead with the hops to it.
        """
        bits = longest.bit_length()
        kind = torch.int32 if len(hop) << bits < 1 << 31 else torch.int64
        key = torch.arange(len(hop), dtype=kind, device=hop.device) << bits
        for doubling in range(bits):
            before = key
            key = torch.minimum(key, pick(key, hop).add_(1 << doubling))
            if hop.is_cpu and doubling > 5 and key.equal(before):
                break
            hop = pick(hop, hop)
        up, down = key.view(-1, 2).T.contiguous()
        best = torch.minimum(up, down)
        root = best >> (bits + 1)
        steps = best & ((1 << bits) - 1)
        is_root = steps == 0
        # Of each segment: its loop, +1 if that runs up it, and its place among all, loop after
        # loop.
        self.loop = pick(is_root.cumsum(0).sub_(1).int(), root)
        self.direction = (down - up).sign_().int()
        self.owner = (
            pick(self.line, is_root.nonzero().view(-1)).long() // self.sites
        )  # of each loop
        lengths = torch.zeros_like(self.owner).scatter_add_(
            0, self.loop.long(), torch.ones_like(self.loop, dtype=torch.long)
        )
        self.offset = lengths.cumsum(0) - lengths
        self.place = pick(self.offset, self.loop) + steps

    @property
    def loops(self) -> Tensor:
        """Return the number of loops [S] of each string."""
        ones = torch.ones_like(self.owner, dtype=torch.float64)
        return ones.new_zeros(self.count).scatter_add_(0, self.owner, ones)

    def segments_at(self, sites: Tensor, at: Tensor) -> Tensor:
        """Return the segments [2, S, P] of `sites` [2, P] at the times `at` [S, P] in [0, 1)."""
        first_line = (
            torch.arange(self.count, dtype=torch.int32, device=at.device)[:, None] * self.sites
        )
        if not at.is_cpu:
            wanted = (first_line + sites[:, None]) + at.double()
            return (
                torch.searchsorted(
                    self.line + self.start.double(), wanted, right=True, out_int32=True
                )
                - 1
            )
        # A table by line and stretch of time leaves few points with an operator still to pass.
        stretches = 1 << (6 * len(self.line) // len(self.first)).bit_length()
        place = self.line * (stretches + 1) + (self.start * stretches).ceil_().int()
        table = place.new_zeros(len(self.first) * (stretches + 1))
        table = table.scatter_add_(0, place.long(), torch.ones_like(place)).cumsum(
            0, dtype=torch.int32
        )
        top = self.start.roll(-1).index_fill_(0, (self.first.long() - 1) % len(self.line), 2.0)
        column = (at * stretches).int().add_(first_line * (stretches + 1))
        segment = pick(table.sub_(1), column + sites[:, None] * (stretches + 1))
        late = (pick(top, segment) <= at).view(-1).nonzero().view(-1)
        flat = segment.view(-1)
        times = pick(at.view(-1), late % at.numel())
        while len(late):
            flat.scatter_(0, late, onward := pick(flat, late) + 1)
            again = (pick(top, onward) <= times).nonzero().view(-1)
            late = pick(late, again)
            times = pick(times, again)
        return segment


def trace_batch(wiring: Wiring, batch: Batch, generator: torch.Generator) -> Tracks:
    """Trace the loops of a batch, with its operators at random times."""
    assert batch.strings is not None
    return tracks_at(wiring, batch, draw_times(batch.strings, generator))


def tracks_at(wiring: Wiring, batch: Batch, times: Tensor) -> Tracks:
    """Cut the world lines at these times. The swaps within ions come first, at time 0."""
    assert batch.strings is not None
    strings = batch.strings
    times = times[:, : batch.strings.shape[1]].contiguous()
    if batch.turns is not None:
        strings = torch.cat([batch.turns.long(), strings], 1)
        times = nn.functional.pad(times, [batch.turns.shape[1], 0])
    return Tracks(wiring, strings.contiguous(), times)
