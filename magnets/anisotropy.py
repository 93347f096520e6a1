"""What a magnet has beyond isotropic exchange, and the symmetries that this leaves."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .stevens import COUNT, ORDERS, RANKS, turned_multipoles

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Matrix = tuple[float, ...]  # nine numbers, row by row
Direction = tuple[float, ...]
AXES: dict[str, Direction] = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
POWDER: Direction = ()
UNSEEN: Direction = (0.0, 0.0, 0.0)  # for work that has no field, and measures no spin
ROUNDING = 1e-11  # of the largest entry, which is all that a rotation or a symmetry may lose
IDENTITY = np.eye(3)


def flat(matrices: ArrayLike) -> tuple[Matrix, ...]:
    return tuple(map(tuple, (np.reshape(matrices, (-1, 9)) + 0.0).tolist()))


def as_rows(multipoles: Array) -> tuple[tuple[float, ...], ...]:
    """Return the form that `Anisotropy` keeps, which is empty if all are zero."""
    return tuple(map(tuple, (multipoles + 0.0).tolist())) if multipoles.any() else ()


def square(matrices: ArrayLike) -> Array:
    return np.reshape(np.asarray(matrices, dtype=float), (-1, 3, 3))


def cross_matrix(d: ArrayLike) -> Array:
    """Return the tensor of d.(S_i x S_j)."""
    return np.asarray(np.cross(np.asarray(d, dtype=float), IDENTITY))


def cross_vector(tensors: Array) -> Array:
    """Return the d of their antisymmetric parts."""
    return np.asarray((tensors - tensors.mT)[..., [1, 2, 0], [2, 0, 1]] / 2)


def traceless(tensors: Array) -> Array:
    return np.asarray(tensors - np.einsum("...aa", tensors)[..., None, None] / 3 * IDENTITY)


def cleaned(values: Array, size: float | None = None) -> Array:
    """Drop what is mere rounding beside `size`, or beside the largest of the tensors."""
    size = abs(values).max(initial=0) if size is None else size
    return np.where(abs(values) > ROUNDING * size, values, 0.0)


@dataclass(frozen=True)
class Anisotropy:
    """What a magnet has beyond J S_i.S_j. Each of the lists may be empty.

    H gains S_i.exchange.S_j on each bond, and S.single_ion.S on each site. The field lies along
    the `direction` n, and acts on n.g.S, where `g` is in units of the magnet's own. The
    `multipoles` of each site are its static field and its crystal field, as `stevens.py` has them.
    """

    exchange: tuple[Matrix, ...] = ()
    single_ion: tuple[Matrix, ...] = ()
    g: tuple[Matrix, ...] = ()
    direction: Direction = AXES["z"]
    # How the chains take it, which changes no observable: the shift of their rotated bonds, from
    # 0 to 1, and the least weight that they give a loop, over that of an isotropic one.
    shift: float = 1.0
    floor: float = 1.0
    multipoles: tuple[tuple[float, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.exchange or self.single_ion or self.g or self.multipoles)

    @cached_property
    def _rows(self) -> Array:
        return np.reshape(self.multipoles, (-1, COUNT))

    @cached_property
    def _orders(self) -> NDArray[np.int64]:
        """Return the q of the multipoles that some site has."""
        return np.asarray(ORDERS[self._rows.any(0)])

    @property
    def has_static_field(self) -> bool:
        """Tell whether time reversal is broken even in no field."""
        return bool(self._rows[:, RANKS[1]].any())

    def of_sites(self, sites: Iterable[int]) -> "Anisotropy":
        """Return the anisotropy of these sites alone, and of no bond."""
        sites = list(sites)
        ions, g = (tuple(x[k] for k in sites) if x else () for x in (self.single_ion, self.g))
        multipoles = as_rows(self._rows[sites]) if self.multipoles else ()
        return replace(self, exchange=(), single_ion=ions, g=g, multipoles=multipoles)

    def turned(self, frame: Array) -> "Anisotropy":
        """Return the same anisotropy in the axes that are the rows of `frame`."""
        exchange, ions, g = (
            flat(cleaned(frame @ square(x) @ frame.T))
            for x in (self.exchange, self.single_ion, self.g)
        )
        direction = self.direction and tuple(cleaned(frame @ self.direction).tolist())
        found = replace(self, exchange=exchange, single_ion=ions, g=g, direction=direction)
        if not self.multipoles:
            return found
        return replace(found, multipoles=as_rows(turned_multipoles(self._rows, frame)))

    @property
    def component(self) -> str:
        """Return the component of a correlation that has both spins along the direction."""
        return 2 * next((x for x, axis in AXES.items() if axis == self.direction), "n")

    @cached_property
    def probes(self) -> tuple[Array, float]:
        """Return the vectors [P, sites or 1, 3] of the spin along n, and of the moment if that is
        no multiple of it.

        Then that multiple, or else 1. The field acts on the last.
        """
        spin = np.array(self.direction or AXES["z"])[None]
        if not self.g or not spin.any():
            return spin[None], 1.0
        moment = cleaned(spin @ square(self.g))[:, 0]
        ratio = float(moment[0] @ spin[0])
        if ratio > 0 and not cleaned(moment - ratio * spin, ratio).any():
            return spin[None], ratio
        return np.stack(np.broadcast_arrays(spin, moment)), 1.0

    @cached_property
    def _distinct(self) -> Array:
        """Return the tensors of H, each once."""
        return square(sorted({*self.exchange, *self.single_ion}))

    @cached_property
    def modulus(self) -> int:
        """Return the modulus within which S^z is conserved: 0 if outright,
        2 for its parity, or else 1.
        """
        tensors = cleaned(self._distinct)
        vectors = self.probes[0]
        if tensors[:, 2, :2].any() or tensors[:, :2, 2].any() or vectors[..., :2].any():
            return 1
        if (self._orders % 2).any():
            return 1
        return 0 if _is_axial(tensors) and not self._orders.any() else 2

    @cached_property
    def is_real(self) -> bool:
        """Tell whether no term has one S^y."""
        tensors = cleaned(self._distinct)
        vectors = self.probes[0]
        if (self._orders < 0).any():
            return False
        return not (tensors[:, 1, ::2].any() or tensors[:, ::2, 1].any() or vectors[..., 1].any())

    @property
    def is_diagonal(self) -> bool:
        """Tell whether each tensor of H is diagonal, and the moment lies along z."""
        return self.modulus != 1 and self.is_real

    @cached_property
    def _all(self) -> Array:
        """Return the distinct tensors of H and of g."""
        return square(sorted({*self.exchange, *self.single_ion, *self.g}))

    def _axes(self) -> list[Array]:
        """Return the direction, and each axis that all tensors may share."""
        axes = [np.array(self.direction or UNSEEN), *IDENTITY[::-1]]
        for tensors in (self._distinct, self._all):
            weights = np.random.default_rng(0).normal(size=len(tensors))
            mixed = np.tensordot(weights / abs(tensors).max(initial=1e-300), tensors, 1)
            axes += [1e4 * cross_vector(mixed), *np.linalg.eigh(mixed + mixed.T)[1].T]
        fields = self._rows[:, RANKS[1]]
        return _units([*axes, *fields / abs(fields).max(initial=1e-300)])

    def best_frame(self, along_z: bool) -> Array:
        """Return the frame with the smallest sectors, and with real numbers if it can have them."""
        distinct = Anisotropy(flat(self._distinct), (), tuple(set(self.g)), self.direction)
        distinct = replace(distinct, multipoles=tuple(sorted(set(self.multipoles))))
        axes = distinct._axes()
        options = axes[:1] if along_z else axes
        z = min(
            options, key=lambda x: (0, 2, 1).index(distinct.turned(next(_frames(x, axes))).modulus)
        )
        return next(
            (x for x in _frames(z, axes) if distinct.turned(x).is_real), next(_frames(z, axes))
        )

    def symmetry_of_powder(self) -> tuple[Array, str]:
        """Return a frame, and which directions are alike in it.

        These are all (sphere), those around z (axis), the eight mirror images of each (octant),
        only the opposite ones (none), or with a static field not even those (whole).
        """
        if self.has_static_field:
            return IDENTITY, "whole"
        size = abs(self._all).max(initial=0)
        if not (cleaned(traceless(self._all), size).any() or self.multipoles):
            return IDENTITY, "sphere"
        axes = replace(self, direction=POWDER)._axes()
        frames = [x for z in axes for x in _frames(z, axes)]
        turned = [(x, cleaned(x @ self._all @ x.T), self.turned(x)._orders) for x in frames]
        for frame, in_frame, orders in turned:
            is_tilted = in_frame[:, 2, :2].any() or in_frame[:, :2, 2].any()
            if not (is_tilted or orders.any()) and _is_axial(in_frame):
                return frame, "axis"
        for frame, in_frame, orders in turned:
            if not ((in_frame * (1 - IDENTITY)).any() or (orders % 2).any() or (orders < 0).any()):
                return frame, "octant"
        return IDENTITY, "none"

    def to_dict(self) -> dict[str, Any]:
        names = ("exchange", "single_ion", "g", "direction", "multipoles")
        return {x: getattr(self, x) for x in names}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Anisotropy":
        exchange, ions, g = (flat(stored[x]) for x in ("exchange", "single_ion", "g"))
        multipoles = as_rows(np.array(stored.get("multipoles", ()), dtype=float))
        return cls(exchange, ions, g, tuple(stored["direction"]), multipoles=multipoles)


def _is_axial(tensors: Array) -> bool:
    """Tell whether their xy blocks commute with turns about z."""
    apart = [tensors[:, 0, 0] - tensors[:, 1, 1], tensors[:, 0, 1] + tensors[:, 1, 0]]
    return not cleaned(np.array(apart), abs(tensors).max(initial=0)).any()


def _units(vectors: Iterable[Array]) -> list[Array]:
    """Return the vectors that are no mere rounding, with the length 1, and each axis once."""
    found: list[Array] = []
    for vector in vectors:
        if (length := math.hypot(*vector)) > 1e-4:
            unit = vector / length
            if all(abs(unit - (unit @ x) * x).max() > ROUNDING for x in found):
                found.append(unit)
    return found


def _frames(z: Array, axes: list[Array]) -> Iterator[Array]:
    """Return right-handed frames with this z, and with one of the `axes` in the yz or xz plane."""
    for y in _units(x for a in [IDENTITY[1], *axes] for x in (a - (a @ z) * z, np.cross(z, a))):
        yield np.array([np.cross(y, z), y, z])


def strength(coupling: float, tensor: Matrix | None) -> float:
    """Return the root mean square of a bond's singular values, with the sign of its trace."""
    if tensor is None or not any(tensor):
        return coupling
    trace = sum(tensor[::4])
    size = (coupling**2 + 2 * coupling * trace / 3 + sum(x * x for x in tensor) / 3) ** 0.5
    return float(size if 3 * coupling + trace >= 0 else -size)
