"""The cycles of a permutation, by pointer doubling on ever fewer nodes."""

import torch
from torch import Tensor

FIRST_DOUBLINGS, LATER_DOUBLINGS = 3, 5  # more of them leave fewer nodes, at two gathers each


def chosen(marks: Tensor) -> tuple[Tensor, Tensor]:
    """The places of the ones among int32 `marks`, and their running count.

    On a CPU this is faster than `nonzero`, whose branches cannot be predicted.
    """
    count = marks.cumsum(0, dtype=torch.int32)
    places = torch.arange(len(marks), dtype=torch.int32, device=marks.device)
    found = marks.new_empty(int(count[-1]) + 1 if len(marks) else 1)
    return found.scatter_(0, (count * marks).long(), places)[1:], count


def label_cycles(following: Tensor, doublings: int = FIRST_DOUBLINGS) -> tuple[Tensor, int]:
    """A label for each node that the nodes of its cycle share, and a bound on the labels.

    Each node points to the lowest among the next 2^doublings. No such jump can pass the lowest
    node of a cycle, so the few nodes that are pointed to form the same problem again.
    """
    lowest, hop = following, following.index_select(0, following)
    if doublings > FIRST_DOUBLINGS and hop.equal(following):
        return following, len(following)
    lowest = torch.minimum(lowest, hop)
    for left in reversed(range(doublings - 1)):
        torch.minimum(lowest, lowest.index_select(0, hop), out=lowest)
        hop = hop.index_select(0, hop) if left else hop
    pointed_to = torch.zeros_like(lowest).scatter_(0, lowest.long(), 1)
    nodes, count = chosen(pointed_to)
    smaller = count.sub_(1).index_select(0, lowest)
    labels, bound = label_cycles(smaller.index_select(0, nodes), LATER_DOUBLINGS)
    return labels.index_select(0, smaller), bound
