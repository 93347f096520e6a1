"""A chain as two repeating blocks A B A B ..., so that each bond joins a block or its neighbour."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...magnets.anisotropy import IDENTITY, UNSEEN, Anisotropy, Array, flat, square
from ...magnets.spin_operators import Complex, spin_matrices
from ...magnets.stevens import COUNT, ion_matrix
from ...magnets.unit_cell import UnitCell

Site = tuple[int, int]  # its number in the cell, and its cell
MOST_STATES = 300  # of two neighbouring blocks. A gate's work grows with their cube
LONGEST_PERIOD = 16  # sites of both blocks, of which 300 states allow only eight


def _sites_in_order(crystal: UnitCell) -> list[Site]:
    """Order the sites along the chain, as a chain of springs would, and return one cell's worth."""
    count = len(crystal.basis)
    stretch = np.zeros((len(crystal.links), count))
    for row, link in zip(stretch, crystal.links, strict=True):
        row[link.second] += 1
        row[link.first] -= 1
    places = np.linalg.lstsq(stretch, [-float(x.offset[0]) for x in crystal.links])[0]
    places = (places - places[0]).round(6)
    cells = -np.floor(places).astype(int)
    return [(k, int(cells[k])) for k in np.argsort(places + cells, kind="stable").tolist()]


def two_blocks(crystal: UnitCell) -> tuple[list[Site], list[Site], int] | None:
    """Return the sites of A and B and the cells of their period, or None if they are too large."""
    order = _sites_in_order(crystal)
    count = len(order)
    place = {site: number - cell * count for number, (site, cell) in enumerate(order)}
    ends = [(place[x.first], place[x.second] + x.offset[0] * count) for x in crystal.links]

    def sites(start: int, stop: int) -> list[Site]:
        return [(order[k % count][0], order[k % count][1] + k // count) for k in range(start, stop)]

    def states(block: list[Site]) -> int:
        return math.prod(crystal.halves[site] + 1 for site, _ in block)

    for cells in range(1, LONGEST_PERIOD // count + 1):
        period = cells * count
        shifted = np.add.outer(count * np.arange(cells), ends)
        options = []
        for start, size in itertools.product(range(count), range(1, period)):
            turn, within = np.divmod(shifted - start, period)
            if abs(np.diff(2 * turn + (within >= size))).max() <= 1:
                options.append((sites(start, start + size), sites(start + size, start + period)))
        if options:
            first, second = min(options, key=lambda x: max(map(states, x)))
            return (first, second, cells) if states(first + second) <= MOST_STATES else None
    return None


@dataclass(frozen=True)
class Blocks:
    """The operators of a chain. Those of a pair act on A B for the `parity` 0, and on B A for 1."""

    crystal: UnitCell
    anisotropy: Anisotropy  # with each bond's whole tensor, in axes that make H real if any do
    blocks: tuple[list[Site], list[Site]]
    cells: int

    @staticmethod
    @lru_cache(maxsize=4)  # Every offer, round and batch of fields needs the same operators.
    def of(crystal: UnitCell, is_probed: bool) -> "Blocks":
        found = two_blocks(crystal)
        assert found is not None
        tensors = [x.coupling * IDENTITY + square(x.tensor or (0,) * 9)[0] for x in crystal.links]
        anisotropy = replace(crystal.anisotropy, exchange=flat(tensors))
        if not (crystal.anisotropy or any(x.tensor for x in crystal.links)):
            anisotropy = replace(anisotropy, direction=Anisotropy().direction)
        if not is_probed:
            anisotropy = replace(anisotropy, direction=UNSEEN)
        return Blocks(crystal, anisotropy.turned(anisotropy.best_frame(False)), found[:2], found[2])

    @property
    def sites(self) -> int:
        return sum(map(len, self.blocks))

    @cached_property
    def dimensions(self) -> list[int]:
        return [math.prod(self.crystal.halves[k] + 1 for k, _ in x) for x in self.blocks]

    def pair(self, parity: int) -> list[Site]:
        first, second = self.blocks
        return (
            [*second, *((k, cell + self.cells) for k, cell in first)] if parity else first + second
        )

    def embedded(self, sites: list[Site], factors: dict[Site, Complex]) -> Complex:
        """Return the product of some sites' matrices, among the states of all the `sites`."""
        matrices = [factors.get(x, np.eye(self.crystal.halves[x[0]] + 1)) for x in sites]
        product = np.ones((1, 1), dtype=complex)
        for matrix in matrices:
            product = np.asarray(np.kron(product, matrix), dtype=complex)
        return product

    def spin(self, site: int, vector: Array) -> Complex:
        return np.tensordot(vector, spin_matrices(self.crystal.halves[site]), 1)

    @cached_property
    def hamiltonians(self) -> Complex:
        return np.array([self._hamiltonian(parity) for parity in (0, 1)])

    @cached_property
    def probes(self) -> Complex:
        return np.array([self._probes(parity) for parity in (0, 1)])

    def _hamiltonian(self, parity: int) -> Complex:
        """Return H of a pair in no field. Two pairs share a block, whose terms count half."""
        sites = self.pair(parity)
        left = sites[: len(self.blocks[parity])]
        found = 0 * self.embedded(sites, {})
        for link, tensor in zip(self.crystal.links, square(self.anisotropy.exchange), strict=True):
            for one in (x for x in sites if x[0] == link.first):
                other = (link.second, one[1] + link.offset[0])
                share = 0.5 if (one in left) == (other in left) else 1.0
                for axis, row in zip(IDENTITY, tensor, strict=True) if other in sites else ():
                    factors = {one: self.spin(one[0], axis), other: self.spin(other[0], row)}
                    found += share * self.embedded(sites, factors)
        for site in sites:
            of_site = self.anisotropy.of_sites([site[0]])
            tensor = square(of_site.single_ion).sum(0)
            multipoles = np.reshape(of_site.multipoles, (-1, COUNT)).sum(0)
            matrix = ion_matrix(self.crystal.halves[site[0]], tensor, multipoles)
            found += self.embedded(sites, {site: matrix}) / 2
        return found

    def _probes(self, parity: int) -> Complex:
        """Return a pair's half [P, states, states] of the spin along n, and of any moment."""
        sites = self.pair(parity)
        vectors = self.anisotropy.probes[0]
        vectors = np.broadcast_to(vectors, (len(vectors), len(self.crystal.basis), 3))
        terms = [
            [self.embedded(sites, {x: self.spin(x[0], v[x[0]])}) for x in sites] for v in vectors
        ]
        return np.asarray(np.sum(terms, 1) / 2)
