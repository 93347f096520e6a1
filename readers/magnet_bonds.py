"""The pairs of sites that a [[bond]] of a magnet file stands for."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..magnets.anisotropy import Array, cleaned, cross_vector, traceless
from ..magnets.families import Step
from ..magnets.lattice import Vectors
from ..magnets.space_group import one_way, reversed_bond
from .allowed_forms import Allowed
from .magnet_sites import Site, Structure
from .text import nearest
from .toml_tables import Table

log = logging.getLogger("ncv_torch")
TOLERANCE = 0.02  # of a distance
MOST_PAIRS = 3e7  # that a search by distance looks through


def pairs_of(bond: Table, structure: Structure) -> list[Step]:
    """Return the pairs of a bond's table. Its tensors are written for the first one."""
    cell = structure.cell
    sites = structure.sites
    crystal = structure.crystal
    spread = bond.values.get("symmetry", False)
    if not isinstance(spread, bool) or (spread and crystal is None):
        bond.refuse("symmetry", "symmetry is true or false, and needs the space group of a cif.")
    if "distance" not in bond.values:
        [given] = _by_offset(bond, cell, sites)
        images = crystal.group.bond_images(given) if crystal and spread else ()
        return [given, *sorted({one_way(x) for x, _ in images} - {one_way(given)})]
    pairs = _by_distance(bond, cell, sites)
    if crystal and len(classes := crystal.group.classes(pairs)) > 1:
        kinds = "; ".join(f"{spelt(x[0], sites)} ({len(x)} in a cell)" for x in classes)
        message = (
            f"this distance takes in {len(classes)} kinds of pair that no symmetry relates: "
            f"{kinds}. "
            "To tell them apart, give each kind its own bond, with those keys and symmetry = true."
        )
        if spread:
            bond.refuse("distance", message)
        log.warning("%s: %s", bond.where("distance"), message)
    return pairs


def tensors_of(bond: Table, structure: Structure, pairs: list[Step], given: Array) -> list[Array]:
    """Return the tensor of each of the `pairs`, from the one that the table has."""
    group = structure.crystal and structure.crystal.group
    first = pairs[0]
    if not cleaned(traceless(given), abs(given).max()).any():
        return [given] * len(pairs)
    named = f"Name one pair, as in {spelt(first, structure.sites)}"
    everywhere = group and Allowed((turn, False) for turn in group.rotations)
    if "distance" in bond.values and everywhere and not everywhere.holds(given + given.T):
        message = f"the crystal's rotations make these pairs' tensors differ. {named}"
        bond.refuse("distance", f"{message}, with symmetry = true.")
    if "distance" in bond.values and cross_vector(given).any():
        bond.refuse("distance", f"dm changes its sign with the order of the two sites. {named}.")
    if not (group and bond.values.get("symmetry")):
        return [given] * len(pairs)
    if not (allowed := Allowed.on_bond(group, first)).holds(given):
        bond.refuse(
            "J",
            f"the symmetry of the bond {spelt(first, structure.sites)} forbids this tensor. It "
            f"allows {allowed.spelt()}.",
        )
    found = {}
    given = allowed.part(given)
    for image, turn in group.bond_images(first):
        found[image] = cleaned(turn @ given @ turn.T)
        found[reversed_bond(image)] = found[image].T
    return [found[x] for x in pairs]


def spelt(pair: Step, sites: list[Site]) -> str:
    """Spell the bond as a magnet file has it."""
    return f'sites = ["{sites[pair[0]].label}", "{sites[pair[1]].label}"], offset = {list(pair[2])}'


def length(pair: Step, structure: Structure) -> float:
    first, second = (np.array(structure.sites[k].position) for k in pair[:2])
    vectors = np.array(structure.cell) if structure.cell else np.eye(3)
    return float(np.linalg.norm((second - first + (pair[2] or 0)) @ vectors))


def described(pairs: list[Step], structure: Structure) -> str:
    """Describe the distances of these pairs, and the neighbours of a site that has any."""

    def span(values: Iterable[float]) -> str:
        ordered = sorted(values)
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in (ordered[0], ordered[-1])))

    where = ""
    if all(site.position for site in structure.sites):
        where = f" at distance {span(length(x, structure) for x in pairs)}"
    neighbours = Counter(site for pair in pairs for site in pair[:2])
    noun = "neighbours" if max(neighbours.values()) > 1 else "neighbour"
    return f"{where}: {span(neighbours.values())} {noun}"


