"""A magnet as a function of the names that are refined.

A magnet file's entries are sums of multiples of names. So every tensor is X_0 + sum_k x_k X_k, and
k + 1 readings of the file give all the X.
"""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import SettingError
from ..magnets.anisotropy import IDENTITY, Array, cleaned, square, traceless
from ..magnets.lattice import Lattice

Named = Mapping[str, float]


def _entries(lattice: Lattice) -> list[Array]:
    """Return the exchange tensors, the single ions, the g tensors, and g, zJ and theta."""
    units, anisotropy = lattice.laboratory, lattice.anisotropy
    assert units is not None
    g = square(anisotropy.g) if anisotropy and anisotropy.g else [IDENTITY] * lattice.sites
    scalars = np.array([units.g, units.mean_field, units.weiss])
    return [lattice.tensors, lattice.single_ions, units.g * np.array(g), scalars]


class Parameters:
    """The tensors have a first axis of 1 + k, which holds X_0 and then each X_k."""

    def __init__(
        self,
        build: Callable[[Named], Lattice],
        start: Named,
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self.build, self.names = build, list(start)
        self.bounds = np.array([bounds.get(x, (-np.inf, np.inf)) for x in start]).reshape(-1, 2).T
        given = np.array(list(start.values()), dtype=float)
        self.start = given.clip(*self.bounds)
        # At these values no term vanishes and no two are equal, so they show the true symmetry.
        generic = np.where(given, given, 0.1 * abs(given).max(initial=1))
        generic = generic * (1 + np.sqrt(np.arange(len(given)) + 1.7) / 50)
        self.lattice = self.magnet(generic)
        here, steps = _entries(self.lattice), np.diag(generic / 16)
        moved = [_entries(self.magnet(generic + step)) for step in steps]
        stacks = []
        for kind, value in enumerate(here):
            size = abs(value).max(initial=0)
            slopes = np.array(
                [
                    cleaned(x[kind] - value, size) / y.sum()
                    for x, y in zip(moved, steps, strict=True)
                ]
            ).reshape(len(steps), *value.shape)
            stacks.append(np.r_[[cleaned(value - np.tensordot(generic, slopes, 1), size)], slopes])
        self.exchange, self.ions, self.g, self.scalars = stacks

        def largest(*stacks: Array) -> Array:
            return np.max([abs(x).reshape(len(x), -1).max(1, initial=0) for x in stacks], 0)

        # The kelvins that one unit of each name adds to H, and those of the terms that are held.
        kelvin = largest(self.exchange, self.ions)
        self.held_kelvin, self.kelvin = float(kelvin[0]), kelvin[1:]
        self.in_g = largest(self.g)[1:] > 0
        self.outer_kelvin = largest(self.scalars[:, 1:])[1:]  # likewise to zJ or theta
        for name in np.array(self.names)[self.kelvin + self.outer_kelvin + self.in_g == 0]:
            raise SettingError(f"--refine {name}: no bond uses it, so no data can fix it.")

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(values).tolist(), strict=False))

    def usable(self, values: Array) -> dict[str, float]:
        """Name the values. A coupling of exactly zero would drop its bonds, so it becomes tiny."""
        return self.named(np.where(values, values, 1e-9 * abs(values).max(initial=1)))

    def magnet(self, values: Array) -> Lattice:
        return self.build(self.usable(values))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each name that has one: the file's, or kelvin for theta."""
        assert self.lattice.laboratory is not None
        in_h = self.kelvin + abs(self.scalars[1:, 1]) > 0
        units = np.where(in_h, self.lattice.laboratory.unit, "K").tolist()
        return {
            x: unit for x, unit, of_g in zip(self.names, units, self.in_g, strict=True) if not of_g
        }

    @property
    def dimensions(self) -> int:
        """Count the names that H or g depend on, less one if they only set its overall size."""
        scales_freely = self.kelvin.any() and not self.held_kelvin
        return int(((self.kelvin > 0) | self.in_g).sum() - scales_freely)

    @property
    def has_mean_field(self) -> bool:
        return bool(self.scalars[:, 1].any())

    @property
    def curie_weiss(self) -> Array:
        """The coefficients [1 + k] of the Curie-Weiss temperature, with zJ and theta."""
        squares = np.array([k * (k + 2) / 4 for k in self.lattice.halves])
        pairs = squares[np.array(self.lattice.bonds, dtype=int).reshape(-1, 2)].prod(1)
        of_bonds = -2 / 9 * np.einsum("kbaa,b->k", self.exchange, pairs) / squares.sum()
        return np.asarray(of_bonds - self.scalars[:, 1] * squares.mean() / 3 + self.scalars[:, 2])

    def with_usual_axes(self, values: Array) -> Array:
        """Rename the axes of a powder so that its first anisotropic ion has 0 <= E/D <= 1/3.

        That is done only where other values within the bounds describe the turned magnet exactly.
        """
        if not (self.lattice.is_powder and self.ions[1:].any()):
            return values
        stack = np.concatenate([self.exchange, traceless(self.ions), self.g], 1)
        tensors, slopes = (
            np.tensordot(np.r_[1, values], stack, 1),
            stack[1:].reshape(len(values), -1),
        )
        ion = self.exchange.shape[1] + int(self.ions[1:].any((0, 2, 3)).argmax())
        for order in map(list, itertools.permutations(range(3))):
            turned = tensors[:, order][:, :, order]
            (x, y, z), change = turned[ion].diagonal(), (turned - tensors).flatten()
            step = np.linalg.lstsq(slopes.T, change)[0]
            is_exact = not cleaned(step @ slopes - change, 1e3 * abs(tensors).max()).any()
            is_allowed = ((values + step).clip(*self.bounds) == values + step).all()
            if is_exact and is_allowed and 0 <= (x - y) * z <= z * z:
                return np.asarray(values + step)
        return values
