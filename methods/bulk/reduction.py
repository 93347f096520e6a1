"""The smallest unit cell with the same thermodynamics per site.

A CIF's cell may be centred, or hold several layers or chains that no bond joins.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...magnets.lattice import Lattice
from ...magnets.space_group import Array
from ...magnets.unit_cell import Link, UnitCell
from .equality import are_equal, ion_terms

Integers = NDArray[np.int64]
SAME = 2e-3  # of a cell vector
REPORTED_CELLS = 24  # so that q = pi / 2, 2 pi / 3 and pi are among the momenta


class Piece(NamedTuple):
    """A connected part of a crystal. It has a cell vector for each direction that it extends in."""

    crystal: UnitCell
    share: float  # of the whole crystal's sites, which this piece and its equals hold


def primitive(crystal: UnitCell) -> UnitCell:
    """Return the crystal in a cell with no centring, and without its bonds of no strength."""
    crystal = replace(crystal, links=tuple(x for x in crystal.links if x.strength), labels=None)
    while (smaller := _without_a_centring(crystal)) is not None:
        crystal = smaller
    return crystal


def distinct_pieces(crystal: UnitCell) -> list[Piece]:
    """Split a crystal into the pieces that no bond joins, and count equal ones together."""
    crystal = primitive(crystal)
    found: list[Piece] = []
    for piece in _pieces(crystal):
        share = len(piece.basis) / len(crystal.basis)
        twin = next((k for k, x in enumerate(found) if are_equal(x.crystal, piece)), None)
        if twin is None:
            found.append(Piece(piece, share))
        else:
            found[twin] = Piece(found[twin].crystal, found[twin].share + share)
    return found


def stand_in(crystal: UnitCell, with_pairs: bool = False) -> Lattice:
    """Return a small torus that has each bond on a pair of its own, or the molecule itself.

    It gives the units and the description of the crystal. For correlations and S(q), a chain's is
    longer, and then also names the pairs and the momenta that are reported.
    """
    axes = range(len(crystal.cell))
    reach = [max((abs(x.offset[k]) for x in crystal.links), default=0) for k in axes]
    least = REPORTED_CELLS if with_pairs and len(reach) == 1 else 0
    if not (
        crystal.links or crystal.anisotropy.single_ion or crystal.anisotropy.multipoles
    ):  # A lattice must have some term.
        nothing = ((0.0,) * 9,) * len(crystal.basis)
        crystal = replace(crystal, anisotropy=replace(crystal.anisotropy, single_ion=nothing))
    return crystal.repeated(tuple(max(2 * x + 2, least) if x else 1 for x in reach) or (1,))


def reduced(crystal: UnitCell) -> UnitCell:
    """Return one piece if all are equal, and otherwise the primitive cell."""
    first, *others = distinct_pieces(crystal)
    return primitive(crystal) if others else first.crystal


def _spanning(vectors: Iterable[ArrayLike], axes: int) -> Integers:
    """Return a basis [rank, axes] of the lattice that these vectors span, by Euclid's algorithm."""
    rows = [np.array(x) for x in vectors]
    basis = []
    for axis in range(axes):
        while len(leading := sorted((x for x in rows if x[axis]), key=lambda x: abs(x[axis]))) > 1:
            for row in leading[1:]:
                row -= row[axis] // leading[0][axis] * leading[0]
        basis += leading
        rows = [x for x in rows if not x[axis]]
    return np.array(basis, dtype=int).reshape(len(basis), axes)


def _without_a_centring(crystal: UnitCell) -> UnitCell | None:
    """Return the cell of fewer sites that one more translation gives, if there is one."""
    places = np.array(crystal.basis)
    count = len(crystal.basis)
    axes = len(crystal.cell)
    bonds = {x.term for x in crystal.links}
    for shift in places[1:] - places[0]:
        steps = np.round(count * shift).astype(int)
        image, cell = _located(places + shift, places)
        if not (steps % count).any() or image is None or len(set(image)) < count:
            continue
        moved = {_moved(x, image, cell).term for x in crystal.links}
        ions = ion_terms(crystal)
        if moved == bonds and [ions[k] for k in image] == ions:
            vectors = _spanning([steps, *count * np.eye(axes, dtype=int)], axes) / count
            return _in_cell(crystal, vectors)
    return None


