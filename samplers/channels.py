"""What finds a proposal's channel during a sweep.

A finder answers with the weight ratio 2^change of inserting the bond there, which serves
insertion and removal alike. Here an empty slot holds B, one past the last bond.
"""

from typing import Protocol

from torch import Tensor

BLOCK = 1 << 17  # numbers of a pass over many slots, so that a CPU's cache holds it


class ChannelFinder(Protocol):
    bias: Tensor | None  # [C], what a field multiplies the last `ratio` by

    def begin(self, slots: Tensor, bonds: Tensor) -> None:
        """Look ahead at the slots [M, C], and at the `bonds` that they hold or will propose."""

    def ratio(self, bond: Tensor) -> Tensor:
        """Move on to the next slot, and give 2^change [C] for inserting `bond` [C] in it."""

    def advance(self, slot: Tensor, toggled: Tensor) -> None:
        """That slot now holds `slot` [C]. `toggled` is 1 where this is a change, and else 0."""


def blocks_of(slots: Tensor) -> list[slice]:
    """Yield the rows of [M, C], a few at a time on a CPU."""
    size = max(1, BLOCK // slots.shape[1] if slots.is_cpu else len(slots))
    return [slice(start, start + size) for start in range(0, len(slots), size)]
