"""The block Lanczos recursion for any real symmetric operator H.

From a block X_0 of R orthonormal vectors it builds orthonormal blocks X_k with

    H X_k = X_(k-1) B_(k-1)' + X_k A_k + X_(k+1) B_k,

and yields the R by R matrices A_k and B_k. It keeps three blocks in memory, and so cannot
reorthogonalize against earlier ones. Converged levels therefore come back as spurious copies,
which share the level's weight and leave every trace unchanged.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

CHUNK_FLOATS = 1 << 17  # of each buffer at a time on a CPU, whose cache then holds them
FOLDED_WIDTH = 16  # a CPU multiplies rows this long far faster than short ones, so rows are joined
# The length of a new direction, over the size of H. Below SHORT, float32 needs a second
# orthogonalization. Below EXHAUSTED, the direction is rounding alone, and the space has ended.
SHORT = 0.03
EXHAUSTED = {torch.float32: 3e-6, torch.float64: 5e-8}
CANCELLING = 0.25  # the share of y'y that must be left, for a difference of overlaps to be precise
# A buffer is normalized anew when its condition number exceeds SKEW, which would cost digits, or
# when its size leaves RANGE, beyond which the squares of float32 come near overflow.
SKEW = 1.3
RANGE = 1e10


class Buffers(NamedTuple):
    """The three blocks in memory. Each is [states, R], padded with a few rows of zeros."""

    x: Tensor
    y: Tensor
    spare: Tensor


class Operator(Protocol):
    size: int
    vectors: int
    device: torch.device
    dtype: torch.dtype
    at_home: bool  # whether the states are now in the order that they began in

    def multiply(self, buffers: Buffers) -> Buffers:
        """Add H x to y."""


class Step(NamedTuple):
    """The matrices of one step, on the CPU and in float64."""

    diagonal: Tensor  # A [R, R]
    coupling: Tensor  # B [R, R]
    alive: Tensor  # [R], the columns of the next block that are not exhausted


class BlockAlgebra:
    """Products of the buffers with R by R matrices, in chunks that fit the cache."""

    def __init__(self, vectors: int, device: torch.device, dtype: torch.dtype) -> None:
        self.vectors = vectors
        self.device = device
        self.dtype = dtype
        on_cpu = device.type == "cpu"
        self.rows = max(FOLDED_WIDTH // vectors, 1) if on_cpu else 1
        self.chunk = (CHUNK_FLOATS if on_cpu else 32 * CHUNK_FLOATS) // (self.rows * vectors)

    def chunks(self, *buffers: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(
            *(x.view(-1, self.rows * self.vectors).split(self.chunk) for x in buffers), strict=True
        )

    def spread(self, matrix: Tensor) -> Tensor:
        return torch.block_diag(*[matrix] * self.rows).to(self.device, self.dtype)

    def total(self, products: list[Tensor]) -> Tensor:
        """Return the sum [R, R] of the chunks' products, in float64."""
        folded = torch.stack(products).double().sum(0).cpu()
        return folded.view(self.rows, self.vectors, self.rows, -1).diagonal(0, 0, 2).sum(-1)

    def overlaps(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return x'y and y'y, in one pass."""
        first, second = zip(*((a.T @ b, b.T @ b) for a, b in self.chunks(x, y)), strict=True)
        return self.total(list(first)), self.total(list(second))

    def remove(self, x: Tensor, y: Tensor, share: Tensor) -> Tensor:
        """Subtract x share from y, and return the Gram matrix of what is left,
        in full precision.
        """
        matrix = self.spread(-share)
        return self.total(
            [(left := b.addmm_(a, matrix).double()).T @ left for a, b in self.chunks(x, y)]
        )

    def advance(
        self, buffers: Buffers, share: Tensor, carry: Tensor, rescale: Tensor | None
    ) -> Buffers:
        """Step on.

        The next x is y - x share, perhaps times `rescale`, and the next y is x carry.
        """
        (x, y, spare) = buffers
        removed = self.spread(-share)
        carried = self.spread(carry)
        rescaled = None if rescale is None else self.spread(rescale)
        for old, new, free in self.chunks(*buffers):
            new.addmm_(old, removed)
            torch.mm(old, carried, out=free)
            if rescaled is not None:
                torch.mm(new, rescaled, out=old)
        return Buffers(y, spare, x) if rescale is None else Buffers(x, spare, y)


def _orthogonalize(
    algebra: BlockAlgebra, buffers: Buffers, unit: Tensor, alive: int, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return A, the Gram matrix of the next block, and the share of x that y still holds.

    x `unit` is orthonormal. Where much of y cancels, x is taken off at once, and a second time.
    """
    x, y, _ = buffers
    overlap, whole = (unit.T @ z @ unit for z in algebra.overlaps(x, y))
    gram = whole - overlap.T @ overlap
    back = torch.linalg.pinv(unit)
    least = float(torch.linalg.eigvalsh(gram)[-alive])
    if least > max(CANCELLING * float(whole.diagonal().max()), (SHORT * scale) ** 2):
        return overlap, gram, unit @ overlap @ back
    gram = unit.T @ algebra.remove(x, y, unit @ overlap @ back) @ unit
    if least < SHORT**2 * max(scale**2, float(whole.diagonal().max())):
        again = unit.T @ algebra.overlaps(x, y)[0] @ unit
        overlap = overlap + again
        gram = unit.T @ algebra.remove(x, y, unit @ again @ back) @ unit
    return overlap, gram, 0 * overlap


def block_lanczos(
    operator: Operator,
    generator: torch.Generator,
    visit: Callable[[int, Tensor, Tensor], None] = lambda step, x, unit: None,
) -> Iterator[Step]:
    """Yield the steps from random vectors, until the Krylov space ends.

    `visit` sees each X_k while the states are in the order that they began in.

    A buffer x holds X_k = x `unit`, with a small matrix. That spares most steps a pass.
    """
    size = operator.size
    vectors = operator.vectors
    dtype = operator.dtype
    algebra = BlockAlgebra(vectors, operator.device, dtype)
    identity = torch.eye(vectors, dtype=torch.float64)
    shape = (size + -size % algebra.rows, vectors)
    buffers = Buffers(*(torch.zeros(shape, device=operator.device, dtype=dtype) for _ in range(3)))
    buffers.x[:size].normal_(std=size**-0.5, generator=generator)
    squares, axes = torch.linalg.eigh(algebra.overlaps(buffers.x, buffers.x)[0])
    unit = axes / squares.sqrt()
    alive = torch.ones(vectors, dtype=torch.bool)
    scale = 0.0
    for number in itertools.count():
        if began_at_home := operator.at_home:
            visit(number, buffers.x[:size], unit)
        buffers = operator.multiply(buffers)
        if not began_at_home:
            visit(number, buffers.x[:size], unit)

        diagonal, gram, share = _orthogonalize(algebra, buffers, unit, int(alive.sum()), scale)
        squares, axes = torch.linalg.eigh(gram)
        lengths = squares.clamp(min=0).sqrt()
        scale = max(scale, float(diagonal.abs().max() + lengths[-1]))
        alive = lengths > EXHAUSTED[dtype] * scale
        coupling = (axes * lengths * alive).T
        yield Step((diagonal + diagonal.T) / 2, coupling, alive)
        if not alive.any():
            return

        following = unit @ (axes * alive / lengths.where(alive, 1.0))
        least, *_, most = 2 * torch.linalg.svdvals(following).flip(0).tolist()
        if least * SKEW > most and 1 / RANGE < most < RANGE:
            carry = -unit @ coupling.T @ following.inverse()
            buffers = algebra.advance(buffers, share, carry, None)
            unit = following
        else:
            buffers = algebra.advance(buffers, share, -unit @ coupling.T, following)
            unit = identity
