"""The exact signed weight of two more operators after each candidate bond, in closed form.

That weight is S^2 + (3/2) I, where S is the signed weight of one operator and I is what two
operators do to each other. Drawn as chords on the loops, two bonds interact if they cross, or if
they join the same two loops. Whether chords cross is a polynomial in the signs of differences of
position, so the change of I by every candidate is a few products of N x N matrices: O(N^3).
The names in the comments are M for the same loop, G for the order along it, C for the order
against a cut, and T for the couplings with their directions.
"""

import torch
from torch import Tensor

from .lookahead import Outlook
from .loops import Loops


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices [N, N, Z] by [N, N, Z]. On a CPU, `bmm` is slow for tiny matrices."""
    if len(left) > 18 or not left.is_cpu:
        batched = left.permute(2, 0, 1).contiguous() @ right.permute(2, 0, 1).contiguous()
        return batched.permute(1, 2, 0).contiguous()
    columns = left[:, :, None].unbind(1)
    rows = right.unbind(0)
    product = columns[0] * rows[0]
    for k in range(1, len(rows)):
        product.addcmul_(columns[k], rows[k])
    return product


def _by_chords(coupling: Tensor, way: Tensor, right: Tensor) -> Tensor:
    """Multiply `right` [N, N, Z] by T, the coupling between directions. One product serves all."""
    return (
        (coupling @ (right * way[:, None]).reshape(len(right), -1))
        .view(right.shape)
        .mul_(way[:, None])
    )


def _at(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return table.flatten(0, 1).index_select(0, rows * len(table) + columns)


def interaction_change(
    loops: Loops, ends: Tensor, coupling: Tensor, moved: Tensor, ahead: Outlook
) -> Tensor:
    """Return the change [B, Z] of I, for `coupling` = -J / sum |J| as [N, N].

    `moved` is that of the `Outlook`, for the same coupling. Matrices are [N, N, Z].
    """
    i = ends[0]
    j = ends[1]
    label = loops.label.float()
    steps = loops.steps.float()
    way = loops.direction
    apart = (label[:, None] - label).abs_().sign_()
    same = 1 - apart  # M
    later = (steps[:, None] - steps).sign_().mul_(same)  # G
    cuts = steps - way / 2
    before = (cuts - steps[:, None]).sign_().mul_(same)  # C^T: +1 where the row is before the cut
    cut = before.transpose(0, 1)
    chords = (way[:, None] * way).mul_(coupling[:, :, None])  # T
    directed = chords * later  # A
    spanned = _product(directed, later)
    to_cut = _by_chords(coupling, way, before)
    to_loop = _by_chords(coupling, way, same)
    cut_cut = _product(cut, to_cut)
    cut_loop = _product(cut, to_loop)
    # Chords from x and y that end on one other loop, and a bond that is applied twice.
    shared = _by_chords(coupling, way, (to_loop * apart).transpose(0, 1).contiguous())
    shared.addcmul_(chords, coupling[:, :, None], value=-1)

    # Within a loop: the sum of a table over x on the candidate's arc and y off it.
    table = _product(spanned, directed).mul_(later).neg_().sub_(shared)
    table = _product(cut, table.addcmul_(spanned, spanned.transpose(0, 1)))
    linear = (table * same).sum(1)
    square = _product(table, before)
    forward = (cuts.index_select(0, j) - cuts.index_select(0, i)).sign_()
    lost = (linear.index_select(0, j) - linear.index_select(0, i)).mul_(forward) / 2
    lost -= (_at(square, i, i) + _at(square, j, j) - 2 * _at(square, i, j)) / 4

    # Between two loops: the chords that join them cross each other, and those within each loop.
    turned = to_cut * way[:, None]
    twice = (cut_cut + turned).add_(turned.transpose(0, 1)).add_(coupling[:, :, None])  # -G T G
    once = cut_loop.transpose(0, 1).addcmul(to_loop.transpose(0, 1), way)  # -M T G
    passed = _product(cut, spanned).mul_(cut).transpose(0, 1).contiguous()
    inner = _product(same, shared.addcmul_(chords, twice, value=-1)).mul_(0.25)
    inner.sub_(_product(cut, once * chords)).add_(_by_chords(coupling, way, passed).transpose(0, 1))
    inner = _product(inner, same)
    in_loop = (to_loop * same).sum(0)  # twice the chords within each site's loop
    merged = _at(inner, i, j) + _at(inner, j, i) + _at(cut_loop, i, j) * _at(cut_loop, j, i)
    merged -= moved * (
        _at(cut_cut, i, j) + (in_loop.index_select(0, i) + in_loop.index_select(0, j)) / 4
    )
    merged = 2 * _at(chords, i, j).sign_() * merged - 1.5 * moved.square()

    within = (lost + 0.5 * moved.square()).lerp(2 * (lost - moved.square()), ahead.twist)
    return merged.lerp(within, ahead.split + ahead.twist)


def winding_change(
    loops: Loops, ends: Tensor, coupling: Tensor, ahead: Outlook, interaction: Tensor
) -> Tensor:
    """Return the change [B, Z] of what one operator adds to the squared windings, weighted with its
    sign.

    The squared windings measure S_total^2, which couples all pairs alike. So this is the slope of
    `interaction`, the change of I, toward such a coupling.
    """
    nudge = 1e-3 / ends.shape[1]
    nudged = coupling + nudge * (1 - torch.eye(len(coupling), device=coupling.device))
    moved = ahead.moved.add(ahead.moved_pairs, alpha=nudge)
    return (interaction_change(loops, ends, nudged, moved, ahead) - interaction) / nudge
