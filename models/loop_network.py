"""The loop network: the weight and mean sign of all ways to finish a string after each bond.

Its outputs correct a baseline that extrapolates the exact look-ahead, with the scaling in the
number of sites built in, so that the same weights serve any lattice.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ncv_torch.models.loop_features import BOND_INPUTS, SITE_INPUTS, STATE_INPUTS, Features

BOND_OUTPUTS, STATE_OUTPUTS = 8, 7
LEARNED_PLACES = 12  # operators left that have their own embedding; more share the last


class Values(NamedTuple):
    """Of the completions after each bond, [B, Z]."""

    log_weight: Tensor  # a
    signed: Tensor  # m exp(a), the weight with its signs
    winding: Tensor  # the same, times the squared windings over N, which gives chi


class MessageLayer(nn.Module):
    """Bonds report to their sites, sites hear their neighbours along the loop, and answer."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.site = nn.Linear(width, width, bias=False)
        self.earlier = nn.Linear(width, width, bias=False)
        self.later = nn.Linear(width, width, bias=False)
        self.site_input = nn.Linear(SITE_INPUTS, width, bias=False)
        self.pool = nn.Linear(width, width)
        self.answer = nn.Linear(width, width)
        self.own = nn.Linear(width, width, bias=False)

    def forward(self, hidden: Tensor, seen: Features, ends: Tensor, degree: float) -> Tensor:
        """hidden [B, Z, H]."""
        width, sites = hidden.shape[2], seen.site.shape[1]
        site = hidden.new_zeros(sites, hidden.shape[1], width)
        site = site.index_add_(0, ends[0], hidden).index_add_(0, ends[1], hidden).div_(degree)
        rows = site.view(-1, width)
        along = rows.index_select(0, seen.neighbour).view(2, -1, width).unbind(0)
        heard = self.site(rows).addmm_(along[0], self.earlier.weight.t())
        heard = heard.addmm_(along[1], self.later.weight.t())
        heard = heard.addmm_(seen.site.flatten(1).t(), self.site_input.weight.t())
        answer = self.answer(silu(heard.view_as(site) + self.pool(site.mean(0)))).flatten(1)
        update = answer.index_select(0, ends[0]).add_(answer.index_select(0, ends[1]))
        update = update.view(-1, width).addmm(hidden.view(-1, width), self.own.weight.t())
        return hidden + silu(update).view_as(hidden)


class LoopNetwork(nn.Module):
    def __init__(self, width: int, layers: int, second_look: bool) -> None:
        super().__init__()
        self.second_look = second_look
        self.places = LEARNED_PLACES
        self.read = nn.Linear(BOND_INPUTS, width, bias=False)
        self.read_state = nn.Linear(STATE_INPUTS + 2, width)
        self.place = nn.Parameter(torch.zeros(LEARNED_PLACES, width))
        self.layers = nn.ModuleList(MessageLayer(width) for _ in range(layers))
        self.summary = nn.Linear(width, width)
        self.bond_head = nn.Parameter(torch.zeros(BOND_OUTPUTS, width))
        self.state_head = nn.Parameter(torch.zeros(STATE_OUTPUTS, width))

    def forward(self, seen: Features, left: Tensor, ends: Tensor) -> Values:
        """`left` [Z] operators follow the bond."""
        bonds, sites, count = seen.bond.shape[1], seen.site.shape[1], len(left)
        clock = torch.stack([2 / (left + 1), 2 - 2 * torch.exp(-left * seen.softness)], 1)
        state = self.read_state(torch.cat([seen.state, clock], 1))
        state = state + self.place.index_select(0, left.clamp(max=self.places - 1))
        hidden = silu(self.read(seen.bond.flatten(1).t()).view(bonds, count, -1).add_(state))
        for layer in self.layers:
            hidden = layer(hidden, seen, ends, 2 * bonds / sites)
        common = self.state_head @ silu(self.summary(hidden.mean(0)) + state).t()
        local = (self.bond_head @ hidden.view(bonds * count, -1).t()).view(-1, bonds, count)
        return extrapolate(
            seen, left.float(), list(common.unbind(0)), list(local.unbind(0)), self.second_look
        )


def extrapolate(
    seen: Features, left: Tensor, common: list[Tensor], local: list[Tensor], exact: bool
) -> Values:
    """Carry the look-ahead over `left` operators, with corrections by state [Z] and bond [B, Z].

    With no operator left or one the values are exact, and with `exact` the signed weight of two.
    The constants are rough fits that only set where training starts. Corrections scale with the
    softness, so they fade on a large lattice.
    """
    ahead, soft, sites = seen.outlook, seen.softness, seen.site.shape[1]
    some, learned, more = left.clamp(max=1), (left - 1).clamp(0, 1), (left - 2).clamp(min=0)
    # Each operator erases a share of what the pairing remembers of the bond.
    # Where the rate has no effect, nothing holds its output, and unbounded it would reach 0 / 0.
    rate = 3.5 * soft * (0.3 * common[0]).clamp(-6, 6).exp()
    echo = torch.expm1(-rate * (left - some)) / torch.expm1(-rate)
    memory = some + echo * torch.exp(-rate)
    forgotten = -torch.expm1(-(rate * left).square() / 4)
    size = 0.15 * soft * echo

    log_now = ahead.total_now.log()
    level = (log_now + (left + 1) / 2 * seen.drift[0]).lerp(0.15 + 0.1 * common[1], forgotten)
    base = (left - more) * log_now + learned * seen.drift[0] + more * level + size * common[2]
    slope = memory.addcmul(local[0], 0.2 * echo)
    log_weight = base.addcmul(seen.gained, slope).addcmul(local[1], size)

    # The signed weight is learned as such: its errors are what the variance consists of.
    signed_now, kept = ahead.signed_now, 1 - forgotten
    level = (signed_now + (left + 1) * 0.6 * seen.drift[1]).lerp(0.82 + 0.05 * common[3], forgotten)
    envelope = learned * (more * level.clamp(0.05, 1.5).log()).exp()
    one_left, free = some - learned, envelope * more.clamp(max=1) if exact else envelope
    size, pairs = size * free, envelope * (1 + (left * (left - 1) / 2 - 1) * kept.square())
    base = (1 - some) + one_left * signed_now + envelope * (signed_now.square() + seen.drift[1])
    slope = (one_left + envelope * signed_now * (2 + more * kept)).addcmul(seen.shifted, pairs)
    slope = slope.addcmul(local[2], 0.2 * echo * free)
    signed = (base + size * common[4]).addcmul(seen.shifted, slope).addcmul(local[3], size)
    signed = signed.addcmul(seen.coupled, pairs.addcmul(local[6], 0.3 * echo * free))

    size = (one_left + 0.8 * memory * envelope) / sites
    free = size * learned if exact else size
    base = size * seen.drift[2] + free * (common[5] + 0.2 * common[6] * ahead.winding_now)
    winding = base.addcmul(signed, ahead.winding / sites).addcmul(local[4], free)
    winding = winding.addcmul(ahead.winding - ahead.winding_now, local[5] * (0.3 * free))
    winding = winding.addcmul(seen.unwound, size.addcmul(local[7], 0.5 * free))
    return Values(log_weight, signed, winding)
