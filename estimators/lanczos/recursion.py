"""Block Lanczos for any real symmetric operator: H X_k = X_k-1 B' + X_k A + X_k+1 B."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

CHUNK_FLOATS = 1 << 17  # of each buffer at a time on a CPU, whose cache then holds them
FOLDED_WIDTH = (
    16  # a CPU multiplies rows this long far faster than short ones, so several are joined
)
# Of a new direction's length over the operator's size. Below the first, float32 needs a second
# orthogonalization. Below the second, the direction is rounding alone.
SHORT, EXHAUSTED = 0.03, 3e-6


class Buffers(NamedTuple):
    """Each [states and a few rows of zeros, R]."""

    x: Tensor
    y: Tensor
    spare: Tensor


class Operator(Protocol):
    size: int
    vectors: int
    device: torch.device
    at_home: bool  # whether the states are now in the order that they began in

    def multiply(self, buffers: Buffers) -> Buffers:
        """y += H x."""


class Step(NamedTuple):
    """On the CPU, in float64."""

    diagonal: Tensor  # A [R, R]
    coupling: Tensor  # B [R, R]
    alive: Tensor  # [R], the columns of the next block that are not exhausted


class Folding:
    """Products of buffers with small matrices."""

    def __init__(self, vectors: int, device: torch.device) -> None:
        self.vectors, self.device, on_cpu = vectors, device, device.type == "cpu"
        self.rows = max(FOLDED_WIDTH // vectors, 1) if on_cpu else 1
        self.chunk = (CHUNK_FLOATS if on_cpu else 32 * CHUNK_FLOATS) // (self.rows * vectors)

    def chunks(self, *buffers: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(
            *(x.view(-1, self.rows * self.vectors).split(self.chunk) for x in buffers), strict=True
        )

    def spread(self, matrix: Tensor) -> Tensor:
        return torch.block_diag(*[matrix] * self.rows).to(self.device, torch.float32)

    def total(self, products: list[Tensor]) -> Tensor:
        """The sum [R, R] of the chunks' products, in float64."""
        folded = torch.stack(products).double().sum(0).cpu()
        return folded.view(self.rows, self.vectors, self.rows, -1).diagonal(0, 0, 2).sum(-1)

    def overlap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.total([a.T @ b for a, b in self.chunks(x, y)])

    def remove(self, x: Tensor, y: Tensor, overlap: Tensor, exact: bool = False) -> Tensor:
        """y -= x overlap. Returns the Gram matrix of what is left."""
        matrix, products = self.spread(-overlap), []
        for a, b in self.chunks(x, y):
            left = b.addmm_(a, matrix).double() if exact else b.addmm_(a, matrix)
            products.append(left.T @ left)
        return self.total(products)


def block_lanczos(
    operator: Operator,
    generator: torch.Generator,
    visit: Callable[[int, Tensor], None] = lambda step, x: None,
) -> Iterator[Step]:
    """From random orthonormal vectors, until they are exhausted. Each X_k is visited at home."""
    size, vectors = operator.size, operator.vectors
    folding = Folding(vectors, operator.device)
    shape = (size + -size % folding.rows, vectors)
    x, y, spare = (torch.zeros(shape, device=operator.device) for _ in range(3))
    y[:size].normal_(std=size**-0.5, generator=generator)
    squares, axes = torch.linalg.eigh(folding.overlap(y, y))
    alive, scale, number = torch.ones(vectors, dtype=torch.bool), 1e-300, 0
    while alive.any():
        lengths = squares.clamp(min=1e-300).sqrt()
        normalize = folding.spread(axes * alive / lengths.where(alive, 1.0))
        carry = folding.spread(-axes * lengths * alive)
        for old, new, free in folding.chunks(x, y, spare):
            torch.mm(new, normalize, out=free)
            torch.mm(old, carry, out=new)
        if began_at_home := operator.at_home:
            visit(number, spare[:size])
        x, y, spare = operator.multiply(Buffers(spare, y, x))
        if not began_at_home:
            visit(number, x[:size])

        diagonal = folding.overlap(x, y)
        squares, axes = torch.linalg.eigh(folding.remove(x, y, diagonal))
        scale = max(scale, float(diagonal.abs().max() + squares[-1].abs().sqrt()))
        if squares[-int(alive.sum())] < (SHORT * scale) ** 2:
            diagonal += (again := folding.overlap(x, y))
            squares, axes = torch.linalg.eigh(folding.remove(x, y, again, exact=True))
        alive, number = squares > (EXHAUSTED * scale) ** 2, number + 1
        coupling = (axes * squares.clamp(min=0).sqrt() * alive).T
        yield Step((diagonal + diagonal.T) / 2, coupling, alive)
