"""The extrapolation of the exact look-ahead, which the network corrects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..features import Features


class Values(NamedTuple):
    """Of the completions after each bond, [B, Z]."""

    log_weight: Tensor  # a
    signed: Tensor  # m exp(a), the weight with its signs
    winding: Tensor  # the same, times the squared windings over N, which gives chi


class StateOutputs(NamedTuple):
    """The network's corrections that all bonds of a state share, each [Z]."""

    log_rate: Tensor  # of forgetting the bond
    far_growth: Tensor  # the log weight of an operator, once the pairing is forgotten
    log_weight: Tensor
    far_survival: Tensor  # the signed weight of an operator, likewise
    signed: Tensor
    winding: Tensor
    winding_slope: Tensor  # against the present windings


class BondOutputs(NamedTuple):
    """Its corrections for each bond, [B, Z]. A slope multiplies the feature that it names."""

    gained_slope: Tensor
    log_weight: Tensor
    shifted_slope: Tensor
    signed: Tensor
    winding: Tensor
    rewound_slope: Tensor
    coupled_slope: Tensor
    unwound_slope: Tensor


def extrapolate(
    seen: Features, left: Tensor, state: StateOutputs, bond: BondOutputs, exact: bool
) -> Values:
    """Carry the look-ahead over `left` operators, with corrections by state [Z] and bond [B, Z].

    With no operator left or one the values are exact, and with `exact` the signed weight of two.
    The number before an output is its scale. Corrections scale with the softness too, so they
    fade on a large lattice.
    """
    ahead, soft, sites = seen.outlook, seen.softness, seen.site.shape[1]
    weight_drift, signed_drift, winding_drift = seen.drift.unbind(0)
    # Rough fits, which only set where training starts.
    forgetting, first_growth, first_survival, signed_drift_share = 3.5, 0.15, 0.82, 0.6
    some, learned, more = left.clamp(max=1), (left - 1).clamp(0, 1), (left - 2).clamp(min=0)
    # Each operator erases a share of what the pairing remembers of the bond.
    # Where the rate has no effect, nothing holds its output, and unbounded it would reach 0 / 0.
    rate = forgetting * soft * (0.3 * state.log_rate).clamp(-6, 6).exp()
    echo = torch.expm1(-rate * (left - some)) / torch.expm1(-rate)
    memory = some + echo * torch.exp(-rate)
    forgotten = -torch.expm1(-(rate * left).square() / 4)
    size = 0.15 * soft * echo

    log_now = ahead.total_now.log()
    level = (log_now + (left + 1) / 2 * weight_drift).lerp(
        first_growth + 0.1 * state.far_growth, forgotten
    )
    base = (left - more) * log_now + learned * weight_drift + more * level + size * state.log_weight
    slope = memory.addcmul(bond.gained_slope, 0.2 * echo)
    log_weight = base.addcmul(seen.gained, slope).addcmul(bond.log_weight, size)

    # The signed weight is learned as such: its errors are what the variance consists of.
    signed_now, kept = ahead.signed_now, 1 - forgotten
    level = (signed_now + (left + 1) * signed_drift_share * signed_drift).lerp(
        first_survival + 0.05 * state.far_survival, forgotten
    )
    envelope = learned * (more * level.clamp(0.05, 1.5).log()).exp()
    one_left, free = some - learned, envelope * more.clamp(max=1) if exact else envelope
    size, pairs = size * free, envelope * (1 + (left * (left - 1) / 2 - 1) * kept.square())
    base = (1 - some) + one_left * signed_now + envelope * (signed_now.square() + signed_drift)
    slope = (one_left + envelope * signed_now * (2 + more * kept)).addcmul(seen.shifted, pairs)
    slope = slope.addcmul(bond.shifted_slope, 0.2 * echo * free)
    signed = (base + size * state.signed).addcmul(seen.shifted, slope).addcmul(bond.signed, size)
    signed = signed.addcmul(seen.coupled, pairs.addcmul(bond.coupled_slope, 0.3 * echo * free))

    size = (one_left + 0.8 * memory * envelope) / sites
    free = size * learned if exact else size
    base = size * winding_drift + free * (
        state.winding + 0.2 * state.winding_slope * ahead.winding_now
    )
    winding = base.addcmul(signed, ahead.winding / sites).addcmul(bond.winding, free)
    winding = winding.addcmul(ahead.winding - ahead.winding_now, bond.rewound_slope * (0.3 * free))
    winding = winding.addcmul(seen.unwound, size.addcmul(bond.unwound_slope, 0.5 * free))
    return Values(log_weight, signed, winding)
