"""SU(2) matrices as quaternions: (w, v) is w - i v.sigma, and half its trace is w.

In a field their parts are complex. The inverse is still (w, -v), since the determinant is 1.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..magnets.halves import split_spins
from ..magnets.hamiltonian import probes_of
from ..magnets.lattice import Lattice

INVERSE = (1.0, -1.0, -1.0, -1.0)


@lru_cache(maxsize=16)
def table(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the table [4, 4, 4].

    Part c of a product is the sum of table[c, a, b] left[a] right[b].
    """
    signs = [[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]]
    found = np.zeros((4, 4, 4))
    for a, b in np.ndindex(4, 4):
        found[a ^ b, a, b] = signs[a][b]
    with torch.inference_mode(False):
        return torch.tensor(found).to(device, dtype)


def times(left: Tensor, right: Tensor) -> Tensor:
    """Multiply two quaternions [4, ...]."""
    outer = left[:, None] * right
    return (table(outer.dtype, outer.device).view(4, 16) @ outer.reshape(16, -1)).view(
        outer.shape[1:]
    )


def inverse(values: Tensor) -> Tensor:
    return torch.cat([values[:1], -values[1:]])


def drift(field: Tensor) -> Tensor:
    """Return exp(field.S) [4, ...], for a real `field` [3, ...]."""
    size = field.square().sum(0, keepdim=True).sqrt().clamp(min=1e-100)
    return torch.cat([(size / 2).cosh() + 0j, 1j * field * ((size / 2).sinh() / size)])


def turn(angle: Tensor) -> Tensor:
    """Return exp(-i angle.S) [4, ...], for a real `angle` [3, ...]."""
    size = angle.square().sum(0, keepdim=True).sqrt().clamp(min=1e-100)
    return torch.cat([(size / 2).cos(), angle * ((size / 2).sin() / size)])


def bond_turns(lattice: Lattice) -> Tensor:
    """Return the g [4, B + 1] of each of the chains' bonds, and 1 for swaps and for an empty slot.

    A line of the bond's second site takes g on its way into an operator, and 1 / g on its way out.
    """
    from scipy.spatial.transform import Rotation

    halves = split_spins(lattice)
    rotations = lattice.rotated.rotations
    found = np.tile([1.0, 0, 0, 0], (len(halves.bonds) + 1, 1))
    if len(rotations):
        found[: halves.real] = Rotation.from_matrix(rotations).as_quat(scalar_first=True)[
            halves.terms
        ]
    return torch.tensor(found.T.copy())


def line_probes(lattice: Lattice) -> Tensor:
    """Return the vectors [P, 3, spins 1/2] of `probes_of`. The field acts on the last."""
    return torch.tensor(probes_of(lattice)[:, split_spins(lattice).ion]).mT.contiguous()