def _ends(bond: Table, known: list[str]) -> list[str]:
    given = bond.values.get("sites")
    if not isinstance(given, list) or len(given) != 2:
        bond.refuse(
            "sites", 'a bond needs two labels, as in sites = ["Cu1", "Cu2"], or a distance.'
        )
    for label in map(str, given):
        if label not in known:
            bond.refuse("sites", f"there is no site {label}. {nearest(label, known)}")
    return list(map(str, given))


def _by_offset(bond: Table, cell: Vectors, sites: list[Site]) -> list[Step]:
    labels = [site.label for site in sites]
    first, second = map(labels.index, _ends(bond, labels))
    offset = bond.values.get("offset", [])
    if not isinstance(offset, list) or not all(
        isinstance(x, int) and abs(x) < 1000 for x in offset
    ):
        bond.refuse("offset", "offset counts whole cells, as in [1, 0, 0].")
    if any(offset[len(cell) :]) or 0 < len(offset) < len(cell):
        bond.refuse(
            "offset", f"offset needs a number for each vector of the cell, which has {len(cell)}."
        )
    return [(first, second, (*offset, 0, 0, 0)[: len(cell)])]


def _by_distance(bond: Table, cell: Vectors, sites: list[Site]) -> list[Step]:
    """Return every pair at this distance, or those between the two kinds of `sites`."""
    distance = bond.positive("distance", 0)
    tolerance = bond.positive("tolerance", TOLERANCE)
    if "offset" in bond.values or any(site.position is None for site in sites):
        bond.refuse(
            "distance", "a bond by distance takes no offset, and needs every site's position."
        )
    offsets, apart = _distances(bond, cell, sites, distance + tolerance)
    allowed = np.ones((len(sites),) * 2, dtype=bool)
    if "sites" in bond.values:
        ends = _ends(bond, [name for site in sites for name in (site.family, site.label)])
        one, other = (
            np.array([end in (site.family, site.label) for site in sites]) for end in ends
        )
        allowed = np.outer(one, other) | np.outer(other, one)
    miss = np.where(allowed[..., None] & (apart > 0), abs(apart - distance), np.inf)
    if not (miss <= tolerance).any():
        hint = f" Did you mean {apart.flat[miss.argmin()]:.4f}?" if np.isfinite(miss.min()) else ""
        bond.refuse("distance", f"no pair lies at the distance {distance:g}.{hint}")
    return _steps(miss <= tolerance, offsets[:, : len(cell)])


def pairs_within(table: Table, structure: Structure, distance: float) -> list[Step]:
    offsets, apart = _distances(table, structure.cell, structure.sites, distance)
    return _steps((apart > 0) & (apart <= distance), offsets)


def _steps(chosen: NDArray[np.bool_], offsets: NDArray[np.int64]) -> list[Step]:
    steps = ((i, j, tuple(offsets[k].tolist())) for i, j, k in np.argwhere(chosen).tolist())
    return list(dict.fromkeys(map(one_way, steps)))


def _distances(
    table: Table, cell: Vectors, sites: list[Site], distance: float
) -> tuple[NDArray[np.int64], Array]:
    """Return cell offsets [K, 3], and how far [N, N, K] each pair lies apart,
    to past `distance`.
    """
    vectors = np.array(cell) if cell else np.eye(3)
    places = np.array([site.position for site in sites])
    spans = distance * np.linalg.norm(np.linalg.inv(vectors), axis=0) + np.ptp(places, axis=0)
    reach = np.ceil(spans) + 1 if cell else np.zeros(3)
    if (2 * reach + 1).prod() * len(sites) ** 2 > MOST_PAIRS:
        table.refuse(
            "distance",
            f"the distance {distance:.4g} spans too many cells. Is it in the cell's unit?",
        )
    offsets = np.array(list(itertools.product(*(range(-int(x), int(x) + 1) for x in reach))))
    steps = places[None, :, None] - places[:, None, None] + offsets
    return offsets, np.linalg.norm(steps @ vectors, axis=-1)
