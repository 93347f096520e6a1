"""The refined names: what each of them does to the magnet, and how large it is."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import SettingError
from ..magnets.anisotropy import Array, cleaned, traceless
from ..magnets.hamiltonian import SpinTerms
from ..magnets.lattice import Lattice
from ..magnets.stevens import RANKS, ion_matrix, turned_multipoles
from .linear import Linear, Named


def _largest(*stacks: Array) -> Array:
    return np.asarray(np.max([abs(x).reshape(len(x), -1).max(1, initial=0) for x in stacks], 0))


class Parameters:
    """The tensors have a first axis of 1 + k, which holds X_0 and then each X_k."""

    def __init__(
        self,
        read: Callable[[Named], Lattice],
        start: Named,
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self.names = list(start)
        self.bounds = np.array([bounds.get(x, (-np.inf, np.inf)) for x in start]).reshape(-1, 2).T
        self.start = np.array(list(start.values()), dtype=float).clip(*self.bounds)
        self.linear = Linear(read, start)
        self.lattice = self.linear.example
        self.exchange, self.ions, self.multipoles, self.g, self.scalars = self.linear.stacks

        # The kelvins that one unit of each name adds to H, and those of the terms that are held.
        kelvin = _largest(self.exchange, self.ions, self._multipole_sizes())
        self.held_kelvin = float(kelvin[0])
        self.kelvin = kelvin[1:]
        self.in_g = _largest(self.g)[1:] > 0
        self.outer_kelvin = _largest(self.scalars[:, 1:])[1:]  # likewise to zJ or theta
        # Beyond rank 2, or on an ion larger than any of the transition metals or Gd.
        of_large_ions = self.ions[1:, np.array(self.lattice.halves) > 7].any((1, 2, 3))
        self.in_crystal_field = self.multipoles[1:, :, RANKS[4].start :].any((1, 2)) | of_large_ions

    def _multipole_sizes(self) -> Array:
        """Return each static field, and for a crystal field the D that splits an ion as far."""
        sizes = abs(self.multipoles[..., RANKS[1]]).max(2)
        for term, site in np.argwhere(self.multipoles[..., RANKS[4].start :].any(2)).tolist():
            halves = self.lattice.halves[site]
            levels = np.linalg.eigvalsh(
                ion_matrix(halves, np.zeros((3, 3)), self.multipoles[term, site])
            )
            sizes[term, site] = np.ptp(levels) / (halves / 2) ** 2
        return np.asarray(sizes)

    def check_names(self) -> None:
        for name in np.array(self.names)[self.kelvin + self.outer_kelvin + self.in_g == 0]:
            raise SettingError(f"--refine {name}: no bond uses it, so no data can fix it.")

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(values).tolist(), strict=False))

    def terms(self, frame: Array) -> list[SpinTerms]:
        """Return H_0 and each H_k, in the spin axes that are the rows of `frame`."""
        lattice = self.lattice
        exchange, ions = (cleaned(frame @ x @ frame.T) for x in (self.exchange, self.ions))
        found = []
        for bonds, tensors, rows in zip(
            exchange, ions, turned_multipoles(self.multipoles, frame), strict=True
        ):
            sites = enumerate(zip(lattice.halves, tensors, rows, strict=True))
            matrices = {site: ion_matrix(*x) for site, x in sites if x[1].any() or x[2].any()}
            found.append(SpinTerms(lattice.bonds, bonds, np.zeros((0, 3)), matrices))
        return found

    @property
    def units(self) -> dict[str, str]:
        """Return the unit of each name that has one: the file's, or kelvin for theta."""
        assert self.lattice.laboratory is not None
        in_h = self.kelvin + abs(self.scalars[1:, 1]) > 0
        units = np.where(in_h, self.lattice.laboratory.unit, "K").tolist()
        return {
            x: unit for x, unit, of_g in zip(self.names, units, self.in_g, strict=True) if not of_g
        }

    @property
    def has_mean_field(self) -> bool:
        return bool(self.scalars[:, 1].any())

    @property
    def curie_weiss(self) -> Array:
        """Return the coefficients [1 + k] of the Curie-Weiss temperature, with zJ and theta."""
        squares = np.array([k * (k + 2) / 4 for k in self.lattice.halves])
        pairs = squares[np.array(self.lattice.bonds, dtype=int).reshape(-1, 2)].prod(1)
        of_bonds = -2 / 9 * np.einsum("kbaa,b->k", self.exchange, pairs) / squares.sum()
        return np.asarray(of_bonds - self.scalars[:, 1] * squares.mean() / 3 + self.scalars[:, 2])

    def with_usual_axes(self, values: Array) -> Array:
        """Rename the axes of a powder so that its first anisotropic ion has 0 <= E/D <= 1/3.

        That is done only where other values within the bounds describe the turned magnet exactly.
        """
        if not self.ions[1:].any() or self.multipoles.any():
            return values
        stack = np.concatenate([self.exchange, traceless(self.ions), self.g], 1)
        tensors = np.tensordot(np.r_[1, values], stack, 1)
        slopes = stack[1:].reshape(len(values), -1)
        ion = self.exchange.shape[1] + int(self.ions[1:].any((0, 2, 3)).argmax())
        for order in map(list, itertools.permutations(range(3))):
            turned = tensors[:, order][:, :, order]
            (x, y, z) = turned[ion].diagonal()
            change = (turned - tensors).flatten()
            step = np.linalg.lstsq(slopes.T, change)[0]
            is_exact = not cleaned(step @ slopes - change, 1e3 * abs(tensors).max()).any()
            is_allowed = ((values + step).clip(*self.bounds) == values + step).all()
            if is_exact and is_allowed and 0 <= (x - y) * z <= z * z:
                return np.asarray(values + step)
        return values
