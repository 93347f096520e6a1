"""The paper's P_ins and P_rem, with sum |J| in place of N_b (docs/method.md, "The sampler").

With a uniform u, the rate r = beta sum |J| / 2, the weight ratio w and f free slots,

    an insertion is accepted if   r w - u f > 0,
    and a removal if              1 - u r w + f > 0.

Both are linear in w and f, so one formula serves a row of slots, with no branch. Floats stand in
for truth values, which on a CPU is several times faster.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Rule(NamedTuple):
    """All of a move that is known before the sweep gets to its slot."""

    removes: Tensor  # 1 in a full slot, and 0 in an empty one
    weight_factor: Tensor
    free_factor: Tensor
    added: Tensor  # operators, if it is accepted: 1 or -1
    change: Tensor  # of the slot's content, likewise

    def margin(self, weight: Tensor, free: Tensor) -> Tensor:
        """Return a number that is above zero if the move is accepted."""
        return torch.addcmul(self.removes, self.weight_factor, weight).addcmul_(
            self.free_factor, free
        )


def rule_for(slots: Tensor, bonds: Tensor, uniform: Tensor, rate: Tensor, empty: int) -> Rule:
    """Return the rule for slots [V, C], each with the bond that it holds or else proposes."""
    removes = slots.float()
    one = uniform.new_ones(())
    less = -uniform
    torch.lt(removes, empty, out=removes)
    return Rule(
        removes,
        weight_factor=one.lerp(less, removes).mul_(rate),
        free_factor=less.lerp_(one, removes),
        added=one.add(removes, alpha=-2),
        change=bonds.add(slots, alpha=-2).add_(empty),
    )
