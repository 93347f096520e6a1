"""The sites of a magnet file: its own, or those of its CIF."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..magnets.anisotropy import Array, cleaned
from ..magnets.lattice import Vectors, checked_spin
from ..magnets.rare_earths import Multiplet, ground_multiplet
from .allowed_forms import Allowed
from .cif import Crystal, read_cif
from .text import nearest
from .toml_tables import Table
from .units import ANY_ION

ION_KEYS = ("ion", "spin", "g", "single_ion", "stevens", "static_field")  # of a site, or of all
SITE_KEYS = ("label", *ION_KEYS)


class Site(NamedTuple):
    label: str
    family: str  # the label that it shares with its images under a CIF's symmetry
    spin: float
    position: tuple[float, ...] | None
    element: str
    table: Table | None = None  # its [[site]], or with a CIF that of its family


@dataclass(frozen=True)
class Structure:
    """The magnetic sites of a file. With no `cell` they form a molecule."""

    cell: Vectors
    sites: list[Site]
    crystal: Crystal | None = None

    def formula(self, units: float) -> dict[str, float]:
        """Return the ions of each element in one of so many formula units."""
        counts = Counter(site.element for site in self.sites) | Counter({ANY_ION: len(self.sites)})
        return {element: count / units for element, count in counts.items() if element}


def read_structure(top: Table, path: Path) -> Structure:
    return _from_cif(top, path) if "cif" in top.values else _from_keys(top)


def _from_keys(top: Table) -> Structure:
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
    for key in {"element", "phase", "space_group"} & top.values.keys():
        top.refuse(key, f"{key} is for a CIF. Name one, as in cif = 'a.cif'.")
    sites: dict[str, Site] = {}
    for table in (x.only("position", *SITE_KEYS) for x in top.tables("site")):
        label = str(table.values.get("label", len(sites)))
        if label in sites:
            table.refuse("label", f"there is a site {label} already. Give each its own label.")
        element = "".join(re.findall("^[A-Z][a-z]?", label))
        sites[label] = Site(label, label, _spin(table, top), _position(table, cell), element, table)
    if not sites:
        top.refuse("", "there is no site. Add each under [[site]], or name a cif and its element.")
    return Structure(cell, list(sites.values()))


def multiplet_of(table: Table) -> Multiplet:
    """Return J and Lande's g of the table's `ion`."""
    name = str(table.values["ion"])
    if (found := ground_multiplet(name)) is None:
        table.refuse(
            "ion", f"'{name}' is no rare-earth ion, such as Er3+. For others, give spin and g."
        )
    if not found.j:
        table.refuse("ion", f"{name} has J = 0, and so no moment in its ground multiplet.")
    return found


def _spin(site: Table, top: Table) -> float:
    for table in (site, top):
        if "spin" in table.values:
            return checked_spin(table.values["spin"], table.where("spin"))
        if "ion" in table.values:
            return multiplet_of(table).j
    return 0.5


def _position(site: Table, cell: Vectors) -> tuple[float, ...] | None:
    given = site.values.get("position")
    if cell:
        return site.vector("position", given, len(cell))
    if given is None:
        return None
    length = len(given) if isinstance(given, list) and 0 < len(given) < 4 else 3
    return (*site.vector("position", given, length), 0.0, 0.0)[:3]


def _from_cif(top: Table, path: Path) -> Structure:
    for table, key in ((top, "cell"), *((x, "position") for x in top.tables("site"))):
        if key in table.values:
            table.refuse(key, f"the CIF gives the cell and the sites. Leave out {key}.")
    if "element" not in top.values:
        top.refuse("cif", 'name the magnetic element too, as in element = "Cu".')
    name, element, phase, group = (
        str(top.values.get(key, "")) for key in ("cif", "element", "phase", "space_group")
    )
    crystal = read_cif(path.parent / name, element, top.where("cif"), phase, group)
    copies = Counter(label for label, _ in crystal.sites)
    seen = Counter[str]()
    sites = []
    for family, position in crystal.sites:
        seen[family] += 1
        label = f"{family}.{seen[family]}" if copies[family] > 1 else family
        sites.append(Site(label, family, _spin(top, top), position, element.capitalize()))
    for table in (x.only(*SITE_KEYS) for x in top.tables("site")):
        label = str(table.values.get("label"))
        known = [x for y in sites for x in y[:2]]
        if label not in known:
            table.refuse("label", f"the CIF has no site {label}. {nearest(label, known)}")
        family = next(x.family for x in sites if label in x[:2])
        for k, site in enumerate(sites):
            if site.family == family and site.table:
                table.refuse("label", f"{family} has a [[site]] already, which serves its images.")
            if site.family == family:
                sites[k] = site._replace(spin=_spin(table, top), table=table)
    return Structure(crystal.cell, sites, crystal)


def given_on_sites(top: Table, structure: Structure, *keys: str) -> Iterator[tuple[int, Table]]:
    """Yield each site that has one of the keys, with the table that gives it.

    With a CIF, that is only one site of each family, from which its images follow.
    """
    sites = structure.sites
    for number, site in enumerate(sites):
        table = site.table if site.table and site.table.values.keys() & set(keys) else top
        if not table.values.keys() & set(keys):
            continue
        label = site.family if table is top else str(table.values.get("label"))
        if structure.crystal is None or site is next(x for x in sites if label in x[:2]):
            yield number, table


def site_tensors(
    top: Table,
    structure: Structure,
    keys: Sequence[str],
    read: Callable[[Table], Array],
    default: Array,
) -> Array:
    """Return the tensor [N, 3, 3] of the first of the `keys`. The others may stand in for it."""
    found = np.array([default] * len(structure.sites))
    for number, table in given_on_sites(top, structure, *keys):
        given = read(table)
        if (crystal := structure.crystal) is None:
            found[number] = given
            continue
        allowed = Allowed.on_site(crystal.group, number)
        if not allowed.holds(given):
            table.refuse(
                keys[0],
                f"the symmetry of the site {structure.sites[number].label} forbids this tensor. "
                f"It allows {allowed.spelt(keys[0])}.",
            )
        for image, turn in crystal.group.site_images(number):
            found[image] = cleaned(turn @ allowed.part(given) @ turn.T)
    return found
