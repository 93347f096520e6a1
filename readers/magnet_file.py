"""Magnet files: a molecule or a unit cell, in TOML."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..magnets.anisotropy import (
    IDENTITY,
    Anisotropy,
    Array,
    Matrix,
    as_rows,
    cleaned,
    cross_vector,
    flat,
    square,
    traceless,
)
from ..magnets.families import Step
from ..magnets.stevens import RANKS
from ..magnets.unit_cell import Link, UnitCell, check_links
from ..magnets.units import Laboratory, kelvin
from .crystal_fields import CONVENTION, crystal_fields, static_fields
from .magnet_bonds import described, pairs_of, spelt, tensors_of
from .magnet_sites import ION_KEYS, Site, Structure, given_on_sites, read_structure, site_tensors
from .magnet_terms import Names
from .toml_tables import (
    ANISOTROPY,
    CRYSTAL_FIELD,
    LACKING,
    WHERE_STEVENS_GOES,
    WHERE_TENSORS_GO,
    Table,
    parse_toml,
)

log = logging.getLogger("ncv_torch")
KEYS = (
    "name", "unit", "convention", "g", "spin", "cell", "cif", "element", "phase", "space_group",
    "formula_units", "single_ion", "mean_field", "weiss", "couplings", "site", "bond", "ion",
    "stevens", "static_field",
)  # fmt: skip
BOND_KEYS = ("sites", "offset", "distance", "tolerance", "symmetry", "J", "dm")
UNITS = {"k": "K", "kelvin": "K", "mev": "meV", "cm-1": "cm-1", "1/cm": "cm-1", "cm1": "cm-1"}
CONVENTIONS = {"j": "J", "+j": "J", "-j": "-J", "-2j": "-2J", "2j": "2J", "+2j": "2J"}
ALMOST_ZERO = 1e-9  # stands for a refined name that starts at zero, which would drop its bonds
FACTORS = {"J": 1, "-J": -1, "-2J": -2, "2J": 2}


def parse_magnet(content: bytes, path: Path, changes: Mapping[str, float]) -> UnitCell:
    """Read a magnet file.

    `changes` replace named couplings, in the file's own unit and convention.
    """
    top = parse_toml(content, path.name).only(*KEYS)
    unit = top.choice("unit", UNITS, None)
    convention = top.choice("convention", CONVENTIONS, "J") or "J"
    structure = read_structure(top, path)
    names = Names(top, changes)
    sites = structure.sites
    scale = kelvin(unit) if unit else 1.0
    links, description = _bonds(top, structure, names, FACTORS[convention], unit)
    ions = scale * site_tensors(top, structure, ["single_ion"], names.single_ion, 0 * IDENTITY)
    of_stevens, multipoles = crystal_fields(top, structure, names)
    has_crystal_field = of_stevens.any() or multipoles.any()
    fields = static_fields(top, structure, names)
    multipoles[:, RANKS[1]] = -fields
    tensors = ions + scale * of_stevens
    g, ratios = _g_tensors(top, structure, names, bool(unit))
    anisotropy = Anisotropy((), flat(tensors) if tensors.any() else (), ratios)
    anisotropy = replace(anisotropy, multipoles=as_rows(scale * multipoles))
    if not (links or anisotropy.single_ion or anisotropy.multipoles):
        top.refuse("", "there is no bond. Add one under [[bond]].")
    _say_idle_keys(top, bool(unit), bool(ratios), bool(links))
    labels = tuple(site.label for site in sites)
    around = {
        x: names.entry(top, x, top.values[x]) for x in ("mean_field", "weiss") if x in top.values
    }
    if around and not unit:
        top.refuse(next(iter(around)), 'mean_field and weiss need a unit, such as unit = "K".')
    whole = "each ion" if structure.cell else "the molecule"
    description += [
        f"a mean field of {_shown(around[x])} {unit} acts on the spin of {whole}"
        if x == "mean_field"
        else f"chi is multiplied by T / (T - {_shown(around[x])} K)".replace("- -", "+ ")
        for x in around
    ]
    mean_field = FACTORS[convention] * scale * around.get("mean_field", 0.0)
    around["mean_field"] = mean_field * (1 if structure.cell else len(sites))
    check_links(links, path.name, labels)
    if unused := sorted(names.values.keys() - names.used):
        for name in (
            x for x in unused if ANISOTROPY.fullmatch(x.lower()) or LACKING.fullmatch(x.lower())
        ):
            top.table("couplings").refuse(
                name, f"nothing uses {name}. If it is an anisotropy, {WHERE_TENSORS_GO}"
            )
        for name in (x for x in unused if CRYSTAL_FIELD.fullmatch(x.lower())):
            top.table("couplings").refuse(name, f"nothing uses {name}. {WHERE_STEVENS_GOES}")
        log.warning("%s: no bond uses %s.", path.name, ", ".join(unused))
    sign = convention.replace("J", "") or "+"
    zeeman = f"g muB B sum S^z_i, with g = {g:g}" if unit else "h sum S^z_i"
    hamiltonian = f"H = {sign}J S_i.S_j for each bond, - {zeeman}"
    if anisotropy or any(x.tensor for x in links):
        zeeman = "muB B n.g.S" if unit else f"h n.g.S / {g:g}" if ratios else "h n.S"
        hamiltonian = (
            f"H = {sign}S_i.J.S_j + dm.(S_i x S_j) for each bond, + S.A.S - {zeeman} for each site"
        )
        description += _site_lines(sites, ions / scale, g * square(ratios), g, unit)
    description.insert(0, hamiltonian)
    if has_crystal_field:
        description.append(CONVENTION)
    for number, _ in given_on_sites(top, structure, "static_field"):
        vector = ", ".join(f"{x + 0:.6g}" for x in fields[number])
        description.append(
            f"-b.S with b = [{vector}] {unit or ''}".rstrip() + f" on {labels[number]}"
        )
    is_rare_earth = has_crystal_field or any(given_on_sites(top, structure, "ion"))
    if is_rare_earth and any(max(sites[k].spin for k in x[:2]) > 0.5 for x in links):
        log.warning(
            "%s: each coupling multiplies the total angular momenta J of its ions. One that was "
            "published for their spins needs the factor g_J - 1 for each rare-earth end.",
            path.name,
        )
    if crystal := structure.crystal:
        description.append(
            f"{top.values['cif']}: {len(sites)} {sites[0].element} in a cell, by {crystal.setting}"
        )
    return UnitCell(
        str(top.values.get("name", path.name))
        + "".join(f" {k}={x:g}" for k, x in changes.items() if x != ALMOST_ZERO),
        structure.cell,
        tuple(site.position or (0.0,) * len(structure.cell) for site in sites),
        tuple(links),
        tuple(site.spin for site in sites),
        labels,
        replace(_laboratory(top, structure, unit, g), **around) if unit else None,  # type: ignore[arg-type]
        tuple(description),
        anisotropy=anisotropy,
    )


def _say_idle_keys(top: Table, has_unit: bool, has_g_tensors: bool, has_bonds: bool) -> None:
    """Give a notice for each key that the rest of the file leaves with nothing to do."""
    idle = []
    if not has_unit:
        idle.append((top, "formula_units", "a magnet with no unit has no molar values"))
    if not (has_unit or has_g_tensors):
        idle.append((top, "g", "a magnet with no unit takes its field as h, which includes g"))
    if not (has_bonds or "mean_field" in top.values):
        idle.append((top, "convention", "it applies to bonds, and there are none"))
    for key in ION_KEYS:
        sites = top.tables("site")
        if sites and "cif" not in top.values and all(key in x.values for x in sites):
            idle.append((top, key, "every site has its own"))
    for bond in top.tables("bond"):
        if "distance" not in bond.values:
            idle.append((bond, "tolerance", "it applies to a bond by distance"))
    for table, key, reason in idle:
        if key in table.values:
            log.warning("%s: %s has no effect: %s.", table.where(key), key, reason)


def _laboratory(top: Table, structure: Structure, unit: str, g: float) -> Laboratory:
    """Read the units.

    Results count cells unless the file says otherwise, and data count the CIF's Z.
    """
    units = top.positive("formula_units", 1)
    crystal = structure.crystal
    given = "formula_units" in top.values
    mole = "formula unit" if given else "cell" if structure.cell else "molecule"
    measured = crystal.formula_units if crystal and crystal.formula_units and not given else units
    return Laboratory(unit, g, len(structure.sites) / units, mole, structure.formula(measured))


def _shown(value: float) -> str:
    return "0" if abs(value) <= 2 * ALMOST_ZERO else f"{value:.6g}"


def _text(tensor: Array) -> str:
    """Write a tensor as one number, a diagonal or three rows."""
    if not traceless(tensor).round(12).any():
        return _shown(tensor[0, 0])
    rows = [f"[{', '.join(map(_shown, row))}]" for row in (*tensor, tensor.diagonal())]
    return f"[{', '.join(rows[:3])}]" if (tensor * (1 - IDENTITY)).any() else rows[3]


def _bonds(
    top: Table, structure: Structure, names: Names, factor: float, unit: str | None
) -> tuple[list[Link], list[str]]:
    """Return the bonds, and a line that describes each kind of them."""
    links: list[Link] = []
    groups: dict[str, list[Step]] = {}
    for bond in (x.only(*BOND_KEYS) for x in top.tables("bond")):
        if not bond.values.keys() & {"j", "dm"}:
            bond.refuse("", "this bond has no J. Give it a number, or a name from [couplings].")
        given = bond.values.get("j")
        pairs = pairs_of(bond, structure)
        exchange = 0 * IDENTITY if given is None else names.tensor(bond, "J")
        dm = names.dm(bond)
        name = given if isinstance(given, str) and given in names.values else "J"
        whole = (factor * exchange + dm) * (kelvin(unit) if unit else 1.0)
        for pair, tensor in zip(pairs, tensors_of(bond, structure, pairs, whole), strict=True):
            links.append(Link(*pair, 0.0, bond.line(), name).with_tensor(tensor))
        text = f"{name} = {_text(exchange)}"
        if dm.any():
            text += f", dm = [{', '.join(f'{x + 0:.6g}' for x in cross_vector(dm))}]"
        if unit:
            text += f" {unit}"
        if links[-1].tensor and "distance" not in bond.values:
            text += f" on {spelt(pairs[0], structure.sites)}"
            if len(pairs) > 1:
                text += " and its images"
        groups.setdefault(text, []).extend(pairs)
    return links, [text + described(pairs, structure) for text, pairs in groups.items()]


def _g_tensors(
    top: Table, structure: Structure, names: Names, has_unit: bool
) -> tuple[float, tuple[Matrix, ...]]:
    """Return the magnet's g, and each site's tensor over that if any differs."""
    tensors = site_tensors(top, structure, ["g", "ion"], names.g, 2 * IDENTITY)
    g = 2.0 if isinstance(top.values.get("g", []), list) else names.g(top)[0, 0]
    if not cleaned(tensors - tensors[0, 0, 0] * IDENTITY, g).any() and has_unit:
        return float(tensors[0, 0, 0]), ()
    g = float(np.linalg.svdvals(tensors).mean() if has_unit else g)
    return g, flat(tensors / g) if cleaned(tensors - g * IDENTITY, g).any() else ()


def _site_lines(
    sites: list[Site], ions: Array, tensors: Array, g: float, unit: str | None
) -> list[str]:
    """Return a line for each family of sites, or one for all those that are alike."""
    lines: dict[str, list[str]] = {}
    for family in dict.fromkeys(x.family for x in sites):
        k = [x.family for x in sites].index(family)
        terms = [f"A = {_text(ions[k])} {unit or ''}".rstrip()] if ions[k].any() else []
        if len(tensors):
            terms.append(f"g = {_text(tensors[k])}")
        elif unit:
            terms.append(f"g = {g:g}")
        images = " and its images" if sites[k].label != family else ""
        lines.setdefault(", ".join(terms), []).append(sites[k].label + images)
    return [f"{text} on {', '.join(labels)}" for text, labels in lines.items() if text]
