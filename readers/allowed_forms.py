"""The tensors that a space group allows on a bond or a site, as a magnet file spells them."""

from collections.abc import Iterable

import numpy as np

from ..magnets.anisotropy import (
    ROUNDING,
    Array,
    cleaned,
    cross_matrix,
    cross_vector,
    square,
    traceless,
)
from ..magnets.families import Step
from ..magnets.space_group import SpaceGroup, reversed_bond
from ..magnets.stevens import COUNT, RANK_TWO, RANKS, rounded_off, turned_multipoles

TOLERANCE = 1e-3  # of a tensor's anisotropic part, which allows for entries such as 0.866
VECTOR_NAMES = ("D1", "D2", "D3")
PLACES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class Allowed:
    """The tensors that some rotations keep, each perhaps with a transposition."""

    def __init__(self, operations: Iterable[tuple[Array, bool]]) -> None:
        self.operations = list(operations)

    @classmethod
    def on_bond(cls, group: SpaceGroup, bond: Step) -> "Allowed":
        images = group.bond_images(bond)
        return cls((turn, x != bond) for x, turn in images if bond in (x, reversed_bond(x)))

    @classmethod
    def on_site(cls, group: SpaceGroup, site: int) -> "Allowed":
        return cls((turn, False) for image, turn in group.site_images(site) if image == site)

    def part(self, tensor: Array) -> Array:
        images = [turn @ (tensor.T if flip else tensor) @ turn.T for turn, flip in self.operations]
        return cleaned(np.mean(images, 0), abs(tensor).max())

    def multipoles(self, rows: Array) -> Array:
        """Return the allowed part of a site's multipoles."""
        images = [turned_multipoles(rows, turn) for turn, _ in self.operations]
        return rounded_off(np.mean(images, 0), rows, ROUNDING)

    def spelt_stevens(self) -> str:
        """Spell the Stevens terms. One that follows from another is a multiple of its name."""
        tensors = np.array(list(RANK_TWO.values()), dtype=float).reshape(5, 9)
        images = np.array([self.part(x).flatten() for x in square(tensors)])
        parts = {2: images @ tensors.T / (tensors**2).sum(1)}
        parts |= {k: self.multipoles(np.eye(COUNT))[RANKS[k], RANKS[k]] for k in (4, 6)}
        entries = []
        for rank, part in parts.items():
            orders = sorted(range(-rank, rank + 1), key=lambda q: (abs(q), -q))
            names = [f"B{rank}{q}".replace("-", "m") for q in orders]
            rows = _echelon(part[:, np.add(orders, rank)])
            free = [names[int((row != 0).argmax())] for row in rows]
            for name, factors in zip(names, rows.T, strict=True):
                if factors.any():
                    entries.append(f"{name} = {_entry(factors, free)}")
        return f"stevens = {{{', '.join(entries)}}}"

    def holds(self, tensor: Array) -> bool:
        off = cleaned(tensor - self.part(tensor), abs(tensor).max())
        return bool(np.linalg.norm(off) <= TOLERANCE * np.linalg.norm(traceless(tensor)))

    @property
    def symmetric(self) -> Array:
        """Return a basis [count, 3, 3], in which each member has one entry that no other has."""
        units = np.zeros((6, 3, 3))
        for unit, (a, b) in zip(units, PLACES, strict=True):
            unit[a, b] = unit[b, a] = 1
        rows = _echelon(np.array([[self.part(x)[place] for place in PLACES] for x in units]))
        return np.tensordot(rows, units, 1)

    @property
    def antisymmetric(self) -> Array:
        """Return a basis [count, 3] of the vector d, in which each member has one entry
        that no other has.
        """
        return _echelon(np.array([cross_vector(self.part(cross_matrix(x))) for x in np.eye(3)]))

    @property
    def parameters(self) -> int:
        return len(self.symmetric) + len(self.antisymmetric)

    def spelt(self, key: str = "J") -> str:
        """Spell the allowed tensor with the names A, B, C, ..., and D1, D2, D3 for the
        antisymmetric part.

        That part is `dm` on a bond. A g tensor may have one too, and a single ion has none.
        """
        tensors = self.symmetric
        names = list("ABCEFG")
        vectors = self.antisymmetric
        if key == "g":
            names[len(tensors) :] = VECTOR_NAMES
            tensors = np.array([*tensors, *map(cross_matrix, vectors)])
        text = f"{key} = [{', '.join(_entries(x, names) for x in tensors.transpose(1, 0, 2))}]"
        if key == "J" and len(vectors):
            text += f", dm = {_entries(vectors, VECTOR_NAMES)}"
        return text


def _echelon(rows: Array) -> Array:
    """Return the reduced row echelon form, without its rows of zeros."""
    rows = rows.copy()
    done = 0
    for column in range(rows.shape[1]):
        if abs(rows[done:, column]).max(initial=0) > 1e-6:
            best = done + int(abs(rows[done:, column]).argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            done = done + 1
    return np.asarray(rows[:done].round(6))


def _entry(factors: Array, names: Iterable[str]) -> str:
    terms = [f"{x:+.6g}*{name}" for x, name in zip(factors, names, strict=False) if x]
    text = "".join(terms).replace("+1*", "+").replace("-1*", "-").removeprefix("+")
    return f'"{text}"' if text else "0"


def _entries(factors: Array, names: Iterable[str]) -> str:
    """Spell three entries, from the `factors` [names, 3]."""
    return f"[{', '.join(_entry(x, names) for x in factors.T)}]"
