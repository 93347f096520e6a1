"""The cycles of a permutation, by pointer doubling."""

import torch
from torch import Tensor

FIRST_DOUBLINGS = 4  # more of them leave fewer nodes, at two gathers each


def chosen(marks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places of the ones among int32 `marks`, and their running count.

    On a CPU this is faster than `nonzero`, whose branches cannot be predicted.
    """
    count = marks.cumsum(0, dtype=torch.int32)
    places = torch.arange(len(marks), dtype=torch.int32, device=marks.device)
    found = marks.new_empty(int(count[-1]) + 1 if len(marks) else 1)
    return found.scatter_(0, (count * marks).long(), places)[1:], count


def _doubled(lowest: Tensor, hop: Tensor, times: int) -> tuple[Tensor, Tensor]:
    """Double each node's hop so many `times`. Return the lowest node on the way, and its end."""
    for _ in range(times):
        lowest = lowest.minimum(lowest.index_select(0, hop))
        hop = hop.index_select(0, hop)
    return lowest, hop


def label_cycles(following: Tensor) -> tuple[Tensor, int]:
    """Return a label for each node, which all nodes of its cycle share, and a bound on the labels.

    First each node points to the lowest among the next few. No such jump can pass the lowest node
    of a cycle, so the nodes that are pointed to form the same problem, at a third of the size.
    """
    jump, _ = _doubled(following, following, FIRST_DOUBLINGS)
    nodes, count = chosen(torch.zeros_like(jump).scatter_(0, jump.long(), 1))
    jump = count.sub_(1).index_select(0, jump)
    lowest = hop = jump.index_select(0, nodes)
    while True:
        before, hop = _doubled(lowest, hop, 1)
        lowest, hop = _doubled(before, hop, 1)
        if lowest.equal(before):
            return lowest.index_select(0, jump), len(nodes)


def label_clusters(count: int, one: Tensor, other: Tensor) -> Tensor:
    """Label each of `count` nodes by the lowest node of its connected component."""
    label = torch.arange(count, device=one.device)
    while len(one):
        label.scatter_reduce_(0, one.maximum(other), one.minimum(other), "amin")
        while not (further := label.index_select(0, label)).equal(label):
            label = further
        one = label.index_select(0, one)
        other = label.index_select(0, other)
        apart = (one != other).nonzero().view(-1)
        one = one.index_select(0, apart)
        other = other.index_select(0, apart)
    return label
