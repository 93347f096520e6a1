"""A network's view of a pairing. No input names a bond or a site."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..magnets.lattice import Lattice
from ..samplers.topology.graph import Graph
from ..samplers.topology.lookahead import Outlook, look_ahead
from ..samplers.topology.loops import trace_loops
from ..samplers.topology.second_look import interaction_change, winding_change

BOND_INPUTS = 24
SITE_INPUTS = 8
STATE_INPUTS = 7


class Features(NamedTuple):
    """Everything about Z pairings that does not depend on a network's weights."""

    outlook: Outlook
    bond: Tensor  # [BOND_INPUTS, B, Z]
    site: Tensor  # [SITE_INPUTS, N, Z]
    state: Tensor  # [Z, STATE_INPUTS]
    neighbour: Tensor  # [2 N Z]: rows of [N Z] for the next site along the loop, on either side
    log_step: Tensor  # [B, Z], log(|J| 2^change / sum |J|)
    flip: Tensor  # [B, Z], -1 for a twist and +1 otherwise
    gained: Tensor  # [B, Z], how much the bond changes the log of the next operator's weight
    shifted: Tensor  # [B, Z], how much it changes the next operator's signed weight
    coupled: Tensor  # [B, Z], how much it changes drift[1]: exact with a second look, or a guess
    unwound: Tensor  # [B, Z], how much it changes drift[2], or zeros where that is not computed
    drift: Tensor  # [3, Z], what two operators add to log weight, signed weight and windings
    softness: Tensor  # [Z], the root mean square of `gained`: large where loops are long


class FeatureMaker(nn.Module):
    """The maker of the features.

    It scales them so that they keep their size on a larger lattice.
    """

    def __init__(self, lattice: Lattice, second_look: bool) -> None:
        super().__init__()
        self.graph = Graph(lattice)
        self.second_look = second_look

    def forward(self, pairing: Tensor, spins: bool = False) -> Features:
        """Compute the features of pairings [2N, Z].

        `spins` adds work that only the susceptibility needs.
        """
        graph = self.graph
        count = pairing.shape[1]
        sites = graph.sites
        ends = graph.ends[:, :-1]
        loops = trace_loops(pairing)
        ahead = look_ahead(loops, ends, graph.share, graph.polarity)
        log_step = graph.share.log().add(ahead.change, alpha=math.log(2.0))
        step = log_step.exp()
        flip = 1 - 2 * ahead.twist
        log_total_now = ahead.total_now.log()
        gained = ahead.total.log().sub_(log_total_now)
        shifted = ahead.signed - ahead.signed_now
        rewound = ahead.winding - ahead.winding_now
        signed_step = step * flip
        drift = [
            (step * ahead.total).sum(0).log() - 2 * log_total_now,
            (signed_step * shifted).sum(0),
            (signed_step * rewound).sum(0),
        ]
        softness = (gained.square().mean(0) + 1 / graph.bonds**2).sqrt()
        scale = softness.reciprocal()
        coupled = shifted * (-1.5 * softness)
        surprise = unwound = torch.zeros_like(coupled)
        if self.second_look:
            change = interaction_change(loops, ends, graph.coupling, ahead.moved, ahead)
            coupled, surprise = 1.5 * change, (1.5 * change - coupled) * (6 * scale)
            if spins:
                unwound = winding_change(loops, ends, graph.coupling, ahead, change)

        partner = pairing.view(2, sites, count)
        other = partner % sites
        turn = (2 * (partner >= sites).float() - 1) * torch.arange(-1, 2, 2, device=other.device)[
            :, None, None
        ]
        site, relations = self._relations(other, turn)
        strength = (graph.share * graph.bonds - 1).clamp(max=4)
        short = ahead.short_piece
        bond = [
            ahead.split,
            ahead.twist,
            gained * scale,
            shifted * scale,
            surprise,
            (short + 1).reciprocal_().mul_(2),
            short * (4 / sites),
            ahead.long_piece * (2 / sites),
            rewound / (rewound.abs() + 6),
            rewound * (0.5 / sites),
            (graph.polarity + 1).expand_as(flip) * 0.5,
            strength.expand_as(flip),
        ]
        state = [
            4 * log_total_now,
            6 * (ahead.signed_now - 0.75),
            2 * scale * drift[0],
            5 * scale * drift[1],
            2 * (ahead.winding_now / sites).sqrt() - 1,
            2 * drift[2] / (drift[2].abs() + 1),
            8 * softness - 1,
        ]
        alone = (other[:1] == torch.arange(sites, device=other.device)[:, None]).float()
        winding = (ahead.site_winding / (ahead.site_winding.abs() + 2))[None]
        return Features(
            ahead,
            torch.cat([torch.stack(bond)] + relations),
            torch.cat([turn, site, site * turn, alone, winding]),
            torch.stack(state, 1),
            (other * count + torch.arange(count, device=other.device)).flatten(),
            log_step,
            flip,
            gained,
            shifted,
            coupled,
            unwound,
            torch.stack(drift),
            softness,
        )

    def _relations(self, other: Tensor, turn: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the couplings among a bond's sites and their neighbours along the loops.

        `other` [2, N, Z] is the next site on either side, and `turn` is +1 where the loop turns
        around in time on the way there. An operator joins the two neighbours, so their coupling
        tells much about the next step. Returns [2, N, Z] for the sites and six of [2, B, Z].
        """
        graph = self.graph
        sites = self.graph.sites
        table = (graph.coupling * -graph.bonds).clamp(-4, 4).flatten()
        first = graph.ends[0, :-1]
        second = graph.ends[1, :-1]
        a = other.index_select(1, first)
        b = other.index_select(1, second)
        turn_a = turn.index_select(1, first)
        turn_b = turn.index_select(1, second)
        in_column = _look_up(
            table, other + sites * torch.arange(sites, device=other.device)[:, None]
        )
        joined = _look_up(table, a.add(b, alpha=sites))
        a_to_j = _look_up(table, a + sites * second[:, None])
        b_to_i = _look_up(table, b + sites * first[:, None])
        to_j = (a == second[:, None]) * 0.5
        to_i = (b == first[:, None]) * 0.5
        linked = [to_j + to_i, (to_j * turn_a).addcmul_(to_i, turn_b)]
        crossed = (a_to_j * turn_a).addcmul_(b_to_i, turn_b)
        return in_column, linked + [joined, joined * turn_a * turn_b, a_to_j + b_to_i, crossed]


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).view_as(index)
