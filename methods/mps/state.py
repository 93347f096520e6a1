"""An infinite purified state of two repeating tensors, for a batch of fields."""

import math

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

    def _leading_rows(self, matrix: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Return the largest squared singular values [n, k] of a matrix, and their right vectors.

        One step of the power method finds their span. It starts from the rows that the tensor had
        before the gate, and from a few random ones.
        """
        count, height, width = matrix.shape
        if min(height, width) <= self.rank:
            _, values, rows = torch.linalg.svd(matrix, full_matrices=False)
            return values**2, rows
        start = self.probes[:, :width].repeat(count, 1, 1)
        start[:, : guess.shape[1]] *= 1e-3 / math.sqrt(width)  # A row that was cut is empty.
        start[:, : guess.shape[1]] += guess
        basis = torch.linalg.qr(((start @ matrix.mH) @ matrix).mH).Q
        small = matrix @ basis
        weights, vectors = torch.linalg.eigh(small.mH @ small)
        return weights.flip(1), (basis @ vectors.flip(2)).mH

    def _kept(self, weights: Tensor) -> Tensor:
        """Return how many states [n, 1] each field keeps."""
        weights = weights * (weights > LEAST_WEIGHT * weights[:, :1])
        weights = torch.nn.functional.pad(weights, [0, self.most + 1 - weights.shape[1]])
        number = torch.arange(1, self.most + 1, device=weights.device)
        at_gap = (number * (weights[:, 1:] < GAP * weights[:, :-1])).amax(1, keepdim=True)
        needed = (weights > 0).sum(1, keepdim=True)
        return at_gap.where(at_gap >= EARLIEST_CUT * self.most, needed.clamp(max=self.most))

    def apply(self, first: int, gate: Tensor) -> None:
        """Apply a gate to each pair that begins with the tensor `first`, and truncate their bond.

        The new left tensor is the pair times the new right one's adjoint, as Hastings proposed,
        so nothing is divided by a Schmidt value.
        """
        left = self.tensors[first]
        right = self.tensors[1 - first]
        theta = self.pair(first, gate)
        weighted = self.schmidt[first].repeat_interleave(left.shape[2], 1)[..., None] * theta
        weights, rows = self._leading_rows(weighted, right.flatten(2))
        kept = self._kept(weights)
        size = int(kept.max())
        is_kept = torch.arange(size, device=kept.device) < kept
        weights = weights[:, :size] * is_kept
        rows = rows[:, :size] * is_kept[..., None]
        norm = weights.sum(1).sqrt()
        self.tensors[first] = (theta @ rows.mH / norm[:, None, None]).view(*left.shape[:3], size)
        self.tensors[1 - first] = rows.reshape(len(rows), size, *right.shape[2:])
        self.schmidt[1 - first] = weights.sqrt() / norm[:, None]
        self.log_norm += norm.log()
