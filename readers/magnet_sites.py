"""The sites of a magnet file: its own, or those of its CIF."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..magnets.anisotropy import Array, cleaned
from ..magnets.lattice import Vectors, checked_spin
from .allowed_forms import Allowed
from .cif import Crystal, read_cif
from .text import nearest
from .toml_tables import Table
from .units import ANY_ION

SITE_KEYS = ("label", "spin", "g", "single_ion")


class Site(NamedTuple):
    label: str
    family: str  # the label that it shares with its images under a CIF's symmetry
    spin: float
    position: tuple[float, ...] | None
    element: str
    table: Table | None = None  # its [[site]], or with a CIF that of its family


@dataclass(frozen=True)
class Structure:
    """With no `cell` it is a molecule."""

    cell: Vectors
    sites: list[Site]
    crystal: Crystal | None = None

    def formula(self, units: float) -> dict[str, float]:
        """The ions of each element in one of so many formula units."""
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


def _spin(site: Table, top: Table) -> float:
    table = site if "spin" in site.values else top
    return checked_spin(table.values.get("spin", 0.5), table.where("spin"))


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
    copies, seen, sites = Counter(label for label, _ in crystal.sites), Counter[str](), []
    for family, position in crystal.sites:
        seen[family] += 1
        label = f"{family}.{seen[family]}" if copies[family] > 1 else family
        sites.append(Site(label, family, _spin(top, top), position, element.capitalize()))
    for table in (x.only(*SITE_KEYS) for x in top.tables("site")):
        label, known = str(table.values.get("label")), [x for y in sites for x in y[:2]]
        if label not in known:
            table.refuse("label", f"the CIF has no site {label}. {nearest(label, known)}")
        family = next(x.family for x in sites if label in x[:2])
        for k, site in enumerate(sites):
            if site.family == family and site.table:
                table.refuse("label", f"{family} has a [[site]] already, which serves its images.")
            if site.family == family:
                sites[k] = site._replace(spin=_spin(table, top), table=table)
    return Structure(crystal.cell, sites, crystal)


def site_tensors(
    top: Table, structure: Structure, key: str, read: Callable[[Table], Array], default: Array
) -> Array:
    """[N, 3, 3]. With a CIF, the given tensor is that of one site of its family."""
    found, sites = np.array([default] * len(structure.sites)), structure.sites
    for number, site in enumerate(sites):
        table = site.table if site.table and key in site.table.values else top
        if key not in table.values:
            continue
        if (crystal := structure.crystal) is None:
            found[number] = read(table)
            continue
        label = site.family if table is top else str(table.values["label"])
        if site is not next(x for x in sites if label in x[:2]):
            continue
        allowed = Allowed.on_site(crystal.group, number)
        if not allowed.holds(given := read(table)):
            table.refuse(
                key,
                f"the symmetry of the site {site.label} forbids this tensor. It allows "
                f"{allowed.spelt(key)}.",
            )
        for image, turn in crystal.group.site_images(number):
            found[image] = cleaned(turn @ allowed.part(given) @ turn.T)
    return found