def _located(points: Array, places: Array) -> tuple[list[int] | None, Integers]:
    """Return the site at each point, and the cell that it lies in.

    None if some point has no site.
    """
    apart = points[:, None] - places
    misses = abs(apart - apart.round()).max(2)
    site = misses.argmin(1)
    cells = (points - places[site]).round().astype(int)
    return site.tolist() if misses.min(1).max() < SAME else None, cells


def _moved(link: Link, image: list[int], cell: Integers, vectors: Array | None = None) -> Link:
    offset = np.array(link.offset) if vectors is None else link.offset @ np.linalg.inv(vectors)
    offset = (offset + cell[link.second] - cell[link.first]).round().astype(int)
    return link._replace(
        first=image[link.first], second=image[link.second], offset=tuple(offset.tolist())
    )


def _in_cell(crystal: UnitCell, vectors: Array) -> UnitCell:
    """Describe the crystal with these finer `vectors`, which are given in the old ones."""
    places = np.array(crystal.basis) @ np.linalg.inv(vectors)
    kept: list[int] = []
    for site, place in enumerate(places):
        if not kept or _located(place[None], places[kept])[0] is None:
            kept.append(site)
    image, cell = _located(places, places[kept])
    assert image is not None
    links = {x.either_way: x for x in (_moved(y, image, cell, vectors) for y in crystal.links)}
    return replace(
        crystal,
        cell=tuple(map(tuple, (vectors @ np.array(crystal.cell)).tolist())),
        basis=tuple(map(tuple, places[kept].tolist())),
        links=tuple(links.values()),
        spins=crystal.spins and tuple(crystal.spins[k] for k in kept),
        anisotropy=crystal.anisotropy.of_sites(kept),
    )


def _connected(crystal: UnitCell) -> Iterator[dict[int, Array]]:
    """Yield the sites of each connected piece, with the cells in which a tree reaches them."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    is_linked = np.zeros((len(crystal.basis),) * 2)
    offsets: dict[tuple[int, int], Array] = {}
    for x in crystal.links:
        is_linked[x.first, x.second] = 1
        offsets.setdefault((x.first, x.second), np.array(x.offset))
        offsets.setdefault((x.second, x.first), -np.array(x.offset))
    component = connected_components(is_linked, directed=False)[1]
    for root in np.unique(component, return_index=True)[1].tolist():
        order, parent = breadth_first_order(is_linked, root, directed=False)
        cell_of = {root: np.zeros(len(crystal.cell), dtype=int)}
        for site in order[1:].tolist():
            cell_of[site] = cell_of[parent[site]] + offsets[parent[site], site]
        yield cell_of


def _pieces(crystal: UnitCell) -> list[UnitCell]:
    """Return the connected pieces. Each has a cell vector for each direction that it extends in."""
    axes = len(crystal.cell)
    pieces = []
    for cell_of in _connected(crystal):
        members = sorted(cell_of)
        cycles = {
            x: cell_of[x.first] + x.offset - cell_of[x.second]
            for x in crystal.links
            if x.first in members
        }
        vectors = _spanning(cycles.values(), axes)
        links = tuple(
            x._replace(
                first=members.index(x.first),
                second=members.index(x.second),
                offset=tuple((cycle @ np.linalg.pinv(vectors)).round().astype(int).tolist()),
            )
            for x, cycle in cycles.items()
        )
        cell = tuple(map(tuple, np.eye(len(vectors)).tolist()))
        spins = crystal.spins and tuple(crystal.spins[k] for k in members)
        basis = ((0.0,) * len(vectors),) * len(members)
        piece = replace(crystal, cell=cell, basis=basis, links=links, spins=spins)
        pieces.append(replace(piece, anisotropy=crystal.anisotropy.of_sites(members)))
    return pieces
