"""An infinite purified state of two repeating tensors, for a batch of fields."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Of the largest weight. Weights come from a Gram matrix, which cannot resolve smaller ones.
LEAST_WEIGHT = 1e-14
# The range finder takes these many rows beside the bond dimension.
SPARE_SHARE = 0.15
SPARE_ROWS = 6
# A cut through a multiplet would break a symmetry, and a weak field would then give a wrong chi. So
# the cut lies where the weight falls below this share of the one before, and not too far from D.
GAP = 0.9
EARLIEST_CUT = 0.7


class Split(NamedTuple):
    """A pair of tensors as `columns` @ `rows`, by its largest squared Schmidt values."""

    weights: Tensor  # [n, k], falling
    columns: Tensor
    rows: Tensor  # orthonormal


class State:
    """`tensors` [n, l, p a, r] are nearly right-canonical, with the Schmidt values on their left.

    `log_norm` [n] has all that was divided out of one period of the state.
    """

    def __init__(self, dimensions: list[int], most: int, like: Tensor) -> None:
        """Start at beta = 0, with the batch, the dtype and the device that `like` has."""
        count = len(like)
        self.most = most
        self.tensors = [
            torch.eye(d).to(like).view(1, 1, d * d, 1).repeat(count, 1, 1, 1) / math.sqrt(d)
            for d in dimensions
        ]
        self.dimensions = dimensions
        self.schmidt = [like.real.new_ones(count, 1) for _ in dimensions]
        self.log_norm = like.real.new_full([count], math.log(math.prod(dimensions)) / 2)
        # The number of states that each cut keeps, or zero if it would come too early.
        cuts = torch.arange(1, most + 1, device=like.device)
        self.cuts = cuts * (cuts >= EARLIEST_CUT * most)
        # A fixed draw serves every step, so no result depends on a seed.
        rows = max(dimensions) ** 2 * most
        generator = torch.Generator().manual_seed(0)
        self.probes = torch.randn(self.rank, rows, generator=generator, dtype=torch.float64).to(
            like
        )

    @property
    def rank(self) -> int:
        return self.most + int(SPARE_SHARE * self.most) + SPARE_ROWS

    def pair(self, first: int, operator: Tensor | None = None) -> Tensor:
        """Return two neighbours as one [n, l p a, q b r], under an `operator` [n, p q, p q]."""
        left = self.tensors[first]
        right = self.tensors[1 - first]
        theta = left.flatten(1, 2) @ right.flatten(2)
        if operator is None:
            return theta
        count, outer = left.shape[:2]
        p = self.dimensions[first]
        q = self.dimensions[1 - first]
        legs = theta.view(count, outer, p, p, q, -1)  # [n, l, p, a, q, b r]
        moved = operator @ legs.permute(0, 2, 4, 1, 3, 5).reshape(count, p * q, -1)
        return moved.view(count, p, q, outer, p, -1).permute(0, 3, 1, 4, 2, 5).reshape(theta.shape)

    def _split(self, theta: Tensor, schmidt: Tensor, guess: Tensor) -> Split:
        """Find the largest singular values of `theta`, whose rows weigh `schmidt` [n, rows, 1].

        One step of the power method finds the span of their right vectors. It starts from the rows
        that the tensor had before the gate, and from a few random ones.
        """
        count, height, width = theta.shape
        if min(height, width) <= self.rank:
            _, values, rows = torch.linalg.svd(schmidt * theta, full_matrices=False)
            return Split(values**2, theta @ rows.mH, rows)
        start = self.probes[:, :width].repeat(count, 1, 1)
        # A row that was cut is empty, so each keeps a little of its random one.
        start[:, : guess.shape[1]].mul_(1e-3 / math.sqrt(width)).add_(guess)
        image = (start @ theta.mH).mul_(schmidt.mT.square())
        basis = torch.linalg.qr((image @ theta).mH).Q
        projected = theta @ basis
        small = schmidt * projected
        weights, vectors = torch.linalg.eigh(small.mH @ small)
        vectors = vectors.flip(2)[..., : self.most]
        return Split(weights.flip(1), projected @ vectors, vectors.mH @ basis.mH)

    def _kept(self, weights: Tensor) -> Tensor:
        """Return how many states [n, 1] each field keeps."""
        is_resolved = weights > LEAST_WEIGHT * weights[:, :1]
        weights = torch.nn.functional.pad(
            weights * is_resolved, [0, self.most + 1 - weights.shape[1]]
        )
        at_gap = (self.cuts * (weights[:, 1:] < GAP * weights[:, :-1])).amax(1, keepdim=True)
        needed = is_resolved.sum(1, keepdim=True).clamp_(max=self.most)
        return at_gap.where(at_gap > 0, needed)

    def apply(self, first: int, gate: Tensor) -> None:
        """Apply a gate to each pair that begins with the tensor `first`, and truncate their bond.

        The new left tensor is the pair times the new right one's adjoint, as Hastings proposed,
        so nothing is divided by a Schmidt value.
        """
        left = self.tensors[first]
        right = self.tensors[1 - first]
        schmidt = self.schmidt[first].repeat_interleave(left.shape[2], 1)[..., None]
        weights, columns, rows = self._split(self.pair(first, gate), schmidt, right.flatten(2))
        kept = self._kept(weights)
        size = int(kept.max())
        is_kept = torch.arange(size, device=kept.device) < kept
        values = (weights[:, :size] * is_kept).sqrt_()
        norm = torch.linalg.vector_norm(values, dim=1, keepdim=True)
        columns = columns[..., :size] * (is_kept / norm)[:, None]
        rows = rows[:, :size] * is_kept[..., None]
        self.tensors[first] = columns.reshape(*left.shape[:3], size)
        self.tensors[1 - first] = rows.reshape(len(rows), size, *right.shape[2:])
        self.schmidt[1 - first] = values / norm
        self.log_norm += norm.log()[:, 0]
