"""The most compact tori of a unit cell (docs/lanczos.md, "Tori").

A torus differs from the infinite crystal by the closed walks that wind around it. Their summed
weight, with |J| for each step, is a mean of ln det over its momenta, and is the measure here.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .space_group import Array
from .unit_cell import Periods, UnitCell, wrap

EVALUATIONS = 300_000  # momenta of all candidates of one size. Beyond that they are drawn
BATCH_ELEMENTS = 200_000  # of the matrices of the tori that are rated at once
NEARLY = 1.5  # the factor in the winding weight that a higher symmetry is worth
SEARCHED_CELLS = 600  # a larger torus is a multiple of a smaller one, if it can be


class Torus(NamedTuple):
    frustrates: bool  # whether it frustrates what the crystal's strongest bonds leave free
    winding: float
    periods: Periods

    @property
    def cells(self) -> int:
        return math.prod(_diagonal(self.periods))


def _diagonals(cells: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (cells,)
    for side in (x for x in range(1, cells + 1) if axes > 1 and cells % x == 0):
        yield from ((side, *rest) for rest in _diagonals(cells // side, axes - 1))


def _periods(diagonal: tuple[int, ...], shears: Iterable[int]) -> Periods:
    shear = iter(shears)
    axes = range(len(diagonal))
    return tuple(
        tuple(next(shear) if j < i else diagonal[i] * (i == j) for j in axes) for i in axes
    )


def candidates(cells: int, axes: int) -> list[Periods]:
    """List each torus of so many cells once, or else a draw, with the multiples of small ones."""
    ranges = {x: [x[j] for i in range(axes) for j in range(i)] for x in _diagonals(cells, axes)}
    most = max(EVALUATIONS // cells, 40)
    if sum(map(math.prod, ranges.values())) <= most:
        return [
            _periods(x, y)
            for x, bounds in ranges.items()
            for y in itertools.product(*map(range, bounds))
        ]
    draw = random.Random(0)
    drawn = draw.choices(list(ranges), list(map(math.prod, ranges.values())), k=most)
    found = [_periods(x, map(draw.randrange, ranges[x])) for x in drawn]
    found.append(_periods(min(ranges, key=max), itertools.repeat(0)))
    for factor in range(2, int(cells ** (1 / axes)) + 2):
        if cells % factor**axes == 0 and cells // factor**axes <= 4:
            found += [scaled(x, factor) for x in candidates(cells // factor**axes, axes)]
    return found


def scaled(periods: Periods, factor: int) -> Periods:
    return tuple(tuple(factor * x for x in row) for row in periods)


def _diagonal(periods: Periods) -> tuple[int, ...]:
    return tuple(row[k] for k, row in enumerate(periods))


def _momenta(tori: Sequence[Periods]) -> Array:
    """Return the momenta [tori, cells, axes] of tori with one diagonal, in reciprocal units."""
    box = np.indices(_diagonal(tori[0])).reshape(len(tori[0]), -1)
    return np.asarray((np.linalg.inv(tori) @ box).transpose(0, 2, 1))


class Tori:
    def __init__(self, crystal: UnitCell) -> None:
        self.crystal = crystal
        self.axes = len(crystal.cell)
        halves = crystal.halves
        links = [x for x in crystal.links if x.strength]
        self.links = links
        self.offsets = np.array([x.offset for x in links])
        self.weights = np.array(
            [x.strength * (halves[x.first] * halves[x.second]) ** 0.5 for x in links]
        )
        self.largest = self._levels(np.zeros((1, self.axes)), abs(self.weights))[0, -1]

    def _hopping(self, momenta: Array, weights: Array) -> NDArray[np.complex128]:
        sites = len(self.crystal.basis)
        matrix = np.zeros((len(momenta), sites, sites), dtype=complex)
        terms = weights * np.exp(2j * np.pi * (momenta @ self.offsets.T))
        for link, term in zip(self.links, terms.T, strict=True):
            matrix[:, link.first, link.second] += term
        return matrix + matrix.conj().transpose(0, 2, 1)

    def _levels(self, momenta: Array, weights: Array) -> Array:
        return np.asarray(np.linalg.eigvalsh(self._hopping(momenta, weights)))

    def _walks(self, momenta: Array, cells: int) -> Array:
        """Sum the walks at each momentum.

        They reach about as far as a torus of so many `cells` is wide.
        """
        step = 1 / (self.largest * (1 + 12 / self.axes / cells ** (2 / self.axes)))
        matrix = np.eye(len(self.crystal.basis)) - step * self._hopping(momenta, abs(self.weights))
        return np.asarray(-np.linalg.slogdet(matrix)[1])

    @cached_property
    def _orders(self) -> Array:
        """Return the wave vectors that satisfy every one of as many of the strongest bonds
        as can be.
        """
        found = corners = np.array(list(itertools.product((0, 0.5), repeat=self.axes)))
        for least in sorted(set(abs(self.weights)), reverse=True):
            strong = self.weights * (abs(self.weights) >= least)
            # Each sublattice must be satisfied, so the whole spectrum is compared.
            free = self._levels(corners[:1], -abs(strong))
            satisfied = abs(self._levels(corners, strong) - free).max(1) < 1e-9 * self.largest
            if not satisfied.any():
                break
            found = corners[satisfied]
        return found

    @cached_property
    def _point_group(self) -> NDArray[np.int64]:
        """Return the maps of the momenta that keep the bands."""
        maps = np.array(list(itertools.product((-1, 0, 1), repeat=self.axes**2))).reshape(
            -1, self.axes, self.axes
        )
        maps = maps[abs(np.linalg.det(maps).round()) == 1]
        for momentum in np.random.default_rng(0).random((2, self.axes)):
            bands = self._levels(np.r_[[momentum], maps @ momentum], self.weights)
            maps = maps[abs(bands[1:] - bands[0]).max(1) < 1e-9 * self.largest]
        return np.asarray(maps)

    def symmetries(self, periods: Periods) -> int:
        moved = np.array(periods) @ self._point_group @ np.linalg.inv(periods)
        return int((abs(moved - moved.round()).max((1, 2)) < 1e-6).sum())

    def merges_bonds(self, periods: Periods) -> bool:
        """Tell whether two bonds fall on one pair of the torus, or one leads to its own site."""
        ends = [
            (x.first, x.second, wrap(x.offset, periods))
            for link in self.crystal.links
            for x in (link, link.reversed)
        ]
        return len(set(ends)) < len(ends)

    def frustrates(self, periods: Periods) -> bool:
        """Tell whether a torus frustrates what the crystal's strongest bonds leave free."""
        return bool(self._frustrate([periods])[0])

    def _frustrate(self, tori: Sequence[Periods]) -> NDArray[np.bool_]:
        return np.asarray(~(np.array(tori) @ self._orders.T % 1 == 0).all(1).any(1))

    def _batches(self, options: Iterable[Periods]) -> Iterator[list[Periods]]:
        """Yield the tori in sets that have one diagonal, and that fit into the memory."""
        for diagonal, same in itertools.groupby(sorted(options, key=_diagonal), _diagonal):
            elements = math.prod(diagonal) * max(len(self.crystal.basis) ** 2, len(self.links))
            while batch := list(itertools.islice(same, BATCH_ELEMENTS // elements + 1)):
                yield batch

    def rated(self, options: list[Periods], cells: int) -> list[Torus]:
        """Return the tori with the best first, as the walks of about so many `cells` rate them."""
        side = min(round(3 * cells ** (1 / self.axes)) + 6, round(EVALUATIONS ** (1 / self.axes)))
        fine = _periods((side,) * self.axes, itertools.repeat(0))
        infinite = self._walks(_momenta([fine])[0] + 0.25 / side, cells).mean()
        found: list[Torus] = []
        for batch in self._batches(options):
            walks = self._walks(_momenta(batch).reshape(-1, self.axes), cells)
            windings = abs(walks.reshape(len(batch), -1).mean(1) - infinite)
            rounded = [float(f"{x:.6g}") for x in windings.tolist()]
            found += map(Torus, self._frustrate(batch).tolist(), rounded, batch)
        return sorted(found)

    def compact(self, cells: int) -> Periods:
        """Return the most symmetric of the tori that are nearly the most compact."""
        for factor in range(2, int(cells ** (1 / self.axes)) + 1) if cells > SEARCHED_CELLS else ():
            if (
                cells % factor**self.axes == 0
                and 12 <= cells // factor**self.axes <= SEARCHED_CELLS
            ):
                return scaled(self.compact(cells // factor**self.axes), factor)
        best, *_ = ranked = self.rated(candidates(cells, self.axes), cells)
        near = [x for x in ranked if x[:2] <= (best.frustrates, NEARLY * best.winding)]
        return max((x.periods for x in near), key=self.symmetries)

    def around(self, sites: float) -> Periods:
        """Return the best torus of about so many sites."""
        cells = max(sites / len(self.crystal.basis), 1)
        if cells > 200:
            factor = math.ceil((cells / 50) ** (1 / self.axes))
            return scaled(self.around(sites / factor**self.axes), factor)
        counts = {max(round(cells * x), 1) + k for x in (0.9, 1.0) for k in (0, 1)}
        return self.rated([_compact(self, x) for x in counts], round(cells))[0].periods


_compact = lru_cache(maxsize=256)(Tori.compact)
