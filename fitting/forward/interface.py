"""What the fit knows of a forward model, and the interpolation that two of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Array, Mask
from ...readers.curve import Curve
from ..data import Data

# From fields [S, R, n] in tesla to M / B in Bohr magnetons a tesla, or to C in J/(mol K). Both are
# for a formula unit, with the g of the magnet file.
InField = Callable[[Tensor], Tensor]
Response = Callable[[Data], InField]  # at the temperatures of a curve
ORDER = 6  # the nodes that one interpolated value rests on


class Forward(ABC):
    seconds: float = 0.0  # of one set of couplings on a CPU core, roughly. No clock enters it
    error_length: float = 0.7  # in ln T, over which its own errors are correlated

    @abstractmethod
    def response(self, values: Tensor, strongest: float) -> Response:
        """Solve the magnet for `values` [S, R, k], in fields up to the `strongest`.

        The R copies of a start differ from its first by so little that first order is exact.
        """

    def finer(self) -> "Forward | None":
        """Return the same model with a higher resolution, unless it has no approximation left."""
        return None

    def reached(self, number: int, curve: Curve) -> Mask:
        """Tell for each point of a curve whether the model has a value there."""
        return np.ones(len(curve.x), dtype=bool)

    def errors(self, values: Tensor, data: Data) -> Tensor:
        """Return the model's own errors [n] at `values` [k], in the unit of its response."""
        return 0 * data.x


def lagrange(nodes: Tensor, x: Tensor, order: int = ORDER) -> tuple[Tensor, Tensor]:
    """Return the numbers and the weights [..., order] of the rising `nodes` around each x.

    Beyond the nodes it keeps the value of the last one.
    """
    order = min(order, len(nodes))
    x = x.clamp(nodes[0], nodes[-1]).contiguous()
    first = (torch.searchsorted(nodes, x) - order // 2).clamp(0, len(nodes) - order)
    windows = nodes.unfold(0, order, 1)
    identity = torch.eye(order, dtype=nodes.dtype)
    scales = (windows[:, :, None] - windows[:, None] + identity).prod(2)
    apart = x[..., None] - windows[first]
    apart = apart.masked_fill(apart == 0, 1e-150)
    return first[..., None] + torch.arange(order), apart.prod(-1, True) / apart / scales[first]


def between_fields(table: Tensor, nodes: Tensor, fields: Tensor, order: int = ORDER) -> Tensor:
    """Interpolate a `table` [S, R, n or 1, nodes] that is even in the field, at `fields`."""
    if len(nodes) == 1:
        return table[..., 0].expand_as(fields)
    column = torch.arange(len(nodes))
    if nodes[0] <= nodes[1] - nodes[0] + 1e-9:  # it comes near zero, so its mirror image helps
        mirrored = column[nodes > 0].flip(0)
        nodes = torch.cat([-nodes[mirrored], nodes])
        column = torch.cat([mirrored, column])
    numbers, weights = lagrange(nodes, fields.abs(), order)
    return (table.expand(*fields.shape, -1).gather(-1, column[numbers]) * weights).sum(-1)


def evaluated(stack: Array, values: Tensor) -> Tensor:
    """Return X_0 + sum_k x_k X_k, for a `stack` [1 + k] of numbers and `values` [..., k]."""
    return float(stack[0]) + values @ torch.tensor(stack[1:])
