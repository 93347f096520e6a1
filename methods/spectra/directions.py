"""The exact powder average of a small magnet, with all directions diagonalized in one batch."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import IDENTITY, Array, Direction, square
from ...magnets.hamiltonian import SpinTerms, dense_on_all_states, terms_of
from ...magnets.lattice import Lattice
from ...magnets.problem import Problem
from .diagonalization import eigensystem, in_eigenbasis
from .exact import Exact
from .thermodynamics import kubo_kernel, thermal

# A batch uses no symmetry, so larger magnets run one direction at a time. This limit is not tuned.
BATCHED_STATES = 128
BATCH_ENTRIES = 1 << 20  # of the matrices that are held at a time


def fits_a_batch(lattice: Lattice) -> bool:
    return math.prod(x + 1 for x in lattice.halves) <= BATCHED_STATES


class Directions:
    """H in no field, and the Cartesian components of the total spin and of the moment."""

    def __init__(self, lattice: Lattice) -> None:
        assert lattice.anisotropy is not None
        self.lattice = lattice
        self.hamiltonian = dense_on_all_states(lattice.halves, terms_of(lattice))
        g = square(lattice.anisotropy.g) if lattice.anisotropy.g else IDENTITY
        self.probes = torch.stack([self._components(IDENTITY), self._components(g)])

    def _components(self, tensors: Array) -> Tensor:
        """Return the sum over the sites of tensor . S, as [3, K, K]."""
        tensors = np.broadcast_to(tensors, (self.lattice.sites, 3, 3))
        no_bonds = self.lattice.tensors[:0]
        rows = [SpinTerms([], no_bonds, tensors[:, axis]) for axis in range(3)]
        return torch.stack([dense_on_all_states(self.lattice.halves, x) for x in rows])

    def mean(
        self, rule: Mapping[Direction, float], field: float, betas: Sequence[float]
    ) -> list[Exact]:
        """Return the weighted mean over the directions of a field, at each beta."""
        size = max(1, BATCH_ENTRIES // self.hamiltonian.numel())
        directions = torch.tensor(list(rule), dtype=torch.complex128).split(size)
        weights = torch.tensor(list(rule.values()), dtype=torch.float64).split(size)
        parts = [
            y @ self._values(x, field, betas) for x, y in zip(directions, weights, strict=True)
        ]
        means = torch.stack(parts).sum(0) / self.lattice.sites
        return [
            Exact(math.nan, math.nan, energy, heat, chi, None, spin, entropy, moment, moment_chi)
            for energy, heat, entropy, spin, moment, chi, moment_chi in means.tolist()
        ]

    def _values(self, directions: Tensor, field: float, betas: Sequence[float]) -> Tensor:
        """Return E, C, the entropy, and M and chi of both probes, as [T, directions, 7]."""
        units = self.lattice.laboratory
        zeeman = field * (units.kelvin_a_tesla if units else 1.0)
        may_have_moment = Problem(self.lattice, betas[0], field).may_have_moment
        along = torch.einsum("da,pakl->pdkl", directions, self.probes)
        levels, vectors = eigensystem(self.hamiltonian - zeeman * along[-1])
        elements = in_eigenbasis(along, vectors)

        # Counting E and M from the ground state keeps a cold C and chi from cancelling in rounding.
        lowest = levels[:, 0]
        energies = levels - lowest[:, None]
        centre = elements[:, :, 0, 0].real * may_have_moment
        elements.diagonal(0, 2, 3).sub_(centre[:, :, None])
        moments = elements.diagonal(0, 2, 3).real
        squares = elements.abs().square()
        powers = energies[:, :, None] ** torch.arange(3)

        values = []
        for beta in betas:
            scaled = beta * energies
            factors = (-scaled).exp()
            of_energy = torch.einsum("dk,dkn->dn", factors, powers)
            first = torch.einsum("dk,pdk->dp", factors, moments)
            second = torch.einsum("dkl,pdkl->dp", kubo_kernel(scaled, scaled), squares)
            of_probes = torch.stack([first, second], 2).flatten(1)
            found = thermal(torch.cat([of_energy, of_probes], 1), beta)
            scalars = torch.stack([found.energy + lowest, found.specific_heat, found.entropy], 1)
            magnetization = (found.magnetization + centre.T) * may_have_moment
            values.append(torch.cat([scalars, magnetization, found.susceptibility], 1))
        return torch.stack(values)
