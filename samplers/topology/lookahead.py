"""What the channels of all bonds would be after each candidate bond, in closed form.

Lay the sites out along their loops, loop after loop. A candidate within one loop marks an arc,
which a split cuts out and a twist reverses. Only bonds with one end on the arc change channel,
and their weight is a rectangle sum of one N x N table. A merge changes the bonds between two
loops, whose weight sits in the other triangle of the same table. The cost is O(N^2 + B).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .loops import Loops, loop_sums


class Outlook(NamedTuple):
    """Weights are sums of |J| / sum |J|. Shapes are [B, Z], but [Z] for the fields named `_now`."""

    split: Tensor  # 1.0 where the candidate raises the loop count
    twist: Tensor  # 1.0 where it keeps the count and flips the sign
    change: Tensor  # the change in loop count
    moved: Tensor  # of the bonds that change channel: splits less twists, or would-be ones
    moved_pairs: Tensor  # the same for all pairs of sites, as if each had a bond of J = -1
    total_now: Tensor  # sum of |J| 2^change over the bonds
    total: Tensor  # the same, after the candidate
    signed_now: Tensor  # as `total_now`, with the twists counted negative
    signed: Tensor
    winding_now: Tensor  # the sum of squared winding numbers
    winding: Tensor
    short_piece: Tensor  # sites on the two arcs that the candidate parts, or the loops it joins
    long_piece: Tensor
    site_winding: Tensor  # [N, Z], the winding of each site's loop, seen along that site


def _accumulate(table: Tensor) -> None:
    """On and above the diagonal, turn table[x, y] into the sum over rows <= x and columns >= y."""
    size = table.shape[0]
    for row in range(1, size):
        table[row, row:].add_(table[row - 1, row:])
    for column in range(size - 2, -1, -1):
        table[: column + 1, column].add_(table[: column + 1, column + 1])


def look_ahead(loops: Loops, ends: Tensor, share: Tensor, polarity: Tensor) -> Outlook:
    """Look ahead from Z pairings, for bonds with `ends` [2, B],
    |J| / sum |J| and -sign J [B, 1].
    """
    sites, count = loops.label.shape
    direction = loops.direction
    sizes = loop_sums(loops, torch.ones_like(direction))
    windings = loop_sums(loops, direction)
    size = sizes.gather(0, loops.label)
    winding = windings.gather(0, loops.label)
    start = sizes.cumsum(0).gather(0, loops.label) - size
    place = start + loops.steps
    cut = place + (0.5 - 0.5 * direction)  # an operator cuts a loop on the site's earlier side
    running = direction.new_zeros(sites + 1, count).scatter_(0, place.long() + 1, direction)
    wound = running.cumsum(0).gather(0, cut.long())

    by_site = torch.stack([start, place, cut, direction, size, winding, wound])
    start_i, place_i, cut_i, way_i, size_i, winding_i, wound_i = by_site.index_select(
        1, ends[0]
    ).unbind(0)
    start_j, place_j, cut_j, way_j, size_j, winding_j, wound_j = by_site.index_select(
        1, ends[1]
    ).unbind(0)
    merge = (start_i - start_j).abs_().sign_()
    same = 1 - merge
    favour = way_i * way_j * polarity  # on one loop: +1 for a split, -1 for a twist
    split = same * favour.relu()
    twist = same - split

    # Positions are whole numbers far below 2^24, so float32 holds them exactly.
    side = sites + 1
    between = torch.minimum(start_i, start_j).add_(torch.maximum(start_i, start_j), alpha=side)
    chord = torch.maximum(place_i, place_j).add_(torch.minimum(place_i, place_j) + 1, alpha=side)
    arc = torch.maximum(cut_i, cut_j).add_(torch.minimum(cut_i, cut_j), alpha=side)
    # One complex number carries both sums: of |J|, and of |J| * favour.
    weights = torch.complex(share.expand_as(favour), share * favour)
    table = weights.new_zeros(side * side, count)
    table.scatter_add_(0, chord.lerp_(between, merge).long(), weights)
    _accumulate(torch.view_as_real(table).view(side, side, 2 * count))
    inner = table.gather(0, arc.lerp_(between, merge).long())
    over_cut = table.gather(0, cut.long() * (side + 1))
    crossing = over_cut.index_select(0, ends[0]).add_(over_cut.index_select(0, ends[1]))
    crossing = torch.view_as_real(crossing.sub_(inner, alpha=2))
    joining = torch.view_as_real(inner)

    joins = merge * favour
    undoes = same + twist  # a split removes a term, a twist negates it
    looped_now = (share * same).sum(0)
    favoured_now = (share * same * favour).sum(0)
    looped = (merge * joining[..., 0]).addcmul_(split, crossing[..., 0], value=-1)
    favoured = (joins * joining[..., 1]).addcmul_(undoes, crossing[..., 1], value=-1)
    total_now = 0.5 + looped_now + 0.5 * favoured_now
    signed_now = 0.5 + 1.5 * favoured_now

    span = cut_j - cut_i
    arc_winding = (wound_j - wound_i) * span.sign()
    moved_pairs = (arc_winding * (winding_i - arc_winding)).lerp_(winding_i * winding_j, merge)
    winding_now = windings.square().sum(0)
    piece = span.abs_().lerp_(size_i, merge)
    rest = size_j.addcmul(same, piece, value=-1)
    return Outlook(
        split,
        twist,
        split - merge,
        crossing[..., 1].lerp(joining[..., 1], merge),
        moved_pairs,
        total_now,
        looped.add_(favoured, alpha=0.5).add_(total_now),
        signed_now,
        signed_now.add(favoured, alpha=1.5),
        winding_now,
        winding_now.addcmul(joins - undoes, moved_pairs, value=2),
        torch.minimum(piece, rest),
        torch.maximum(piece, rest),
        winding * direction,
    )
