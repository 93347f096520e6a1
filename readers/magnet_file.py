"""Magnet files: a molecule or a unit cell, in TOML."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import LatticeError
from ..lattices.families import Step
from ..lattices.lattice import Vectors, checked_spin
from ..lattices.unit_cell import Link, UnitCell, check_links
from ..lattices.units import Laboratory, kelvin
from .cif import read_cif
from .text import is_number, nearest
from .toml_tables import LACKING, Table, parse_toml

KEYS = (
    "name", "unit", "convention", "g", "spin", "cell", "cif", "element", "formula_units",
    "couplings", "site", "bond",
)  # fmt: skip
UNITS = {"k": "K", "kelvin": "K", "mev": "meV", "cm-1": "cm-1", "1/cm": "cm-1", "cm1": "cm-1"}
CONVENTIONS = {"j": "J", "+j": "J", "-j": "-J", "-2j": "-2J", "2j": "2J", "+2j": "2J"}
FACTORS = {"J": 1, "-J": -1, "-2J": -2, "2J": 2}
TOLERANCE = 0.02  # of a distance
MOST_PAIRS = 3e7  # that a search by distance looks through


class Site(NamedTuple):
    label: str
    family: str  # the label that it shares with its images under a CIF's symmetry
    spin: float
    position: tuple[float, ...] | None


def parse_magnet(content: bytes, path: Path, changes: Mapping[str, float]) -> UnitCell:
    """`changes` replace named couplings, in the file's own unit and convention."""
    top = parse_toml(content, path.name).only(*KEYS)
    unit, convention = (
        top.choice("unit", UNITS, None),
        top.choice("convention", CONVENTIONS, "J") or "J",
    )
    cell, sites = _from_cif(top, path) if "cif" in top.values else _from_keys(top)
    named = _named_couplings(top, changes)
    factor, g = FACTORS[convention] * (kelvin(unit) if unit else 1.0), top.positive("g", 2.0)
    links: list[Link] = []
    groups: dict[str, list[Link]] = {}
    for bond in (
        x.only("sites", "offset", "distance", "tolerance", "J") for x in top.tables("bond")
    ):
        name, value = _coupling(bond, named)
        pairs = (
            _by_distance(bond, cell, sites)
            if "distance" in bond.values
            else _by_offset(bond, cell, sites)
        )
        found = [Link(i, j, offset, factor * value, bond.line()) for i, j, offset in pairs]
        links += found
        groups.setdefault(f"{name} = {value:g}" + f" {unit}" * bool(unit), []).extend(found)
    if not links:
        top.refuse("", "there is no bond. Add one under [[bond]].")
    labels = tuple(site.label for site in sites)
    check_links(links, path.name, labels)
    if unused := sorted(set(named) - {key.partition(" = ")[0] for key in groups}):
        if LACKING.fullmatch(unused[0].lower()):
            top.table("couplings").refuse(
                unused[0],
                f"no bond uses {unused[0]}. If it is an anisotropy, that is a term that we lack.",
            )
        logging.getLogger("ncv_torch").warning("%s: no bond uses %s.", path.name, ", ".join(unused))
    zeeman = f"g muB B sum S^z_i, with g = {g:g}" if unit else "h sum S^z_i"
    description = [f"H = {convention.replace('J', '') or '+'}J S_i.S_j for each bond, - {zeeman}"]
    description += [_described(text, found, cell, sites) for text, found in groups.items()]
    return UnitCell(
        str(top.values.get("name", path.name)) + "".join(f" {k}={x:g}" for k, x in changes.items()),
        cell,
        tuple(site.position or (0.0,) * len(cell) for site in sites),
        tuple(links),
        tuple(site.spin for site in sites),
        labels,
        Laboratory(unit, g, len(sites) / top.positive("formula_units", 1)) if unit else None,
        tuple(description),
    )


def _from_keys(top: Table) -> tuple[Vectors, list[Site]]:
    vectors = top.values.get("cell", [])
    if (
        not isinstance(vectors, list)
        or len(vectors) > 3
        or not all(isinstance(x, list) for x in vectors)
    ):
        top.refuse("cell", "cell is a list of up to three vectors, as in [[1, 0], [0, 1]].")
    cell = tuple(top.vector("cell", vector, len(vectors)) for vector in vectors)
    if cell and abs(np.linalg.det(cell)) <= 1e-6 * np.linalg.norm(cell, axis=1).prod():
        top.refuse("cell", "the cell's vectors span no volume.")
    if "element" in top.values:
        top.refuse("element", "element picks the sites of a CIF. Name one, as in cif = 'a.cif'.")
    sites: dict[str, Site] = {}
    for table in (x.only("label", "spin", "position") for x in top.tables("site")):
        label = str(table.values.get("label", len(sites)))
        if label in sites:
            table.refuse("label", f"there is a site {label} already. Give each its own label.")
        spin = checked_spin(
            table.values.get("spin", top.values.get("spin", 0.5)),
            (table if "spin" in table.values else top).where("spin"),
        )
        position = None
        if cell or "position" in table.values:
            given = table.values.get("position")
            position = table.vector(
                "position",
                given,
                len(cell) or (len(given) if isinstance(given, list) and 0 < len(given) < 4 else 3),
            )
            position = position if cell else (*position, 0.0, 0.0)[:3]
        sites[label] = Site(label, label, spin, position)
    if not sites:
        top.refuse("", "there is no site. Add each under [[site]], or name a cif and its element.")
    return cell, list(sites.values())


