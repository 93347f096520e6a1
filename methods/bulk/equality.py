"""Whether two connected pieces of a crystal have the same Hamiltonian.

They have if some renumbering of the sites, with some change of the cell vectors, turns each term of
one into a term of the other. The search for that map may miss a very skewed change of the cell. The
pieces then count as unequal, which costs time and changes no result.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...magnets.anisotropy import Array
from ...magnets.unit_cell import Link, UnitCell

Integers = NDArray[np.int64]
Place = tuple[int, tuple[int, ...]]  # a site, and the cell that it lies in
MOST_TRIALS = 20_000  # steps of the search, which only a very symmetric large cell uses up


def ion_terms(crystal: UnitCell) -> list[list[float]]:
    """Return the spin and the tensors of each site, rounded so that equal ions compare equal."""
    tensors = (crystal.anisotropy.of_sites([k]) for k in range(len(crystal.basis)))
    return [
        [
            count,
            *(float(f"{y:.9g}") for matrix in x.single_ion + x.g + x.multipoles for y in matrix),
        ]
        for count, x in zip(crystal.halves, tensors, strict=True)
    ]


def _exchange(link: Link) -> tuple[float, ...]:
    return tuple(float(f"{x:.9g}") for x in (link.coupling, *(link.tensor or ())))


def _neighbours(crystal: UnitCell) -> dict[int, dict[Place, tuple[float, ...]]]:
    """Return the exchange from each site of the home cell to each of its neighbours."""
    found: dict[int, dict[Place, tuple[float, ...]]] = defaultdict(dict)
    for link in crystal.links:
        for x in (link, link.reversed):
            found[x.first][x.second, x.offset] = _exchange(x)
    return found


def _bands(crystal: UnitCell, momenta: Array) -> Array:
    sites = len(crystal.basis)
    matrix = np.zeros((len(momenta), sites, sites), dtype=complex)
    for x in crystal.links:
        matrix[:, x.first, x.second] += x.strength * np.exp(2j * np.pi * momenta @ x.offset)
    return np.asarray(np.linalg.eigvalsh(matrix + matrix.conj().mT))


def _changes_of_cell(one: UnitCell, other: UnitCell) -> Iterator[Integers]:
    """Yield the maps of the offsets under which both have the same bands at some momentum."""
    axes = len(one.cell)
    entries = list(itertools.product((1, 0, -1), repeat=axes**2))
    maps = np.array(entries, dtype=int).reshape(len(entries), axes, axes)
    maps = maps[abs(np.linalg.det(maps).round()) == 1]
    momentum = np.sqrt([2.0, 3.0, 5.0][:axes]) % 1
    wanted = _bands(other, momentum[None])
    apart = abs(_bands(one, maps @ momentum) - wanted).max(1)
    yield from maps[apart <= 1e-7 * abs(wanted).max()]


def are_equal(one: UnitCell, other: UnitCell) -> bool:
    sizes = [(len(x.cell), len(x.basis), len(x.links)) for x in (one, other)]
    ions = ion_terms(one)
    other_ions = ion_terms(other)
    if sizes[0] != sizes[1] or sorted(ions) != sorted(other_ions):
        return False
    around = _neighbours(one)
    other_around = _neighbours(other)
    trials = itertools.count()

    def keeps_bonds(site: int, images: dict[int, Place], change: Integers) -> bool:
        """Tell whether the bonds from `site` to the sites that are mapped so far have images."""
        image, home = images[site]
        for (neighbour, offset), exchange in around[site].items():
            if neighbour in images:
                target, cell = images[neighbour]
                step = np.array(offset, dtype=int) @ change + cell - np.array(home, dtype=int)
                if other_around[image].get((target, tuple(map(int, step)))) != exchange:
                    return False
        return True

    def options(images: dict[int, Place], change: Integers) -> Iterator[tuple[int, Place]]:
        """Yield the images that one more site could have. It is a neighbour of a mapped one."""
        if not images:
            yield from ((0, (k, (0,) * len(one.cell))) for k in range(len(ions)))
            return
        known, (site, offset) = next(
            (k, place) for k in images for place in around[k] if place[0] not in images
        )
        image, home = images[known]
        for target, step in other_around[image]:
            cell = np.add(home, step) - np.array(offset, dtype=int) @ change
            yield site, (target, tuple(map(int, cell)))

    def completes(images: dict[int, Place], change: Integers) -> bool:
        if len(images) == len(ions):
            return True
        taken = {image for image, _ in images.values()}
        for site, place in options(images, change):
            if place[0] in taken or ions[site] != other_ions[place[0]]:
                continue
            if next(trials) > MOST_TRIALS:
                return False
            longer = images | {site: place}
            if keeps_bonds(site, longer, change) and completes(longer, change):
                return True
        return False

    return any(completes({}, change) for change in _changes_of_cell(one, other))
