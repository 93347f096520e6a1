"""A magnet's couplings as one array J[a, b, *offset], from site a of a cell to site b of another.

A molecule is a single cell. A crystal becomes a torus so large that no graph can wind around it.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...magnets.lattice import Lattice
from ...magnets.unit_cell import UnitCell

Bond = tuple[int, int, Sequence[int], float]  # two sites, the offset of the second, and J


def _ends_and_steps(lattice: Lattice, size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each bond's two sites within their cells, and the step from one cell to the other."""
    cell, site = np.divmod(np.array(lattice.bonds), lattice.sites // math.prod(size))
    return site, np.diff(np.unravel_index(cell, size, order="F"))[..., 0].T


class TensorNetwork:
    def __init__(self, sites: int, shape: Sequence[int], bonds: Iterable[Bond]) -> None:
        self.sites = sites
        self.shape = tuple(shape)
        self.bonds = list(bonds)
        self.entries = sites**2 * math.prod(shape)  # of one kernel

    @classmethod
    def of_crystal(cls, crystal: UnitCell, edges: int) -> "TensorNetwork":
        """Return the torus on which no cycle of so many `edges` winds."""
        offsets = np.array([x.offset for x in crystal.links])
        ends = np.array(crystal.basis)[[x[:2] for x in crystal.links],]
        longest = np.minimum(abs(offsets).max(0), abs(offsets + ends[:, 1] - ends[:, 0]).max(0))
        shape = np.floor(edges * longest + 1e-6).astype(int) + 1
        return cls(len(crystal.basis), shape.tolist(), (x[:4] for x in crystal.links))

    @classmethod
    def of_lattice(cls, lattice: Lattice, edges: int) -> "TensorNetwork":
        """Use the translations of a torus if it has them. Its sides need not exceed a crystal's."""
        bonds = list(zip(lattice.bonds, lattice.couplings, strict=True))
        geometry = lattice.geometry
        if geometry and geometry.cell and not geometry.periods:
            size = np.array(geometry.size)
            cells = math.prod(geometry.size)
            site, steps = _ends_and_steps(lattice, geometry.size)
            rows = np.c_[site, (steps + size // 2) % size - size // 2, lattice.couplings]
            kinds, counts = np.unique(rows, axis=0, return_counts=True)
            if (counts == cells).all():
                shape = np.minimum(size, edges * abs(kinds[:, 2:-1]).max(0) + 1).astype(int)
                found = ((int(a), int(b), list(map(int, x)), j) for a, b, *x, j in kinds.tolist())
                return cls(lattice.sites // cells, shape.tolist(), found)
        return cls(lattice.sites, (), ((i, j, (), x) for (i, j), x in bonds))

    @classmethod
    def around(cls, lattice: Lattice) -> "TensorNetwork":
        """Return the crystal that a torus is cut from, with the mean couplings of its cells."""
        geometry = lattice.geometry
        if not (geometry and geometry.cell):
            return cls.of_lattice(lattice, 1)
        cells = math.prod(geometry.size)
        periods = geometry.periods or np.diag(geometry.size)
        site, steps = _ends_and_steps(lattice, geometry.size)
        # Each step between cells becomes the shortest one that is the same on the torus.
        steps, step = np.unique(steps, axis=0, return_inverse=True)
        short = np.array(list(itertools.product(range(-3, 4), repeat=len(geometry.size))))
        turns = (steps[:, None] - short) @ np.linalg.inv(periods)
        lengths = np.linalg.norm(short @ np.array(geometry.cell), axis=1)
        steps = short[np.where(abs(turns - turns.round()).sum(2) < 1e-6, lengths, np.inf).argmin(1)]
        kinds, kind = np.unique(np.c_[site, steps[step]], axis=0, return_inverse=True)
        means = np.bincount(kind, lattice.couplings) / cells
        bonds = ((a, b, x, j) for (a, b, *x), j in zip(kinds.tolist(), means, strict=True))
        return cls(lattice.sites // cells, geometry.size, bonds)

    @cached_property
    def couplings(self) -> Tensor:
        found = np.zeros((self.sites, self.sites, *self.shape))
        for a, b, offset, coupling in self.bonds:
            found[a, b, *np.mod(offset, self.shape).astype(int)] += coupling
            found[b, a, *np.mod(np.negative(offset), self.shape).astype(int)] += coupling
        return torch.tensor(found)

    @property
    def scale(self) -> float:
        """Return the root of the mean of sum_j J_ij^2, which sets the size of the coefficients."""
        return math.sqrt(2 * sum(x[3] ** 2 for x in self.bonds) / self.sites)

    def chained(self, first: Tensor, factor: Tensor, second: Tensor) -> Tensor:
        """Return sum_z A(x, z) f(z) B(z, y), for kernels [K, a, b, *offset] and factors [K, a]."""
        first, axes = (
            first * factor.view(len(factor), 1, -1, *[1] * len(self.shape)),
            list(range(3, first.dim())),
        )
        if not axes:
            return first @ second
        first, second = (torch.fft.rfftn(x, dim=axes) for x in (first, second))
        product = sum(first[:, :, k, None] * second[:, None, k] for k in range(self.sites))
        return torch.fft.irfftn(product, self.shape, axes)

    @cached_property
    def distances(self) -> Tensor:
        """Return the number of bonds [a, b, *offset] between two sites, or 9 if that is over 5."""
        joined = (self.couplings != 0).double()[None]
        reached = torch.zeros_like(joined)
        found = torch.full_like(joined, 9)
        reached.view(self.sites, self.sites, -1)[:, :, 0] = torch.eye(self.sites)
        for distance in range(6):
            found = found.where((reached < 0.5) | (found < 9), distance)
            reached = self.chained((found < 9).double(), joined.new_ones(1, self.sites), joined)
        return found[0].long()

    def within(self, radius: int) -> int:
        """Count the sites within so many bonds of one site, at most."""
        return int((self.distances <= radius).flatten(1).sum(1).max())

    def pairs(self, rows: int, columns: int) -> Tensor:
        """Return where a kernel has the pairs [roots, rows, columns] of a root's nearest sites."""
        cells = math.prod(self.shape)
        nearest = self.distances.flatten(1).argsort(stable=True)
        first = nearest[:, :rows, None]
        second = nearest[:, None, :columns]
        places = first // cells * self.sites + second // cells
        for axis, side in enumerate(self.shape):
            stride = math.prod(self.shape[axis + 1 :])
            places = places * side + (second // stride - first // stride) % side
        return places