def _from_cif(top: Table, path: Path) -> tuple[Vectors, list[Site]]:
    for key in ("cell", "site"):
        if key in top.values:
            top.refuse(key, f"the CIF gives the cell and the sites. Leave out {key}.")
    if "element" not in top.values:
        top.refuse("cif", 'name the magnetic element too, as in element = "Cu".')
    cell, placed = read_cif(
        path.parent / str(top.values["cif"]), str(top.values["element"]), top.where("cif")
    )
    spin = checked_spin(top.values.get("spin", 0.5), top.where("spin"))
    copies, sites = Counter(label for label, _ in placed), list[Site]()
    for label, position in placed:
        number = 1 + sum(site.family == label for site in sites)
        sites.append(
            Site(f"{label}.{number}" if copies[label] > 1 else label, label, spin, position)
        )
    return cell, sites


def _named_couplings(top: Table, changes: Mapping[str, float]) -> dict[str, float]:
    table = top.table("couplings")
    named = {name: table.number(name, value) for name, value in table.values.items()}
    for name in changes.keys() - named.keys():
        raise LatticeError(
            f"--set {name}: {top.name} has no such name under [couplings]. {nearest(name, named)}"
        )
    return named | dict(changes)


def _coupling(bond: Table, named: dict[str, float]) -> tuple[str, float]:
    if (given := bond.values.get("j")) is None:
        bond.refuse("", "this bond has no J. Give it a number, or a name from [couplings].")
    if isinstance(given, str) and not is_number(given):
        if given not in named:
            bond.refuse("J", f"[couplings] has no {given}. {nearest(given, named)}")
        return given, named[given]
    return "J", bond.number("J", given)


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
            "offset", f"offset needs a number for each of the cell's {len(cell)} vector(s)."
        )
    return [(first, second, (*offset, 0, 0, 0)[: len(cell)])]


def _by_distance(bond: Table, cell: Vectors, sites: list[Site]) -> list[Step]:
    """Every pair at this distance, or those between the two kinds of `sites`."""
    distance, tolerance = bond.positive("distance", 0), bond.positive("tolerance", TOLERANCE)
    if "offset" in bond.values or any(site.position is None for site in sites):
        bond.refuse(
            "distance", "a bond by distance takes no offset, and needs every site's position."
        )
    vectors = np.array(cell) if cell else np.eye(3)
    places = np.array([site.position for site in sites])
    # Look far enough to offer the nearest distance, too.
    spans = (distance + tolerance) * np.linalg.norm(np.linalg.inv(vectors), axis=0) + np.ptp(
        places, axis=0
    )
    reach = np.ceil(spans) + 1 if cell else np.zeros(3)
    if (2 * reach + 1).prod() * len(sites) ** 2 > MOST_PAIRS:
        bond.refuse(
            "distance", f"the distance {distance:g} spans too many cells. Is it in the cell's unit?"
        )
    offsets = np.array(list(itertools.product(*(range(-int(x), int(x) + 1) for x in reach))))
    apart = np.linalg.norm(
        (places[None, :, None] - places[:, None, None] + offsets) @ vectors, axis=-1
    )
    allowed = np.ones((len(sites),) * 2, dtype=bool)
    if "sites" in bond.values:
        ends = _ends(bond, [name for site in sites for name in (site.family, site.label)])
        one, other = (
            np.array([end in (site.family, site.label) for site in sites]) for end in ends
        )
        allowed = np.outer(one, other) | np.outer(other, one)
    miss = np.where(allowed[..., None] & (apart > 0), abs(apart - distance), np.inf)
    if not (miss <= tolerance).any():
        hint = f" Did you mean {apart.flat[miss.argmin()]:.4f}?" * bool(np.isfinite(miss.min()))
        bond.refuse("distance", f"no pair lies at the distance {distance:g}.{hint}")
    found = (
        Link(i, j, tuple(offsets[k].tolist())[: len(cell)], 0)
        for i, j, k in np.argwhere(miss <= tolerance).tolist()
    )
    return list(dict.fromkeys(link.either_way for link in found))


def _described(coupling: str, links: list[Link], cell: Vectors, sites: list[Site]) -> str:
    """With its distances, and the neighbours of a site that has any."""

    def span(values: Iterable[float]) -> str:
        ordered = sorted(values)
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in (ordered[0], ordered[-1])))

    where = ""
    if all(site.position for site in sites):
        places, vectors = (
            np.array([site.position for site in sites]),
            np.array(cell) if cell else np.eye(3),
        )
        steps = (places[x.second] - places[x.first] + (x.offset or 0) for x in links)
        where = f" at distance {span(float(np.linalg.norm(step @ vectors)) for step in steps)}"
    neighbours = Counter(site for link in links for site in (link.first, link.second))
    return f"{coupling}{where}: {span(neighbours.values())} neighbour(s)"
