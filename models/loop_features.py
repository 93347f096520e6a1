"""The loop network's view of a pairing. No input names a bond or a site."""

from typing import NamedTuple

import torch
from torch import Tensor

from ncv_torch.topology.lookahead import Outlook, look_ahead

BOND_INPUTS, SITE_INPUTS, STATE_INPUTS = 14, 4, 6


class Features(NamedTuple):
    """Everything about Z pairings that does not depend on the network's weights."""

    outlook: Outlook
    bond: Tensor  # [BOND_INPUTS, B, Z]
    site: Tensor  # [SITE_INPUTS, N, Z]
    state: Tensor  # [Z, STATE_INPUTS]
    neighbour: Tensor  # [2 N Z]: rows of [N Z] for the next site along the loop, on either side
    log_step: Tensor  # [B, Z], log(|J| 2^change / sum |J|)
    flip: Tensor  # [B, Z], -1 for a twist and +1 otherwise
    log_total: Tensor  # [B, Z], a of the method page when one operator is left after the bond
    mean_sign: Tensor  # [B, Z], m likewise
    drift: Tensor  # [3, Z]: how one more operator moves log_total, mean_sign and the winding


def features(pairing: Tensor, ends: Tensor, share: Tensor, polarity: Tensor) -> Features:
    """For pairings [2N, Z]. Inputs are scaled to keep their size on a larger lattice."""
    sites, count, bonds = pairing.shape[0] // 2, pairing.shape[1], ends.shape[1]
    ahead = look_ahead(pairing, ends, share, polarity)
    log_step = share.log().add(ahead.change, alpha=0.6931471805599453)
    flip = 1 - 2 * ahead.twist
    log_total, mean_sign = ahead.total.log(), ahead.signed / ahead.total
    log_total_now, mean_sign_now = ahead.total_now.log(), ahead.signed_now / ahead.total_now
    gained, turned = log_total - log_total_now, mean_sign - mean_sign_now
    rewound = ahead.winding - ahead.winding_now
    chance = (log_step - log_total_now).exp_()
    signed_chance = chance * flip
    drift = torch.stack(
        [
            (chance * ahead.total).sum(0).log() - log_total_now,
            (signed_chance * turned).sum(0) + (signed_chance * gained).sum(0) * mean_sign_now
            - (chance * gained).sum(0) * mean_sign_now.square(),
            (signed_chance * rewound).sum(0),
        ]
    )

    partner = pairing.float().view(2, sites, count)
    bottom = (partner - (sites - 1)).clamp_(0, 1)
    other = partner.sub(bottom, alpha=sites)
    turns = torch.stack([1 - bottom[0], bottom[1]])  # whether the loop turns around in time
    far_end = ends[1].float()[:, None]
    linked = 1 - (other.index_select(1, ends[0]) - far_end).abs_().sign_()
    capped = linked * turns.index_select(1, ends[0])
    crossed = (linked - capped).sum(0)
    alone = 1 - (other[0] - torch.arange(sites, device=pairing.device)[:, None]).abs_().sign_()
    bond = [
        ahead.split,
        ahead.twist,
        gained * (0.4 * sites),
        turned * (0.5 * sites),
        capped[0],
        capped[1],
        crossed,
        (ahead.short_piece + 1).reciprocal_().mul_(2),
        (ahead.long_piece + 1).reciprocal_().mul_(2),
        (ahead.short_piece + 1).log_().mul_(0.5),
        rewound / (rewound.abs() + 6),
        (polarity + 1).expand_as(flip) * 0.5,
        (share * bonds - 1).clamp(max=4).expand_as(flip),
        ahead.change * (share * bonds - 1).clamp(max=4),
    ]
    state = [
        4 * log_total_now,
        4 * (mean_sign_now - 0.8),
        2 * sites * drift[0],
        2 * sites * drift[1],
        (ahead.winding_now / sites).sqrt(),
        0.5 * drift[2],
    ]
    site = [turns[0], turns[1], alone, ahead.site_winding / (ahead.site_winding.abs() + 2)]
    neighbour = other.long().mul_(count).add_(torch.arange(count, device=pairing.device))
    return Features(
        ahead,
        torch.stack(bond),
        torch.stack(site),
        torch.stack(state, 1),
        neighbour.flatten(),
        log_step,
        flip,
        log_total,
        mean_sign,
        drift,
    )
