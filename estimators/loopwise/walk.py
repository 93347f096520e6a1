"""The walk over the twists of each loop, along which its control variate is averaged."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...samplers.field import log_cosh
from ..tracks import pick
from .bits import LANE, Bits, xor_rows
from .chords import MARK, MARKER, OFF, ON, unpack


class Trail(NamedTuple):
    """T + 1 states of Z walks: the first, and then the one that each step proposed.

    For any f of a loop's state, sum(share * f) has the mean of f times the sign, relative to the
    first.
    """

    share: Tensor  # [T + 1, Z]
    twists: Tensor  # [T + 1, W, Z], the chords that are twists
    added: Tensor  # [T + 1, Z], operators more than at first
    rates: Tensor  # [2, T + 1, Z], of toggling any twist that is off, and any twist at all


class Walkers:
    """Z loops, with their packed `chords` [Z, capacity], of which the `real` ones count.

    `of` gives the loop of each walk. Copies walk by themselves from the same start.
    """

    def __init__(
        self, chords: Tensor, real: Tensor, weight: float, beta_h: float, of: Tensor | None = None
    ) -> None:
        (self.count, self.capacity) = chords.shape
        device = chords.device
        self.bits = bits = Bits(self.capacity, device)
        self.beta_h = beta_h
        loop = torch.arange(self.count, device=device)
        self.of = of = loop if of is None else of
        first, second, tag, self.site = unpack(chords)
        kind = tag >> 1
        self.twist = bits.pack(tag & real).index_select(1, of)
        kinds = [bits.pack((kind == k) & real) for k in (OFF, ON, MARKER, MARK)]
        self.kinds = torch.stack(kinds).index_select(2, of)
        self.marks = bits.size(self.kinds[MARK])
        # The chords that are open at each rank. Two of these sets differ by what crosses between.
        ranks = 2 * self.capacity + 1
        self.ends = torch.stack([first, second]).masked_fill_(~real, ranks - 1).view(2, -1)
        self.rows = (loop * bits.words + torch.arange(bits.words, device=device)[:, None]) * ranks
        places = self.ends.view(2, self.count, -1) + self.rows.T[:, bits.word]
        steps = torch.stack([bits.bit, -bits.bit])[:, None].expand_as(places)
        opened = chords.new_zeros(self.count * bits.words * ranks)
        self.open = (
            opened.scatter_(0, places.view(-1), steps.reshape(-1))
            .view(-1, ranks)
            .cumsum_(1)
            .view(-1)
        )
        self.origin, self.rows = of * self.capacity, self.rows.index_select(1, of)
        self.walker = torch.arange(len(of), device=device)
        lanes = bits.words * bits.lanes
        self.lane_rate = torch.full((2 * lanes, 1), weight, device=device)  # off, and then on
        self.lane_rate[lanes:] = 1
        self.lane_start = LANE * (torch.arange(2 * lanes, device=device) % lanes)

    def winding(self, twists: Tensor) -> Tensor:
        return self.marks - 2 * self.bits.size(twists & self.kinds[MARK])

    def _rates(self, twist: Tensor, switches: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lanes of the twists that are off and on,
        and the running sum of their rates.
        """
        lanes = self.bits.split(switches & twist).flatten(0, 1)
        running = self.lane_rate.new_zeros(len(lanes) + 1, len(self.walker))
        torch.cumsum(self.bits.count(lanes).mul_(self.lane_rate), 0, out=running[1:])
        return lanes, running

    def _height(self, twist: Tensor, running: Tensor) -> Tensor:
        """Return ln T, less the log of the loop's weight in the field."""
        height = running[-1].log()
        return height - log_cosh(self.beta_h / 2 * self.winding(twist)) if self.beta_h else height

    def _choose(self, lanes: Tensor, running: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draw a twist [Z], drawn by its rate, and its lane."""
        level = uniform * running[-1]
        lane = torch.le(running[1:-1], level, out=torch.empty_like(running[2:])).sum(0).long()
        place = self.walker.add(lane, alpha=len(lane))
        k = (
            level.sub_(pick(running.view(-1), place))
            .div_(pick(self.lane_rate.view(-1), lane))
            .int()
        )
        return pick(self.lane_start, lane) + self.bits.kth(pick(lanes.view(-1), place), k), lane

    def _crossing(self, chord: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chord as a set [W, Z], and the set of those that cross it now.

        Each earlier toggle that crossed it has exchanged, for it, all the others that it crossed.
        """
        word = pick(self.bits.word, chord)
        bit = pick(self.bits.bit, chord)
        chosen_bit = torch.zeros_like(self.rows).scatter_(0, word[None], bit[None])
        place = chord + self.origin
        before, after = (pick(self.open, self.rows + pick(end, place)) for end in self.ends)
        crossing = before.bitwise_xor_(after)
        if len(history):
            met = history.flatten(1)
            if self.bits.words > 1:
                met = met.index_select(1, self.walker.add(word, alpha=len(word)))
            crossing ^= xor_rows(history & (met & bit).sign_().neg_()[:, None])
        return chosen_bit, crossing.bitwise_and_(~chosen_bit)

    def walk(self, steps: int, generator: torch.Generator) -> Trail:
        """Walk the loops, of which each must have a twist to toggle."""
        twist = self.twist.clone()
        switches = self.kinds[:2].clone()
        lanes, running = self._rates(twist, switches)
        height = self._height(twist, running)
        half = len(lanes) // 2
        uniform = running.new_empty(2, steps, len(self.walker)).uniform_(generator=generator)
        history = twist.new_empty(steps, *twist.shape)
        twists = twist.repeat(steps + 1, 1, 1)
        rates = running[half::half, None].repeat(1, steps + 1, 1)
        rise, accepted, lane_taken = running.new_empty(3, steps, len(self.walker))
        for step, (choice, threshold) in enumerate(zip(uniform[0], uniform[1].log(), strict=True)):
            chord, lane_taken[step] = self._choose(lanes, running, choice)
            chord_bit, crossing = self._crossing(chord, history[:step])
            proposed = torch.bitwise_xor(twist, crossing, out=twists[step + 1])
            new_lanes, new_running = self._rates(proposed, switches ^ chord_bit)
            rates[:, step + 1] = new_running[half::half]
            change = torch.sub(self._height(proposed, new_running), height, out=rise[step])
            accept = torch.lt(change, -threshold, out=accepted[step])
            twist ^= torch.mul(crossing, whole := accept.long(), out=history[step])
            switches ^= chord_bit.mul_(whole)
            lanes.addcmul_(new_lanes.sub_(lanes), accept.int())
            running.lerp_(new_running, accept)
            height.addcmul_(change, accept)
        change = 1 - 2 * (lane_taken >= half).float()
        added = (change * accepted).cumsum(0).addcmul_(change, 1 - accepted)
        return Trail(_shares(rise, accepted), twists, nn.functional.pad(added, [0, 0, 1, 0]), rates)


def _shares(rise: Tensor, accepted: Tensor) -> Tensor:
    """Return the mean over the steps of s (T' f(x) - T f(x')) / (T + T'),
    as a weight for each state.
    """
    steps = len(rise)
    before = nn.functional.pad(accepted[:-1], [0, 0, 1, 0])
    sign = (1 - 2 * before).cumprod(0).double() / steps
    number = torch.arange(steps, device=rise.device)[:, None]
    current = (number * before.long()).cummax(0).values
    stay = rise.double().sigmoid() * sign
    return nn.functional.pad(stay - sign, [0, 0, 1, 0]).scatter_add_(0, current, stay)
