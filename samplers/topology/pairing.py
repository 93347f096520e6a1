"""Pairings: all that the rest of a string needs to know about its prefix.

A pairing [2N, Z] gives the partner of each of 2N points: the N tops, then the N bottoms.
"""

import torch
from torch import Tensor


def identity(sites: int, count: int, device: torch.device) -> Tensor:
    """Return the pairing of the empty string, which joins each top with its bottom."""
    return torch.arange(2 * sites, device=device).roll(sites)[:, None].repeat(1, count)


def rewire(points: Tensor, swap: Tensor | None) -> Tensor:
    """Return the new partners of points (i, j, a, b) [4, Z], where a and b were the partners of i
    and j.

    A singlet projector joins i to j and a to b. A swap joins i to b and j to a, unless i and j
    are each other's partners already. A swap of a point with itself changes nothing.
    """
    i, j, a, b = points.unbind(0)
    if swap is None:
        return torch.stack([j, i, b, a])
    swap = (a - j).abs_().sign_().mul_(swap)
    to_b = (b - j).mul_(swap)
    to_a = (a - i).mul_(swap)
    return torch.stack([j + to_b, i + to_a, b - to_b, a - to_a])


def append(pairing: Tensor, ends: Tensor, swap: Tensor) -> Tensor:
    """Put one more operator on the tops `ends` [2, Z], in place."""
    points = torch.cat([ends, pairing.gather(0, ends)])
    return pairing.scatter_(0, points, rewire(points, swap))


def all_pairings(points: list[int]) -> list[dict[int, int]]:
    """Return every way to pair these points, as each one's partner."""
    if not points:
        return [{}]
    first, *others = points
    return [
        rest | {first: partner, partner: first}
        for partner in others
        for rest in all_pairings([x for x in others if x != partner])
    ]


def left_pad(strings: Tensor, length: int) -> Tensor:
    """Turn strings [S, L] that are padded on the right into [S, max(L, length)] padded
    on the left.
    """
    length = max(length, strings.shape[1])
    padded = torch.nn.functional.pad(strings, [0, length - strings.shape[1]], value=-1.0)
    order = (strings >= 0).sum(1, keepdim=True)
    return padded.gather(1, (torch.arange(length, device=strings.device) + order) % length)


def rotate(strings: Tensor, fraction: Tensor) -> Tensor:
    """Shift each string [S, L] cyclically by a fraction [S] of its own length."""
    order = (strings >= 0).sum(1, keepdim=True)
    shift = (fraction[:, None] * order).long()
    place = torch.arange(strings.shape[1], device=strings.device)
    return strings.gather(
        1, torch.where(place < order, (place + shift) % order.clamp(min=1), place)
    )


def with_spare(strings: Tensor) -> Tensor:
    """Append an empty string to strings [S, L], so that even a batch of none has a shape."""
    return torch.cat([strings, strings.new_full((1, strings.shape[1]), -1)])
