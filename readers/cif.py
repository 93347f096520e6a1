"""The magnetic sites of a CIF, checked against its multiplicities and its formula."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import LatticeError, counted
from ..magnets.lattice import Vectors
from ..magnets.space_group import Array, SpaceGroup, orbit, separation
from .cif_symmetry import Setting, named, settings_of
from .cif_text import Block, column, number, read_blocks, text, uncertainty
from .text import lines_of, nearest, read_file

CELL = [f"_cell_length_{x}" for x in "abc"] + [
    f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")
]
MULTIPLICITIES = ("_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity")
CLOSEST = 0.7  # angstroms between a magnetic ion and any other atom
SAME_PLACE = 0.02  # angstroms, which is the rounding of three decimals in a large cell
# An occupancy counts as full within its rounding, or within three of its uncertainties. No
# uncertainty excuses more than the last figure.
ROUNDED_OCCUPANCY = 1e-3
LOOSEST_OCCUPANCY = 0.03

log = logging.getLogger("ncv_torch")
SAME_COUNT = 0.02  # the relative difference of two counts of atoms that rounded occupancies explain


@dataclass(frozen=True)
class Crystal:
    cell: Vectors  # in angstroms, with a along x and b in the xy plane
    sites: list[tuple[str, tuple[float, ...]]]  # each one's label and fractional position
    group: SpaceGroup
    setting: str
    formula_units: float | None  # in the cell


class Atom(NamedTuple):
    label: str
    element: str
    position: Array | None
    occupancy: float
    multiplicity: float | None


class Placement(NamedTuple):
    """What one setting makes of the atoms."""

    setting: Setting
    sites: list[tuple[str, tuple[float, ...]]]
    objection: str  # from the magnetic element, or none
    agreement: int  # of the other elements with the multiplicities and the formula
    formula_units: float | None
    notices: list[str]


def read_cif(path: Path, element: str, where: str, phase: str = "", group: str = "") -> Crystal:
    """Read a crystal.

    `phase` chooses among the file's blocks, and `group` replaces its symmetry.
    """
    where = f"{where}: {path.name}"
    element = element.capitalize()
    block = _phase(read_blocks(lines_of(read_file(path), path.name), where), phase, where)
    cell = _cell(block, where)
    atoms = _atoms(block, element, where)
    candidates = [named(group, cell)] if group else settings_of(block, cell, where)
    if not candidates[0]:
        raise LatticeError(
            f"{where}: the space group {group!r} is unknown, or does not suit the cell."
        )
    trials = [[_trial(x, block, atoms, element, cell) for x in settings] for settings in candidates]
    sound = next(filter(None, ([x for x in some if not x.objection] for some in trials)), None)
    if sound is None:
        causes = "; ".join(f"with {x.setting.name}, {x.objection}" for x in trials[0][:4])
        raise LatticeError(f"{where} contradicts itself: {causes}. Correct the file.")
    best = [x for x in sound if x.agreement == max(y.agreement for y in sound)]
    if any(x.sites != best[0].sites for x in best):
        choices = ", ".join(f'"{x.setting.name}" ({len(x.sites)} {element})' for x in best)
        raise LatticeError(
            f"{where} leaves its origin or setting open. Choose one in the magnet file, as in "
            f'space_group = "{best[-1].setting.name}". The choices are {choices}.'
        )
    setting, sites, _, _, formula_units, notices = best[0]
    for notice in notices:
        log.warning("%s: %s", where, notice)
    symmetry = SpaceGroup(setting.operations, cell, np.array([x for _, x in sites]))
    return Crystal(tuple(map(tuple, cell.tolist())), sites, symmetry, setting.name, formula_units)


def _phase(blocks: list[tuple[str, Block]], phase: str, where: str) -> Block:
    phases = [(name, x) for name, x in blocks if CELL[0] in x and "_atom_site_fract_x" in x]
    if not phases:
        raise LatticeError(f"{where} must hold a cell with its atoms, and has none.")
    chosen = [x for name, x in phases if name.lower() == phase.lower().removeprefix("data_")]
    chosen = chosen or [x for k, (_, x) in enumerate(phases, 1) if phase in ("", str(k))]
    if len(chosen) != 1:
        listing = ", ".join(
            f'{k} or "{name}" ({text(x, "_chemical_formula_sum") or "no formula"})'
            for k, (name, x) in enumerate(phases, 1)
        )
        raise LatticeError(
            f"{where} holds {counted(len(phases), 'phase')}. Choose one in the magnet file, as in "
            f"phase = 1. They are {listing}."
        )
    return chosen[0]


def _cell(block: Block, where: str) -> Array:
    import gemmi

    given = [number(text(block, tag) or ("90" if "angle" in tag else "")) for tag in CELL]
    for tag, value in zip(CELL, given, strict=True):
        if value is None or not 0.5 < value < (180 if "angle" in tag else 1e4):
            raise LatticeError(f"{where} has no readable {tag}.")
    cell = np.array(gemmi.UnitCell(*(x or 0.0 for x in given)).orth.mat.tolist()).T
    if not np.linalg.det(cell) > 1e-3 * np.linalg.norm(cell, axis=1).prod():
        raise LatticeError(f"{where} has a cell whose angles span no volume.")
    return cell


def _element(symbol: str) -> str:
    import gemmi

    letters = "".join(re.findall("^[A-Za-z]{1,2}", symbol))
    known = (x.capitalize() for x in (letters, letters[:1]) if gemmi.Element(x).atomic_number)
    return next(known, "?")


def _atoms(block: Block, element: str, where: str) -> list[Atom]:
    count = len(block["_atom_site_fract_x"])

    def cells(*tags: str) -> list[str]:
        return (column(block, *tags) + [""] * count)[:count]

    wyckoff = cells("_atom_site_wyckoff_symbol", "_atom_site_wyckoff_label")
    atoms = []
    for label, symbol, occupancy, multiplicity, letter, *place in zip(
        *map(cells, ("_atom_site_label", "_atom_site_type_symbol", "_atom_site_occupancy")),
        cells(*MULTIPLICITIES),
        wyckoff,
        *(cells(f"_atom_site_fract_{x}") for x in "xyz"),
        strict=True,
    ):
        numbers = list(map(number, place))
        share = number(occupancy)
        atom = Atom(
            label or symbol,
            _element(symbol or label),
            None if None in numbers else np.array(numbers),
            1.0 if share is None else share,
            number(multiplicity) or number("".join(re.findall("^[0-9]+(?=[a-z])", letter))),
        )
        if atom.element == element and atom.position is None:
            raise LatticeError(f"{where} gives no readable position for {atom.label}. Add it.")
        if atom.element == element:
            _check_occupancy(occupancy, atom.label, where)
            atom = atom._replace(occupancy=1.0)
        atoms.append(atom)
    if element not in (elements := sorted({x.element for x in atoms})):
        raise LatticeError(
            f"{where} has no {element}. {nearest(element, elements)} It has {', '.join(elements)}."
        )
    return [x for x in atoms if x.position is not None]


def _check_occupancy(cell: str, label: str, where: str) -> None:
    """Refuse a magnetic site that is not known to be full. An empty `cell` means that it is."""
    share = number(cell or "1")
    if share is None:
        raise LatticeError(f"{where}: the occupancy {cell!r} of {label} is no number. Correct it.")
    if abs(share - 1) <= ROUNDED_OCCUPANCY:
        return
    if abs(share - 1) > min(3 * uncertainty(cell), LOOSEST_OCCUPANCY):
        raise LatticeError(
            f"{where}: the site {label} has the partial occupancy {share:g}, "
            "and disorder is not supported. Give the ideal structure."
        )
    log.warning("%s: the occupancy %s of %s is taken as 1.", where, cell, label)


def _formula(block: Block) -> dict[str, float]:
    """Read the formula.

    It is empty if it is absent, or has brackets that would need multiplying out.
    """
    given = text(block, "_chemical_formula_sum")
    counts = Counter[str]()
    if re.fullmatch(r"(\s*[A-Z][a-z]?([0-9]*\.?[0-9]+)?)+", given):
        for symbol, count in re.findall(r"([A-Z][a-z]?)([0-9]*\.?[0-9]+)?", given):
            counts[symbol] += float(count or 1)  # type: ignore[assignment]
    return {symbol: count for symbol, count in counts.items() if count}


def _is_image(atom: Atom, other: Atom, images: Array, cell: Array) -> bool:
    """Tell whether an atom is one of the `images` of another, as in a list of a whole molecule.

    Two atoms that are written at the same coordinates are a slip, and no such image.
    """
    assert atom.position is not None
    assert other.position is not None
    if (atom.element, atom.occupancy) != (other.element, other.occupancy) or atom.occupancy < 1:
        return False
    is_elsewhere = np.linalg.norm((atom.position - other.position) @ cell) > CLOSEST
    return bool(is_elsewhere and separation(images, atom.position, cell).min() < SAME_PLACE)


def _placed(atoms: list[Atom], setting: Setting, cell: Array) -> list[tuple[Atom, Array]]:
    """Return each atom with its images, less those atoms that are an image of an earlier one."""
    placed: list[tuple[Atom, Array]] = []
    for atom in atoms:
        assert atom.position is not None
        if not any(_is_image(atom, other, images, cell) for other, images in placed):
            placed.append((atom, orbit(atom.position, setting.operations, cell)))
    return placed


def _trial(
    setting: Setting, block: Block, atoms: list[Atom], element: str, cell: Array
) -> Placement:
    placed = _placed(atoms, setting, cell)
    kept = {atom.label for atom, _ in placed}
    notices = [
        f"{x.label} is an image of another listed site, and counts once."
        for x in atoms
        if x.element == element and x.label not in kept
    ]
    checked = [(x, len(y)) for x, y in placed if x.multiplicity]
    # SHELXL once wrote the order of the site's symmetry under the multiplicity's tag.
    is_order = all(x.multiplicity == len(setting.operations) / n for x, n in checked)
    # A magnetic CIF may count its sites in the parent's cell. In any other file a common factor
    # could be a centring that the operations lack.
    factors = {(x.multiplicity or 0) / n for x, n in checked}
    is_scaled = setting.is_magnetic and len(factors) == 1
    is_excused = len(checked) > 1 and (is_order or is_scaled)
    if is_excused and not is_order and factors != {1}:
        notices.append(f"its multiplicities count {min(factors):g} cells, and are left aside.")
    wrong = [(x, n) for x, n in checked if x.multiplicity != n and not is_excused]
    objections = [
        f"{x.label} has {counted(n, 'image')}, but the multiplicity {x.multiplicity:g}"
        for x, n in wrong
        if x.element == element
    ]
    content = {x.element: 0.0 for x in atoms}
    for atom, positions in placed:
        content[atom.element] += atom.occupancy * len(positions)
    formula = _formula(block)
    stated = number(text(block, "_cell_formula_units_z"))
    units = content[element] / formula[element] if element in formula else None
    # Some programs write the whole cell's content as the formula, beside the Z of the reduced one.
    if units and stated and min(abs(units / stated - 1), abs(units - 1)) > SAME_COUNT:
        objections.append(
            f"the cell has {content[element]:g} {element}, but its formula and Z make "
            f"{stated * formula[element]:g}"
        )
    agreeing = [
        abs(content.get(x, 0) - (units or 0) * n) < SAME_COUNT * n for x, n in formula.items()
    ]
    objections += _collisions(placed, element, cell)
    sites = [
        (x.label, tuple(y))
        for x, positions in placed
        if x.element == element
        for y in positions.tolist()
    ]
    return Placement(
        setting,
        sorted(sites, key=lambda site: (site[0], site[1][::-1])),
        next(iter(objections), ""),
        sum(agreeing) - len(wrong) - (len(atoms) - len(placed)),
        stated or (round(units) if units and abs(units - round(units)) < SAME_COUNT else None),
        notices,
    )


def _collisions(placed: list[tuple[Atom, Array]], element: str, cell: Array) -> list[str]:
    return [
        f"{atom.label} and {'its own image' if other is atom else other.label} lie at one place"
        for atom, positions in placed
        if atom.element == element
        for other, theirs in placed
        if other.occupancy > 1e-3
        and (separation(theirs, positions[0], cell) < CLOSEST).sum() > (other is atom)
    ]
