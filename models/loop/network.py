"""The loop network, which values all ways to finish a string after each bond.

Its outputs correct a baseline that extrapolates the exact look-ahead, with the scaling in the
number of sites built in, so that the same weights serve any lattice.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ..features import BOND_INPUTS, SITE_INPUTS, STATE_INPUTS, Features
from .baseline import BondOutputs, Completions, StateOutputs, extrapolate

BOND_OUTPUTS = 8
STATE_OUTPUTS = 7
LEARNED_PLACES = 12  # operators left that have their own embedding; more share the last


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
        """Pass one round of messages, and return the bonds' new hidden state [B, Z, H]."""
        width = hidden.shape[2]
        sites = seen.site.shape[1]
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

    def forward(self, seen: Features, left: Tensor, ends: Tensor) -> Completions:
        """Return the corrections for each bond, when `left` [Z] operators follow it."""
        bonds = seen.bond.shape[1]
        sites = seen.site.shape[1]
        count = left.shape[0]
        clock = torch.stack([2 / (left + 1), 2 - 2 * torch.exp(-left * seen.softness)], 1)
        state = self.read_state(torch.cat([seen.state, clock], 1))
        state = state + self.place.index_select(0, left.clamp(max=self.places - 1))
        hidden = silu(self.read(seen.bond.flatten(1).t()).view(bonds, count, -1).add_(state))
        for layer in self.layers:
            hidden = layer(hidden, seen, ends, 2 * bonds / sites)
        common = self.state_head @ silu(self.summary(hidden.mean(0)) + state).t()
        local = (self.bond_head @ hidden.view(bonds * count, -1).t()).view(-1, bonds, count)
        a, b, c, d, e, f, g = common.unbind(0)  # TorchScript cannot unpack into a call
        by_state = StateOutputs(a, b, c, d, e, f, g)
        a, b, c, d, e, f, g, h = local.unbind(0)
        by_bond = BondOutputs(a, b, c, d, e, f, g, h)
        return extrapolate(seen, left.float(), by_state, by_bond, self.second_look)
