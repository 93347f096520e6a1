"""A crystal's symmetry operations, and what they do to its sites and bonds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .families import Step

Array = NDArray[np.float64]
SAME_PLACE = 0.1  # angstroms, which allows for coordinates such as 0.333


def separation(first: Array, second: Array, cell: Array) -> Array:
    """Return the distance between the nearest copies of fractional positions [..., 3]."""
    step = first - second
    return np.asarray(np.linalg.norm((step - step.round()) @ cell, axis=-1))


def orbit(position: Array, operations: Array, cell: Array) -> Array:
    """Return the distinct images [count, 3] under `operations` [G, 3, 4],
    of its special position.
    """
    images = operations @ np.r_[position, 1]
    shifts = images[separation(images, position, cell) < SAME_PLACE] - position
    images = operations @ np.r_[position + (shifts - shifts.round()).mean(0), 1]
    same = separation(images[:, None], images, cell) < SAME_PLACE
    return np.asarray(images[same.argmax(1) == np.arange(len(images))] % 1).round(6) % 1


def keeps_lengths(operations: Array, cell: Array) -> bool:
    turns = cartesian(operations, cell)
    return bool(abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max() < 0.02)


def cartesian(operations: Array, cell: Array) -> Array:
    return np.asarray(cell.T @ operations[:, :, :3] @ np.linalg.inv(cell.T))


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """`operations` [G, 3, 4] act on the fractional `basis` [n, 3].

    The `cell` has its vectors as rows.
    """

    operations: Array
    cell: Array
    basis: Array

    @cached_property
    def _moves(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the site [G, n] that each one goes to,
        and the cell [G, n, 3] in which it lands.
        """
        moved = np.c_[self.basis, np.ones(len(self.basis))] @ self.operations.transpose(0, 2, 1)
        site = np.stack([separation(x[:, None], self.basis, self.cell).argmin(1) for x in moved])
        return site, (moved - self.basis[site]).round().astype(int)

    @cached_property
    def rotations(self) -> Array:
        """Return the rotations [G, 3, 3], Cartesian and proper, since a spin is an axial vector."""
        left, _, right = np.linalg.svd(cartesian(self.operations, self.cell))
        return np.asarray(left @ right * np.linalg.det(left @ right)[:, None, None])

    def site_images(self, site: int) -> Iterator[tuple[int, Array]]:
        return zip(self._moves[0][:, site].tolist(), self.rotations, strict=True)

    def bond_images(self, bond: Step) -> Iterator[tuple[Step, Array]]:
        """Return a bond's image under each operation, with its rotation.

        The first site goes to the first.
        """
        (site, shift) = self._moves
        (i, j, offset) = bond
        turned = (self.operations[:, :, :3] @ np.array(offset)).round(6)
        for k, rotation in enumerate(self.rotations):
            if (turned[k] == turned[k].round()).all():
                step = tuple((turned[k].astype(int) + shift[k, j] - shift[k, i]).tolist())
                yield (int(site[k, i]), int(site[k, j]), step), rotation
            # In a cell that is not the group's own, a lattice vector may turn into a centring.
            else:
                start = self.basis[site[k, i]]
                end = start + self.operations[k, :, :3] @ (self.basis[j] + offset - self.basis[i])
                other = int(separation(end, self.basis, self.cell).argmin())
                step = tuple((end - self.basis[other]).round().astype(int).tolist())
                yield (int(site[k, i]), other, step), rotation

    def classes(self, bonds: Iterable[Step]) -> list[list[Step]]:
        """Return the bonds, each listed `one_way`, in groups that the symmetry relates."""
        found = []
        left = dict.fromkeys(bonds)
        while left:
            images = {one_way(x) for x, _ in self.bond_images(next(iter(left)))}
            found.append([x for x in left if x in images])
            left = {x: None for x in left if x not in images}
        return found


def reversed_bond(bond: Step) -> Step:
    return bond[1], bond[0], tuple(-x for x in bond[2])


def one_way(bond: Step) -> Step:
    """Return one form of a bond, which is the same from either end."""
    return min(bond, reversed_bond(bond))
