"""A quick, smooth stand-in for the method, which tells how the curves move with the couplings."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch

from ..magnets.hamiltonian import dense_sector, raised_in
from ..magnets.lattice import Lattice
from ..magnets.units import EMU_A_BOHR
from ..methods.spectra.lanczos.costs import BLOCK, sampled_sectors
from ..methods.spectra.lanczos.product import Sector, parts_of
from ..methods.spectra.lanczos.recursion import block_lanczos
from ..methods.spectra.lanczos.spectrum import ritz_pairs, smooth_weights
from ..samplers.streams import make_generator
from .surface import Array, Surface, spline

STEPS = 44  # of Lanczos, with the same vectors each time, so that chi^2 is smooth
MOST_TEMPERATURES = 80  # of a curve, beyond which a spline joins them
Values = Array  # of the refined couplings, in the file's unit and convention
Curves = Callable[[Values, float], Array]  # at the reached points, for a ratio of g to the file's


class Guide(Protocol):
    seconds: float  # for new couplings
    scales_freely: bool  # whether a multiple of all couplings costs nothing new
    is_smooth: bool  # whether it has no noise of its own
    reach: float  # the share by which the couplings may move before it must be made anew

    def curves(self, surfaces: Sequence[Surface]) -> Curves: ...


class Levels(NamedTuple):
    """Of the sectors with S^z from 0 up, one after the other."""

    energies: Array
    weights: Array
    starts: list[int]


def uneven(start: Values) -> tuple[Values, float]:
    """Values at which no term vanishes or cancels, and their size."""
    size = abs(start).max() or 1.0
    return size * (1 + np.sqrt(np.arange(2, len(start) + 2)) / 7), size


class SpectralGuide:
    """From the spectrum of a small magnet, whose couplings are linear in the refined ones."""

    reach = np.inf

    def __init__(
        self, build: Callable[[Values], Lattice], start: Values, seed: int, device: torch.device
    ) -> None:
        at, step = uneven(start)
        self.lattice, self.seed, self.device = build(at), seed, device
        own = np.array(self.lattice.couplings)
        self.slopes = (
            np.array([build(at + x).couplings - own for x in step * np.eye(len(at))]) / step
        )
        self.rest = own - at @ self.slopes
        self.scales_freely = bool(abs(self.rest).max() < 1e-9 * abs(own).max())
        self.moments = np.array(list(self.lattice.sectors)) / 2
        self.is_smooth = not sampled_sectors(self.lattice)
        self._solved, self.seconds = lru_cache(maxsize=512)(self._solve), 0.0
        self._matrices = lru_cache(maxsize=None)(self._dense)

    def _with(self, couplings: Array) -> Lattice:
        return replace(
            self.lattice, couplings=tuple(np.where(couplings, couplings, 1e-30).tolist())
        )

    def _dense(self, twice_moment: int) -> torch.Tensor:
        """Of each refined coupling, and of all the others."""
        raised = raised_in(self.lattice, twice_moment)
        return torch.stack([dense_sector(self._with(x), raised) for x in (*self.slopes, self.rest)])

    def _solve(self, values: tuple[float, ...]) -> Levels:
        begun, sampled, found = time.monotonic(), sampled_sectors(self.lattice), []
        couplings = np.array(values) @ self.slopes + self.rest * (not self.scales_freely)
        parts = parts_of(self._with(couplings), self.device) if sampled else []
        factors = torch.tensor([*values, not self.scales_freely], dtype=torch.float64)
        for twice_moment, size in self.lattice.sectors.items():
            if twice_moment in sampled:
                sector = Sector(parts, raised_in(self.lattice, twice_moment), BLOCK)
                steps = block_lanczos(sector, make_generator(self.seed + twice_moment, self.device))
                ritz = ritz_pairs(list(itertools.islice(steps, STEPS)), size)
                found.append((ritz.levels, smooth_weights(ritz, size)))
            else:
                levels = torch.linalg.eigvalsh(
                    torch.tensordot(factors, self._matrices(twice_moment), 1)
                )
                found.append((levels, torch.ones_like(levels)))
        energies, weights = (torch.cat(x).numpy() for x in zip(*found, strict=True))
        self.seconds = time.monotonic() - begun
        return Levels(energies, weights, [0, *itertools.accumulate(len(x) for x, _ in found[:-1])])

    def levels(self, values: Values) -> Levels:
        scale = (abs(values).max() or 1.0) if self.scales_freely else 1.0
        found = self._solved(tuple((values / scale).round(11).tolist()))
        return found._replace(energies=found.energies * scale)

    def curves(self, surfaces: Sequence[Surface]) -> Curves:
        parts = [_Thermal(x, self.lattice, self.moments) for x in surfaces]

        def curves(values: Values, ratio: float) -> Array:
            levels = self.levels(values)
            return np.concatenate([x(levels, ratio) for x in parts])

        return curves


class _Thermal:
    """One curve in its own unit, from the levels."""

    def __init__(self, surface: Surface, lattice: Lattice, moments: Array) -> None:
        assert lattice.laboratory is not None
        curve, units, x = surface.curve, lattice.laboratory, surface.x
        self.quantity, self.x, self.along = curve.quantity, x, None
        self.observable = surface.grid.observable
        self.temperatures, self.fields = x, np.array([curve.held or 0.0]) * any(surface.grid.fields)
        if curve.quantity == "M":
            self.temperatures, self.fields = np.array([curve.held]), x
        elif len(x) > MOST_TEMPERATURES:
            self.temperatures = np.geomspace(x.min(), x.max() * (1 + 1e-6), MOST_TEMPERATURES)
            self.along = spline(np.log(self.temperatures), np.log(x), 3)
        self.factor = units.molar(self.observable) * units.formula_ions / units.ions / lattice.sites
        self.zeeman = self.fields[:, None] * units.kelvin_a_tesla
        self.sector = np.r_[np.arange(len(moments)), np.flatnonzero(moments)]
        self.moments = np.r_[moments, -moments[moments > 0]]

    def __call__(self, levels: Levels, ratio: float) -> Array:
        beta = 1 / self.temperatures[:, None]
        lowest = np.minimum.reduceat(levels.energies, levels.starts)
        above = levels.energies - lowest.repeat(np.diff([*levels.starts, len(levels.energies)]))
        terms = levels.weights * np.exp(-beta * above)

        def by_sector(power: int) -> Array:
            return np.asarray(
                np.add.reduceat(terms * above**power, levels.starts, 1)[:, self.sector]
            )

        z, bottom = by_sector(0), lowest[self.sector] - ratio * self.zeeman * self.moments
        weight = z * np.exp(-beta * (bottom - bottom.min(1, keepdims=True)))
        weight /= weight.sum(1, keepdims=True)
        if self.observable == "specific_heat":
            within = by_sector(1) / z
            apart = bottom + within - (weight * (bottom + within)).sum(1, keepdims=True)
            found = (weight * beta**2 * (apart**2 + by_sector(2) / z - within**2)).sum(1)
        elif self.observable == "susceptibility":
            found = ratio**2 * beta[:, 0] * (weight @ self.moments**2)
        else:
            found = ratio * weight @ self.moments
            found *= 1 if self.quantity == "M" else EMU_A_BOHR / (1e4 * self.fields)
        found = self.factor * found * (self.temperatures if self.quantity == "chi T" else 1)
        return np.asarray(found if self.along is None else self.along @ found)


class LinearGuide:
    """For a magnet with no small stand-in: the differences between runs at nearby couplings."""

    seconds, scales_freely, is_smooth, reach = 0.0, False, True, 0.5

    def __init__(self, centre: Values, steps: Values, nearby: Sequence[Sequence[Surface]]) -> None:
        self.centre, self.steps, self.nearby = centre, steps, nearby

    def curves(self, surfaces: Sequence[Surface]) -> Curves:
        def magnet(own: Sequence[Surface], ratio: float) -> Array:
            return np.concatenate([x.weights(ratio) @ x.means for x in own if len(x.x)])

        here = magnet(surfaces, 1.0)
        slopes = np.array([magnet(x, 1.0) - here for x in self.nearby]) / self.steps[:, None]
        return lambda values, ratio: magnet(surfaces, ratio) + (values - self.centre) @ slopes
