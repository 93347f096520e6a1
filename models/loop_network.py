"""The loop network: the weight and mean sign of all ways to finish a string after each bond.

Its outputs correct a baseline that extrapolates the exact look-ahead, with the scaling in the
number of sites built in, so that the same weights serve any lattice.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ncv_torch.models.loop_features import BOND_INPUTS, SITE_INPUTS, STATE_INPUTS, Features

LEARNED_PLACES = 12  # operators left that have their own embedding; more share the last


class Values(NamedTuple):
    """Of the completions after each bond, [B, Z]."""

    log_weight: Tensor  # a
    sign: Tensor  # m
    winding: Tensor  # the mean of sign times squared windings over N, which gives chi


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
    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.places = LEARNED_PLACES
        self.read = nn.Linear(BOND_INPUTS, width, bias=False)
        self.read_state = nn.Linear(STATE_INPUTS + 2, width)
        self.place = nn.Parameter(torch.zeros(LEARNED_PLACES, width))
        self.layers = nn.ModuleList(MessageLayer(width) for _ in range(layers))
        self.summary = nn.Linear(width, width)
        self.bond_head = nn.Parameter(torch.zeros(3, width))
        self.state_head = nn.Parameter(torch.zeros(7, width))
        self.forgetting = nn.Parameter(torch.zeros(3, 1))

    def forward(self, seen: Features, left: Tensor, ends: Tensor) -> Values:
        """`left` [Z] operators follow the bond. With none or one, a and m are exact."""
        bonds, sites, count = seen.bond.shape[1], seen.site.shape[1], len(left)
        steps = left.float()
        # An operator erases a share of what the pairing remembers. `linear` sums what is left of
        # a change over the remaining steps, and `paired` sums `linear`.
        erased = 1 - torch.exp(-2 / sites * self.forgetting.exp())
        linear = -torch.expm1(steps * torch.log1p(-erased)) / erased
        paired = (steps - linear) / erased * (left > 1)

        clock = torch.stack([1 / (steps + 1), 1 - torch.exp(-steps / sites)], 1)
        state = self.read_state(torch.cat([seen.state, 2 * clock], 1))
        state = state + self.place.index_select(0, left.clamp(max=self.places - 1))
        hidden = silu(self.read(seen.bond.flatten(1).t()).view(bonds, count, -1) + state)
        for layer in self.layers:
            hidden = layer(hidden, seen, ends, 2 * bonds / sites)
        pooled = hidden.mean(0)
        common = (self.state_head @ silu(self.summary(pooled) + state).t()).unbind(0)
        local = (self.bond_head @ hidden.view(bonds * count, -1).t()).view(3, bonds, count)
        offset = (self.bond_head @ pooled.t()).unbind(0)
        weight_term, sign_term, winding_term = local.unbind(0)

        ahead, fine = seen.outlook, 0.5 / sites**2
        shift = seen.drift[0] + 0.05 / sites * common[0] - fine * offset[0]
        pull = erased[0] * (1 + common[1]) * paired[0]
        log_weight = (paired[0] * shift + pull * ahead.total_now.log()).addcmul(
            seen.log_total, steps - pull
        )
        log_weight = log_weight.addcmul(weight_term, fine * paired[0])

        reach = paired[1] / steps.clamp(min=1)
        shift = 1.25 * seen.drift[1] + 0.05 / sites * common[2] - fine * offset[1]
        pull = erased[1] * (1 + common[3]) * reach
        per_step = (reach * shift + pull * ahead.signed_now / ahead.total_now).addcmul(
            seen.mean_sign, 1 - pull
        )
        per_step = per_step.addcmul(sign_term, fine * reach)
        # The last factor keeps its sign, so that one operator left is exact on any pairing.
        powers = (per_step.clamp(1e-3, 1.0).log() * (steps - 1).clamp(min=0)).exp()
        sign = torch.ones_like(powers).lerp(powers * per_step, steps.clamp(max=1))

        reach = linear[2] / sites
        shift = seen.drift[2] + common[4] - offset[2]
        shift = ahead.winding_now * (common[5] - common[6]) / sites + shift
        winding = (reach * shift).addcmul(ahead.winding, (1 + reach * common[6]) / sites)
        return Values(log_weight, sign, sign * winding.addcmul(winding_term, reach))
