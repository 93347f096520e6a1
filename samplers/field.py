"""Channels in a field, where a loop of winding w weighs 2 cosh(beta h w / 2)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .halving import Halving
from .wiring import Wiring

# By the same cases as the ratios: whether an insertion splits a loop (1) or merges two (-1), and
# whether it twists one, from the windings a - b to a + b (1) or back (-1).
SPLITS = (0, -1, 1, 0, 0, 1, -1, 0)
TWISTS = (0, 0, 0, 1, 0, 0, 0, -1)


def log_cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x) - math.log(2)


class FieldHalving(Halving):
    """Above the `bits` of its partner's place, each leg holds how far the way there winds."""

    shortest = 1

    def __init__(self, wiring: Wiring, slots: int, chains: int, beta_h: Tensor) -> None:
        """Set up chains in equal groups, each with its own `beta_h` [K, 1]."""
        sites = wiring.sites
        device = wiring.ends.device
        self.bits = ((8 * slots + sites + 3) * chains).bit_length()
        self.word = torch.int32 if self.bits + sites.bit_length() < 30 else torch.int64
        super().__init__(wiring, chains)
        windings = torch.arange(-sites, sites + 1, device=device, dtype=torch.float64)
        self.log_weights = log_cosh(beta_h / 2 * windings).view(-1)
        group = torch.arange(chains, device=device) // (chains // len(beta_h))
        self.unwound = (group * len(windings) + sites).int()  # each chain's entry for w = 0
        self.mask = self.twice.new_full((), (1 << self.bits) - 1)
        self.splits, self.twists = torch.tensor([SPLITS, TWISTS]).to(device, torch.float64)

    def _paired(self, bonds: Tensor, full: Tensor) -> Tensor:
        legs, first, last = (x.to(self.word) for x in self.legs.paired(bonds, full))
        flat = legs.view(-1)
        once = 1 << self.bits
        flat.scatter_(0, first.long(), last - once).scatter_(0, last.long(), first + once)
        return legs

    def _join(self, flat: Tensor) -> None:
        places = self.partners & self.mask
        flat.scatter_(0, self.places.copy_(places), places.sub_(self.partners).add_(self.crossed))

    def _finish(self, vertices: Tensor, start: int) -> Iterator[Tensor]:
        """The link of leg 0 winds by a. The other winds by b, from its leg of the lower number."""
        links = vertices.view(4, -1)
        full = self.full[len(self.toggled)]
        partner = (links[0] & self.mask).int().sub_(self.legs.chain)
        partner.sub_((4 * start + 2) * self.chains).sign_()  # -1, 0 or 1 for leg 1, 2 or 3
        a, one, two = (links[:3] >> self.bits).int().unbind(0)
        b = torch.addcmul(one, one - two, partner.clamp(max=0))
        windings = torch.stack([a, b, a + b, a - b]).add_(self.unwound).view(-1)
        first, second, along, against = self.log_weights.index_select(0, windings).chunk(4)
        case = partner.add_(2).add_(full, alpha=4)
        change = first.add_(second).sub_(against).mul_(self.splits.index_select(0, case))
        change.addcmul_(along.sub_(against), self.twists.index_select(0, case))
        self.bias = change.float().clamp_(-60, 60).exp_()
        yield self.ratios.index_select(0, case)
