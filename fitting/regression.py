"""Measured curves as the magnet's own part, plus terms that are linear in their unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..magnets.lattice import Lattice
from ..magnets.units import EMU_A_BOHR, GAS_CONSTANT
from .surface import Array, Surface

ASSUMED_ERROR = 0.01  # of each value, where a file gives no errors
SHARED_OVER = 0.5  # in ln T, the width of a smooth error
Term = tuple[str, str]  # what it is, and the file that it belongs to


@dataclass(frozen=True)
class Terms:
    """What the user said about the fit."""

    fix_g: bool = False
    free_spins: bool = False
    phonons: int = 0  # odd powers of T in C, from T^3 on
    no_background: frozenset[Term] = frozenset()


class Solution(NamedTuple):
    ratio: float  # of the fitted g to the magnet's
    linear: dict[Term, float]
    fitted: Array
    residuals: Array  # over their errors: of the points, and then of each error of our own
    design: Array  # of the linear terms and then of those errors, with the rows of `residuals`

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)


class Regression:
    """Each error of an estimate or of the spline is one more unknown, of mean 0 and width 1."""

    def __init__(self, surfaces: Sequence[Surface], lattice: Lattice, terms: Terms) -> None:
        self.surfaces, self.lattice, self.terms = surfaces, lattice, terms
        ends = np.cumsum([0, *(len(x.x) for x in surfaces)])
        self.rows = list(map(slice, ends[:-1], ends[1:]))
        self.y = np.concatenate([np.array(x.curve.y)[x.reached] for x in surfaces])
        self.noise = np.concatenate([_noise(x) for x in surfaces])
        own: dict[object, Array] = {}
        for surface, rows in zip(surfaces, self.rows, strict=True):
            weights = surface.weights(1.0)
            columns = {key: weights @ mode for key, mode in error_modes(surface).items()}
            columns[surface] = (surface.weights(1.0, degree=5) - weights) @ surface.means
            for key, column in columns.items():
                own.setdefault(key, np.zeros(len(self.y)))[rows] = column
        self.ours = np.array(list(own.values())).T

    @property
    def fits_g(self) -> bool:
        return not self.terms.fix_g and any(x.depends_on_g for x in self.surfaces)

    def magnet(self, ratio: float) -> Array:
        return np.concatenate([x.weights(ratio) @ x.means for x in self.surfaces])

    def columns(self, ratio: float, magnet: Array) -> dict[Term, Array]:
        found: dict[Term, Array] = {}
        for surface, rows in zip(self.surfaces, self.rows, strict=True):
            quantity, x, name = surface.curve.quantity, surface.x, surface.curve.name
            own = {("constant", name): x**0}
            if quantity == "C":
                powers = range(3, 3 + 2 * self.terms.phonons, 2)
                own |= {(f"T^{k}", ""): x**k for k in powers}
            else:
                shape = {"chi": x**0, "chi T": x, "M": x * 1e4 / EMU_A_BOHR}[quantity]
                own = {("background", name): shape}
            if self.terms.free_spins:
                own["free spins", ""] = _free_spins(surface, self.lattice, ratio) - magnet[rows]
            for term in own.keys() - self.terms.no_background:
                found.setdefault(term, np.zeros(len(self.y)))[rows] = own[term]
        return dict(sorted(found.items()))

    def model(self, ratio: float, linear: dict[Term, float]) -> Array:
        magnet = self.magnet(ratio)
        return magnet + sum(x * linear[k] for k, x in self.columns(ratio, magnet).items())

    def solve(self, ratio: float, magnet: Array | None = None) -> Solution:
        """The best of all that is linear, at this g, perhaps for another `magnet`'s curves."""
        magnet, count = self.magnet(ratio) if magnet is None else magnet, self.ours.shape[1]
        columns = self.columns(ratio, magnet)
        design = np.column_stack([*columns.values(), self.ours]) / self.noise[:, None]
        design = np.r_[design, np.eye(design.shape[1])[len(columns) :]]
        target = np.r_[(self.y - magnet) / self.noise, np.zeros(count)]
        best = covariance(design) @ (design.T @ target)
        linear = dict(zip(columns, best.tolist(), strict=False))
        fitted = magnet + sum(x * linear[k] for k, x in columns.items())
        return Solution(ratio, linear, fitted, target - design @ best, design)

    def slope_of_g(self, solution: Solution) -> Array:
        """Of the model, by the ratio."""
        low, high = (self.model(solution.ratio + x, solution.linear) for x in (-1e-5, 1e-5))
        return (high - low) / 2e-5

    def with_slopes(self, solution: Solution, slopes: Sequence[Array]) -> Array:
        """The solution's design, behind columns for unknowns that enter with these slopes."""
        rest = np.zeros(self.ours.shape[1])
        return np.column_stack([*(np.r_[x / self.noise, rest] for x in slopes), solution.design])


