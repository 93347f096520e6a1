"""What the steps of one sweep have passed through."""

import torch
from torch import Tensor

from .channels import blocks_of

WATCHED_CHAINS = 256  # acceptance is counted on these


class SweepRecord:
    """A record of the first `chains` columns of `slots` [M, C].

    It works in place, as a CUDA graph needs.
    """

    def __init__(self, slots: Tensor, chains: int) -> None:
        self.cutoff = len(slots)
        self.chains = chains
        self.watched = torch.zeros(2, self.cutoff, min(WATCHED_CHAINS, chains), device=slots.device)
        self.fewest = self.watched.new_ones(())  # free slots, in any column
        # The sums of s, s f and s f^2 for f free slots, by the step's place in its block.
        exact = torch.float32 if self.cutoff**3 < 1 << 24 else torch.float64
        self.sums = slots.new_zeros(3, len(slots[blocks_of(slots)[0]]), chains, dtype=exact)

    def clear(self) -> None:
        self.sums.zero_()
        self.fewest.fill_(self.cutoff)

    def watch(self, block: slice, moves: Tensor) -> None:
        """`moves` [2, V, C] has each slot's ratio, and 1 if its move was accepted."""
        self.watched[:, block] = moves[..., : self.watched.shape[2]]

    def add(self, signs: Tensor, free: Tensor) -> None:
        """Add the state after each step of a block, as tensors [V, C]. This uses up `signs`."""
        self.fewest.clamp_(max=free.amin())
        first, second, third = self.sums[:, : len(free)].unbind(0)
        signs, free = (x[:, : self.chains].to(first.dtype) for x in (signs, free))
        first += signs
        second += signs.mul_(free)
        third.addcmul_(signs, free)

    def means(self) -> Tensor:
        """Return the means [C, 3] of s, n s and n^2 s.

        Each step keeps the distribution, so each is a sample.
        """
        cutoff = self.cutoff
        sign, free, square = self.sums.sum(1).double()  # whole numbers, so nothing is rounded
        order = cutoff * sign - free
        return torch.stack([sign, order, cutoff * (order - free) + square], 1) / cutoff

    def channel_counts(self) -> Tensor:
        """Count the proposed and accepted moves [2, 3], by the channel of the insertion."""
        ratios, accepted = self.watched
        kinds = torch.stack(
            [torch.eq(ratios, x, out=torch.empty_like(ratios)) for x in (0.5, 1, 2)]
        )
        return torch.stack([kinds.sum((1, 2)), kinds.mul_(accepted).sum((1, 2))]).long()
