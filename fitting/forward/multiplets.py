"""The curves of a molecule that conserves its moment, from its blocks of total spin or of S^z.

H is linear in the couplings, so each term's blocks are built once. By the Hellmann-Feynman
theorem a level's slope by a coupling is the mean of that term, so one diagonalization also gives
every displaced copy. In a field, the state m of a multiplet has the energy E - g mu_B B m.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Direction
from ...magnets.hamiltonian import basis, dense, tensor_rows
from ...magnets.units import GAS_CONSTANT, bohr_kelvin
from ...methods.spectra.diagonalization import eigensystem
from ...methods.spectra.multiplets import spin_blocks
from ...methods.spectra.thermodynamics import boltzmann, thermal
from ..data import Data
from ..parameters import Parameters
from .interface import Forward, InField, Response, evaluated


def _sector_blocks(
    parameters: Parameters, direction: Direction, device: torch.device
) -> dict[float, Tensor]:
    """Return the block [terms, K, K] of each S^z from zero up, with z along the direction."""
    lattice = parameters.lattice
    assert lattice.anisotropy is not None
    terms = parameters.terms(replace(lattice.anisotropy, direction=direction).best_frame(True))
    total = sum(lattice.halves)
    blocks = {}
    for raised in range(total // 2, -1, -1):
        states = basis(lattice.halves, total - raised)
        stack = torch.stack(
            [dense(tensor_rows(lattice.halves, x, 0, states, states)) for x in terms]
        )
        blocks[total / 2 - raised] = (stack if stack.imag.any() else stack.real).to(device)
    return blocks


class Multiplets(Forward):
    """An isotropic molecule has no `direction`."""

    def __init__(
        self, parameters: Parameters, direction: Direction | None, device: torch.device
    ) -> None:
        lattice = parameters.lattice
        assert lattice.laboratory is not None
        self.mole = lattice.laboratory.formula_ions / lattice.sites
        if direction is None:
            self.g = parameters.scalars[:, 0]
            self.blocks = spin_blocks(lattice, list(parameters.exchange[:, :, 0, 0]), device)
            moments = [np.arange(-spin, spin + 0.5).tolist() for spin in self.blocks]
        else:
            self.g = parameters.g[:, 0] @ direction @ direction
            self.blocks = _sector_blocks(parameters, direction, device)
            moments = [sorted({-m, m}) for m in self.blocks]
        sizes = [x.shape[-1] for x in self.blocks.values()]
        self.seconds = sum(3e-10 * x**3 + 1.5e-7 * x**2 + 2e-6 * x for x in sizes)
        self.block = torch.tensor([k for k, of_block in enumerate(moments) for _ in of_block])
        self.m = torch.tensor([m for of_block in moments for m in of_block], dtype=torch.float64)

    def _levels(self, values: Tensor) -> list[Tensor]:
        """Return the levels [S, R, K] of each block."""
        factors = torch.nn.functional.pad(values, [1, 0], value=1.0)
        found = []
        for terms in self.blocks.values():
            energies, vectors = eigensystem(torch.tensordot(factors[:, 0].to(terms), terms, 1))
            levels = energies[:, None].cpu()
            if values.shape[1] > 1:
                slopes = (
                    (vectors[:, None].conj() * (terms[1:] @ vectors[:, None])).sum(2).real.cpu()
                )
                levels = levels + (values - values[:, :1]) @ slopes
            found.append(levels)
        return found

    def response(self, values: Tensor, strongest: float) -> Response:
        levels = self._levels(values)
        g = evaluated(self.g, values)[..., None]
        lowest = torch.stack([x.amin(2) for x in levels], 2)
        above = [x - x.amin(2, keepdim=True) for x in levels]
        bottom = (lowest - lowest.amin(2, keepdim=True))[:, :, None]

        def along(data: Data) -> InField:
            betas = 1 / data.temperatures
            is_heat = data.curve.quantity == "C"
            # Z, Z <E> and Z <E^2> of each total spin, counted from its lowest level.
            powers = torch.arange(3 if is_heat else 1)
            sums = torch.stack([boltzmann(x, 0, betas) @ x[..., None] ** powers for x in above], 3)
            log_z = (sums[..., 0].log() - betas[:, None] * bottom)[..., self.block]

            def in_field(fields: Tensor) -> Tensor:
                splitting = (g * bohr_kelvin() * fields.abs()).clamp(min=1e-100)[..., None]
                x = betas[:, None] * splitting
                chance = (log_z + x * self.m).softmax(-1)
                if is_heat:
                    within = thermal(sums, betas[:, None])
                    energy = (bottom + within.energy)[..., self.block] - splitting * self.m
                    apart = betas[:, None] * (energy - (chance * energy).sum(-1, True))
                    heat = apart**2 + within.specific_heat[..., self.block]
                    return self.mole * GAS_CONSTANT * (chance * heat).sum(-1)
                # The states m and -m are taken together, which stays precise in a weak field.
                up = self.m.clamp(min=0)
                moment = (chance * -torch.expm1(-2 * x * up)) @ up / splitting[..., 0]
                return self.mole * g**2 * bohr_kelvin() * moment

            return in_field

        return along
