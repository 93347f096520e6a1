"""Permutations of the sites that keep the Hamiltonian, found from the graph alone.

The search individualizes one site at a time and refines the colours of the others. Every
permutation is verified, so a search that runs out of budget only finds a smaller group.
"""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .anisotropy import Anisotropy, Array
from .lattice import Lattice

Indices = NDArray[np.int64]
REFINEMENT_BUDGET = 5000


def _kinds(values: Array) -> Indices:
    """Return a number for each row, which those share that differ by rounding alone."""
    rows = values.reshape(len(values), 9) / abs(values).max(initial=1e-300)
    return np.unique(rows.round(10) + 0.0, axis=0, return_inverse=True)[1]


def _ions(lattice: Lattice) -> Indices:
    """Return the kind of each site."""
    anisotropy = lattice.anisotropy or Anisotropy()
    kinds = [
        lattice.halves,
        *(_kinds(np.array(x)) for x in (anisotropy.single_ion, anisotropy.g) if x),
    ]
    kinds.append(np.unique(lattice.multipoles, axis=0, return_inverse=True)[1])
    return np.unique(np.array(kinds).T, axis=0, return_inverse=True)[1]


class _Search:
    def __init__(self, lattice: Lattice) -> None:
        first, second = np.array(lattice.bonds, dtype=int).reshape(-1, 2).T
        kind = np.tile(np.unique(lattice.couplings, return_inverse=True)[1], 2)
        if lattice.anisotropy:  # no symmetry here turns the spins
            kind = _kinds(np.r_[lattice.tensors, lattice.tensors.mT])
        self.source = np.r_[first, second]
        self.target = np.r_[second, first]
        self.kind = np.full((lattice.sites, lattice.sites), -1, dtype=np.int32)
        self.kind[self.source, self.target] = kind
        noise = np.random.default_rng(0).integers(1 << 62, size=2 * lattice.sites + len(kind) + 2)
        self.of_colour, self.heard, by_kind = np.split(
            noise, [lattice.sites + 1, 2 * lattice.sites + 2]
        )
        self.edge = by_kind[kind] | 1
        self.budget = REFINEMENT_BUDGET
        self.spin = _ions(lattice)

    def refine(self, colour: Indices, single: int | None = None) -> Indices:
        """Give `single` a colour of its own, then split colours by their neighbours' colours."""
        self.budget -= 1
        if single is not None:
            colour = np.where(np.arange(len(colour)) == single, colour.max() + 1, colour)
        while True:
            summary = self.of_colour[colour]
            np.add.at(summary, self.target, self.heard[colour[self.source]] * self.edge)
            finer = np.unique(summary, return_inverse=True)[1]
            if finer.max() < len(np.unique(colour)):
                return finer
            colour = finer

    def match(self, path: list[tuple[Indices, int]], image: Indices) -> Indices | None:
        """Find a symmetry that takes the colouring at the head of `path` to `image`."""
        pending: list[tuple[int, Indices, int | None]] = [(0, image, None)]
        while pending and self.budget > 0:
            depth, image, single = pending.pop()
            image = image if single is None else self.refine(image, single)
            colour, site = path[depth]
            if not np.array_equal(np.bincount(colour), np.bincount(image)):
                continue
            if depth < len(path) - 1:
                pending += [
                    (depth + 1, image, int(k)) for k in np.flatnonzero(image == colour[site])
                ]
                continue
            moved = np.argsort(image)[colour]
            before = self.kind[self.source, self.target]
            after = self.kind[moved[self.source], moved[self.target]]
            if np.array_equal(after, before) and np.array_equal(self.spin[moved], self.spin):
                return moved
        return None


def _orbits(maps: list[Indices], size: int) -> Indices:
    """Return the orbit of each of `size` items under these maps."""
    from scipy.sparse import coo_array  # a slow import, which most estimates do without
    from scipy.sparse.csgraph import connected_components

    source = np.tile(np.arange(size), len(maps) + 1)
    target = np.concatenate([np.arange(size), *maps])
    graph = coo_array((np.ones(len(source), dtype=bool), (source, target)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


@lru_cache(maxsize=8)
def generators(lattice: Lattice) -> list[Indices]:
    """Return site permutations that generate the symmetry group."""
    search = _Search(lattice)
    colour = search.refine(search.spin)
    path = []
    while colour.max() < lattice.sites - 1:
        site = int(np.argmax(np.bincount(colour)[colour]))
        path.append((colour, site))
        colour = search.refine(colour, site)
    path.append((colour, 0))

    found: list[Indices] = []
    orbit = np.arange(lattice.sites)
    for depth in reversed(range(len(path) - 1)):
        colour, site = path[depth]
        for other in np.flatnonzero(colour == colour[site]):
            if orbit[other] != orbit[site] and search.budget > 0:
                moved = search.match(path[depth + 1 :], search.refine(colour, int(other)))
                if moved is not None:
                    found.append(moved)
                    orbit = _orbits(found, lattice.sites)
    return found


def bond_permutations(lattice: Lattice, most: int = 1024) -> Tensor:
    """Return symmetries as maps of the bonds, [count, B]: the whole group,
    or `most` of its elements.
    """
    bonds = list(lattice.bonds)
    kinds = [0] * len(lattice.bonds)
    if lattice.has_tensors:  # whose rotated bonds must be the same from either end
        bonds = lattice.rotated.ends
        kinds = _kinds(lattice.rotated.rotations).tolist()
    terms = list(zip(bonds, kinds, strict=True))
    place = {(frozenset(bond), kind): index for index, (bond, kind) in enumerate(terms)}
    moves = [
        np.array([place[frozenset((moved[i], moved[j])), kind] for (i, j), kind in terms])
        for moved in generators(lattice)
    ]
    elements = [np.arange(len(bonds))]
    seen = {elements[0].tobytes()}
    for element in elements:
        for product in (move[element] for move in moves):
            if len(elements) < most and product.tobytes() not in seen:
                seen.add(product.tobytes())
                elements.append(product)
    return torch.from_numpy(np.stack(elements))


@lru_cache(maxsize=8)
def pair_orbits(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Return all pairs i < j as [2, pairs], and the orbit of each under the symmetries."""
    first, second = np.triu_indices(lattice.sites, 1)
    place = np.zeros((lattice.sites, lattice.sites), dtype=np.int64)
    place[first, second] = place[second, first] = np.arange(len(first))
    orbit = _orbits([place[g[first], g[second]] for g in generators(lattice)], len(first))
    return torch.from_numpy(np.stack([first, second])), torch.from_numpy(orbit)
