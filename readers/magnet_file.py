"""Magnet files: a molecule or a unit cell, in TOML."""

import logging
from collections.abc import Mapping
from pathlib import Path

from ..errors import LatticeError
from ..lattices.families import Step
from ..lattices.unit_cell import Link, UnitCell, check_links
from ..lattices.units import Laboratory, kelvin
from .magnet_bonds import described, pairs_of
from .magnet_sites import Structure, read_structure
from .text import is_number, nearest
from .toml_tables import LACKING, Table, parse_toml

KEYS = (
    "name", "unit", "convention", "g", "spin", "cell", "cif", "element", "phase", "space_group",
    "formula_units", "couplings", "site", "bond",
)  # fmt: skip
BOND_KEYS = ("sites", "offset", "distance", "tolerance", "symmetry", "J")
UNITS = {"k": "K", "kelvin": "K", "mev": "meV", "cm-1": "cm-1", "1/cm": "cm-1", "cm1": "cm-1"}
CONVENTIONS = {"j": "J", "+j": "J", "-j": "-J", "-2j": "-2J", "2j": "2J", "+2j": "2J"}
FACTORS = {"J": 1, "-J": -1, "-2J": -2, "2J": 2}


def parse_magnet(content: bytes, path: Path, changes: Mapping[str, float]) -> UnitCell:
    """`changes` replace named couplings, in the file's own unit and convention."""
    top = parse_toml(content, path.name).only(*KEYS)
    unit, convention = (
        top.choice("unit", UNITS, None),
        top.choice("convention", CONVENTIONS, "J") or "J",
    )
    structure, named = read_structure(top, path), _named_couplings(top, changes)
    factor, g = FACTORS[convention] * (kelvin(unit) if unit else 1.0), top.positive("g", 2.0)
    links: list[Link] = []
    groups: dict[str, list[Step]] = {}
    for bond in (x.only(*BOND_KEYS) for x in top.tables("bond")):
        (name, value), pairs = _coupling(bond, named), pairs_of(bond, structure)
        links += [Link(*pair, factor * value, bond.line(), name) for pair in pairs]
        groups.setdefault(f"{name} = {value:g}" + f" {unit}" * bool(unit), []).extend(pairs)
    if not links:
        top.refuse("", "there is no bond. Add one under [[bond]].")
    sites = structure.sites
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
    description += [text + described(pairs, structure) for text, pairs in groups.items()]
    if crystal := structure.crystal:
        description.append(
            f"{top.values['cif']}: {len(sites)} {sites[0].element} in a cell, by {crystal.setting}"
        )
    return UnitCell(
        str(top.values.get("name", path.name)) + "".join(f" {k}={x:g}" for k, x in changes.items()),
        structure.cell,
        tuple(site.position or (0.0,) * len(structure.cell) for site in sites),
        tuple(links),
        tuple(site.spin for site in sites),
        labels,
        _laboratory(top, structure, unit, g) if unit else None,
        tuple(description),
    )


def _laboratory(top: Table, structure: Structure, unit: str, g: float) -> Laboratory:
    """Results count cells unless the file says otherwise. Measured data count the CIF's Z."""
    units, crystal = top.positive("formula_units", 1), structure.crystal
    given = "formula_units" in top.values
    mole = "formula unit" if given else "cell" if structure.cell else "molecule"
    measured = crystal.formula_units if crystal and crystal.formula_units and not given else units
    return Laboratory(unit, g, len(structure.sites) / units, mole, structure.formula(measured))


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
