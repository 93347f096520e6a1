"""What finds a proposal's channel during a sweep.

At slot p, a chain holds the pairing of the operators before p and the pairing of those after p.
A finder answers with the weight ratio 2^change of inserting the bond there, which serves
insertion and removal alike. Here an empty slot holds B, one past the last bond.
"""

from typing import Protocol

from torch import Tensor


class ChannelFinder(Protocol):
    bias: Tensor | None  # [C], what a field multiplies the last `ratio` by

    def begin(self, slots: Tensor) -> None:
        """Build the suffix pairings of slots [M, C], from the end."""

    def ratio(self, bond: Tensor) -> Tensor:
        """Move on to the next slot, and give 2^change [C] for inserting `bond` [C] in it."""

    def advance(self, bond: Tensor, kept: Tensor) -> None:
        """Add the slot's final content `bond` [C] to the prefix. `kept` is 0 where it is empty."""

    def pairing(self) -> Tensor:
        """The pairing [2N, C] of the prefix, which after a sweep is the whole string."""