def covariance(design: Array) -> Array:
    """Of a linear least-squares fit. An unknown that nothing fixes gets a huge variance."""
    gram = design.T @ design
    size = np.sqrt(gram.diagonal()).clip(1e-100)
    scale = np.outer(size, size)
    return np.asarray(np.linalg.inv(gram / scale + 1e-13 * np.eye(len(size))) / scale)


def error_modes(surface: Surface) -> dict[object, Array]:
    """Independent errors [nodes] of a surface's estimates, each by a key that surfaces may share.

    Chains have one for each node. Size errors, and all errors of one run for a whole curve, are
    smooth: they are overlapping bumps, whose squares add up to the squared error.
    """
    name, dense = surface.grid.observable, surface.grid.dense
    error, size_error = np.array([(x.error or 0, x.size_error or 0) for x in surface.values]).T
    modes: dict[object, Array] = {}
    if not dense:
        modes = {(x, name): mode for x, mode in zip(surface.nodes, np.diag(error), strict=True)}
    beta, field = np.array(surface.nodes).T
    is_isotherm = surface.curve.quantity == "M"
    along = 6 * field / field.max() if is_isotherm else np.log(beta) / SHARED_OVER
    centres = np.arange(np.floor(along.min()) - 1, along.max() + 2)
    bumps = np.exp(-((along - centres[:, None]) ** 2))
    bumps *= np.hypot(error * dense, size_error) / np.linalg.norm(bumps, axis=0)
    group = (name, beta[0]) if is_isotherm else name
    modes |= {(group, x): bump for x, bump in zip(centres.tolist(), bumps, strict=True)}
    return {key: mode for key, mode in modes.items() if mode.any()}


def _noise(surface: Surface) -> Array:
    curve, size = surface.curve, abs(np.array(surface.curve.y))
    assumed = ASSUMED_ERROR * np.maximum(size, 0.01 * size.max() + 1e-100)
    return np.asarray((np.array(curve.errors) if curve.errors else assumed)[surface.reached])


def _free_spins(surface: Surface, lattice: Lattice, ratio: float) -> Array:
    """The curve of the same ions with no coupling."""
    units, curve, x = lattice.laboratory, surface.curve, surface.x
    assert units is not None
    held = np.full_like(x, curve.held or 0.0)
    temperature, field = (held, x) if curve.quantity == "M" else (x, held.clip(1e-4))
    gap, total = ratio * units.kelvin_a_tesla * field / temperature, np.zeros_like(x)
    for halves, count in zip(*np.unique(lattice.halves, return_counts=True), strict=True):
        m = np.arange(halves + 1) - halves / 2
        weight = np.exp(gap[:, None] * m - abs(gap)[:, None] * halves / 2)
        mean, square = (weight @ m**k / weight.sum(1) for k in (1, 2))
        heat = GAS_CONSTANT * gap**2 * (square - mean**2)
        total += count * (heat if curve.quantity == "C" else ratio * units.g * mean)
    total *= units.formula_ions / lattice.sites
    if curve.quantity in ("M", "C"):
        return total
    return np.asarray(total * EMU_A_BOHR / (1e4 * field) * (x if curve.quantity == "chi T" else 1))
