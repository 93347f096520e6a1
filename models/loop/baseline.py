"""The extrapolation of the exact look-ahead, which the network corrects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..features import Features


class Completions(NamedTuple):
    """The weights of the completions after each bond, [B, Z]."""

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
    """The network's corrections for each bond, [B, Z].

    A slope multiplies the feature that it names.
    """

    gained_slope: Tensor
    log_weight: Tensor
    shifted_slope: Tensor
    signed: Tensor
    winding: Tensor
    rewound_slope: Tensor
    coupled_slope: Tensor
    unwound_slope: Tensor


class Horizon(NamedTuple):
    """How many operators are left after the bond, and what they remember of it. Each is [Z]."""

    left: Tensor
    any_left: Tensor  # 1 if there is one at least, and else 0
    two_left: Tensor  # likewise. From here on the network has a say
    beyond_two: Tensor  # how many more than two
    echo: Tensor  # the bond's effect on those after the first, in units of that on the second
    memory: Tensor  # its effect on them all, in units of that on the first
    forgotten: Tensor  # how far, from 0 to 1, their mean weight is that of any other pairing
    reach: Tensor  # the scale of a correction, which fades on a large lattice


class Envelope(NamedTuple):
    """The size of the signed weight, each [Z]."""

    one_left: Tensor  # 1 if exactly one operator is left, where the look-ahead is exact
    later: Tensor  # the decay with two or more


def extrapolate(
    seen: Features, left: Tensor, state: StateOutputs, bond: BondOutputs, exact: bool
) -> Completions:
    """Carry the look-ahead over `left` operators, with corrections by state [Z] and bond [B, Z].

    With no operator left or one the values are exact, and with `exact` the signed weight of two.
    The number before an output is its scale: a larger one learns faster, and is noisier.
    """
    horizon = _horizon(left, seen.softness, state.log_rate)
    envelope = _envelope(seen, horizon, state)
    signed = _signed_weight(seen, horizon, envelope, state, bond, exact)
    winding = _winding(seen, horizon, envelope, signed, state, bond, exact)
    return Completions(_log_weight(seen, horizon, state, bond), signed, winding)


def _horizon(left: Tensor, softness: Tensor, log_rate: Tensor) -> Horizon:
    """Return how far a bond is felt.

    Each operator erases a share of what the pairing remembers of it.
    """
    first_rate = 3.5
    any_left = left.clamp(max=1)  # a rough fit, which only sets where training starts
    # Where the rate has no effect, nothing holds its output, and unbounded it would reach 0 / 0.
    rate = first_rate * softness * (0.3 * log_rate).clamp(-6, 6).exp()
    echo = torch.expm1(-rate * (left - any_left)) / torch.expm1(-rate)
    memory = any_left + echo * torch.exp(-rate)
    forgotten = -torch.expm1(-(rate * left).square() / 4)
    two_left = (left - 1).clamp(0, 1)
    beyond_two = (left - 2).clamp(min=0)
    reach = 0.15 * softness * echo
    return Horizon(left, any_left, two_left, beyond_two, echo, memory, forgotten, reach)


def _log_weight(seen: Features, ahead: Horizon, state: StateOutputs, bond: BondOutputs) -> Tensor:
    """Return a.

    Two operators weigh what the look-ahead says, and later ones tend to a far growth.
    """
    first_growth = 0.15
    drift = seen.drift[0]
    log_now = seen.outlook.total_now.log()
    near = log_now + (ahead.left + 1) / 2 * drift
    far = first_growth + 0.1 * state.far_growth
    first_two = (ahead.left - ahead.beyond_two) * log_now + ahead.two_left * drift
    later = ahead.beyond_two * near.lerp(far, ahead.forgotten)
    shared = first_two + later + ahead.reach * state.log_weight
    slope = ahead.memory.addcmul(bond.gained_slope, 0.2 * ahead.echo)
    return shared.addcmul(seen.gained, slope).addcmul(bond.log_weight, ahead.reach)


def _envelope(seen: Features, ahead: Horizon, state: StateOutputs) -> Envelope:
    """Return the envelope, in which each operator past the second keeps a share of the
    signed weight.
    """
    first_survival = 0.82
    drift_share = 0.6
    near = seen.outlook.signed_now + (ahead.left + 1) * drift_share * seen.drift[1]
    survival = near.lerp(first_survival + 0.05 * state.far_survival, ahead.forgotten)
    later = ahead.two_left * (ahead.beyond_two * survival.clamp(0.05, 1.5).log()).exp()
    return Envelope(ahead.any_left - ahead.two_left, later)


def _signed_weight(
    seen: Features,
    ahead: Horizon,
    envelope: Envelope,
    state: StateOutputs,
    bond: BondOutputs,
    exact: bool,
) -> Tensor:
    """Return m exp(a). It is learned as such, since the variance consists of its errors."""
    now = seen.outlook.signed_now
    kept = 1 - ahead.forgotten
    later = envelope.later
    learned = later * ahead.beyond_two.clamp(max=1) if exact else later
    reach = ahead.reach * learned
    pairs = later * (1 + (ahead.left * (ahead.left - 1) / 2 - 1) * kept.square())  # of operators

    shared = (1 - ahead.any_left) + envelope.one_left * now + later * (now.square() + seen.drift[1])
    slope = envelope.one_left + later * now * (2 + ahead.beyond_two * kept)
    slope = slope.addcmul(seen.shifted, pairs).addcmul(
        bond.shifted_slope, 0.2 * ahead.echo * learned
    )
    signed = (
        (shared + reach * state.signed).addcmul(seen.shifted, slope).addcmul(bond.signed, reach)
    )
    return signed.addcmul(
        seen.coupled, pairs.addcmul(bond.coupled_slope, 0.3 * ahead.echo * learned)
    )


def _winding(
    seen: Features,
    ahead: Horizon,
    envelope: Envelope,
    signed: Tensor,
    state: StateOutputs,
    bond: BondOutputs,
    exact: bool,
) -> Tensor:
    """Return the signed weight times the windings after the bond,
    plus what later operators change.
    """
    after = seen.outlook.winding
    now = seen.outlook.winding_now
    sites = seen.site.shape[1]
    size = (envelope.one_left + 0.8 * ahead.memory * envelope.later) / sites
    learned = size * ahead.two_left if exact else size
    shared = size * seen.drift[2] + learned * (state.winding + 0.2 * state.winding_slope * now)
    winding = shared.addcmul(signed, after / sites).addcmul(bond.winding, learned)
    winding = winding.addcmul(after - now, bond.rewound_slope * (0.3 * learned))
    return winding.addcmul(seen.unwound, size.addcmul(bond.unwound_slope, 0.5 * learned))
