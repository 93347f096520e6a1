"""The two ends of an infinite state, which are fixed points of its transfer matrix.

Gates that are not unitary spoil the canonical form, so the ends must be found anew for each mean.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .state import State

KRYLOV_VECTORS = 30
MOST_RESTARTS = 12
LOOK_EVERY = 6  # vectors
# This bounds the residual. A slow mode with the gap 1 / xi is off by xi times this, and chi grows
# with xi too.
TOLERANCE = 1e-11


def rightward(end: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """Move a left end [n, bra, ket] past one tensor."""
    return bra.flatten(1, 2).mH @ (end @ ket.flatten(2)).view(len(ket), -1, ket.shape[3])


def leftward(end: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """Move a right end [n, ket, bra] past one tensor."""
    return (ket.flatten(1, 2) @ end).view(*ket.shape[:2], -1) @ bra.flatten(2).mH


def fixed_point(transfer: Callable[[Tensor], Tensor], guess: Tensor) -> tuple[Tensor, Tensor]:
    """Return the leading eigenvalue [n] and eigenmatrix of a positive map, by Arnoldi's method."""
    count = len(guess)
    size = guess[0].numel()
    most = min(KRYLOV_VECTORS, size)
    every = torch.arange(count)
    for _ in range(MOST_RESTARTS):
        basis = guess.new_empty(count, most + 1, size)
        projected = guess.new_zeros(count, most + 1, most)
        basis[:, 0] = torch.nn.functional.normalize(guess.flatten(1))
        for k in range(1, most + 1):
            vector = transfer(basis[:, k - 1].view(guess.shape)).reshape(count, 1, size)
            for _ in range(2):  # Once is not enough to keep the vectors orthogonal.
                overlaps = vector @ basis[:, :k].mH
                vector = vector - overlaps @ basis[:, :k]
                projected[:, :k, k - 1] += overlaps[:, 0]
            length = vector.norm(dim=2)
            length = length * (length > 1e-14)  # Otherwise the vectors span an invariant space.
            projected[:, k, k - 1] = length[:, 0]
            basis[:, k] = vector[:, 0] / length.where(length > 0, math.inf)
            if k % LOOK_EVERY and k < most:
                continue
            values, vectors = torch.linalg.eig(projected[:, :k, :k].cpu())
            leading = values.real.argmax(1)
            mix = vectors[every, :, leading]
            residual = float((mix[:, -1].abs() * length[:, 0].cpu()).max())
            if residual < TOLERANCE:
                break
        # Dividing by the trace removes the arbitrary phase, so a real map gets a real eigenmatrix.
        traces = basis[:, :k, :: guess.shape[1] + 1].sum(2)
        mix = mix.to(basis.device)
        mix = mix / (mix * traces).sum(1, keepdim=True)
        mix = mix if guess.is_complex() else mix.real
        guess = (mix[:, None] @ basis[:, :k]).view(guess.shape)
        if residual < TOLERANCE:
            break
    return values[every, leading].real.to(guess.device), guess


class Ends:
    """`left[k]` and `right[k]` lie on the bond before the tensor k."""

    def __init__(self, state: State) -> None:
        self.state = state
        a, b = state.tensors
        weights = state.schmidt[0]
        self.growth, left = fixed_point(
            lambda x: rightward(rightward(x, a, a), b, b), weights.square().diag_embed().to(a)
        )
        _, right = fixed_point(
            lambda x: leftward(leftward(x, b, b), a, a), (weights > 0).diag_embed().to(a)
        )
        self.left = [left, rightward(left, a, a)]
        self.right = [right, leftward(right, b, b)]

    @property
    def log_z(self) -> Tensor:
        """Return ln Z [n] of one period."""
        return 2 * self.state.log_norm + self.growth.log()

    def density(self, first: int) -> Tensor:
        """Return the density matrix [n, p q, p q] of the pair whose left tensor is `first`."""
        state = self.state
        one = state.tensors[first]
        other = state.tensors[1 - first]
        count, outer = one.shape[:2]
        p = state.dimensions[first]
        q = state.dimensions[1 - first]
        with_left = (self.left[first] @ one.flatten(2)).view(count, -1, one.shape[3])
        with_right = (other.flatten(1, 2) @ self.right[first]).view(count, other.shape[1], -1)

        def physical_first(theta: Tensor) -> Tensor:
            legs = theta.view(count, outer, p, p, q, -1)
            return legs.permute(0, 2, 4, 1, 3, 5).reshape(count, p * q, -1)

        density = physical_first(with_left @ with_right) @ physical_first(state.pair(first)).mH
        return density / density.diagonal(0, 1, 2).sum(1)[:, None, None]
