"""The symmetry operations that a CIF may mean."""

import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..errors import LatticeError, counted
from ..magnets.space_group import Array, keeps_lengths
from .cif_text import Block, column, text

LISTED = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
MAGNETIC = ("_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz")
CENTRINGS = ("_space_group_symop_magn_centering_xyz",)
NAMES = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_ref")
HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
MOST_OPERATIONS = 1536  # a face-centred cubic group, in a cell that is doubled each way
TERM = re.compile(r"([+-]?)([0-9]*\.?[0-9]+(?:/[1-9][0-9]*)?)?\*?([xyz])?(?:/([1-9]))?")


class Setting(NamedTuple):
    name: str
    operations: Array  # [G, 3, 4]
    is_magnetic: bool = False  # whether a magnetic CIF lists it whole, with its centrings


def _operation(triplet: str, where: str) -> Array:
    """Read text such as -y+1/2,x,z. A fourth part reverses time, which moves no site."""
    parts = re.sub(r"\s", "", triplet.lower()).split(",")
    matrix = np.zeros((3, 4))
    readable = len(parts) == 3 or (len(parts) == 4 and parts[3] in ("1", "+1", "-1"))
    for row, part in zip(matrix, parts, strict=False):
        for term in re.split(r"(?<=.)(?=[+-])", part):
            found = TERM.fullmatch(term)
            if not found or not (found[2] or found[3]) or {".", "/"} <= set(found[2] or ""):
                readable = False
                continue
            value = (
                float(Fraction(found[2] or 1)) / int(found[4] or 1) * (-1 if found[1] == "-" else 1)
            )
            exact = round(24 * value) / 24  # which 0.333 stands for
            row["xyz".find(found[3] or "-")] += exact if abs(exact - value) < 2e-3 else value
    if not readable or abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-6:
        raise LatticeError(f"{where} has the symmetry operation {triplet!r}, which cannot be read.")
    return matrix


def _key(operation: Array) -> tuple[int, ...]:
    whole = (operation * 14400).round().astype(int)
    whole[:, 3] %= 14400
    return tuple(whole.flatten().tolist())


def _closed(generators: list[Array], where: str) -> Array:
    """Add all products of the operations, since some files list only generators or
    omit the centring.
    """
    found = {_key(np.eye(4)[:3]): np.eye(4)}
    used = list[Array]()
    for generator in (np.vstack([x, [0, 0, 0, 1]]) for x in generators):
        if _key(generator[:3]) in found:
            continue
        used.append(generator)
        for known in (pending := list(found.values())):
            for product in (x @ known for x in used):
                if found.setdefault(_key(product[:3]), product) is product:
                    pending.append(product)
            if len(found) > MOST_OPERATIONS:
                raise LatticeError(f"{where} lists symmetry operations that form no space group.")
    return np.array(list(found.values()))[:, :3]


def _translations(operations: Array) -> Array:
    """Return those operations that turn nothing."""
    return np.asarray(operations[(operations[:, :, :3] == np.eye(3)).all((1, 2))])


def _check_products(given: list[Array], closed: Array, by_name: list[Setting], where: str) -> None:
    """Refuse a list whose products go beyond its group, as those of a mistyped operation do.

    A list may lack operations, but then the group's name must account for all its products. With
    no name, they must bring no new translation, which would shrink the cell.
    """
    distinct = {_key(x) for x in (np.eye(4)[:3], *given)}
    if len(closed) == len(distinct):
        return
    if by_name:
        is_sound = any(len(x.operations) % len(closed) == 0 for x in by_name)
    else:
        centrings = _closed(list(_translations(np.array(given))), where)
        is_sound = len(_translations(closed)) == len(centrings)
    if not is_sound:
        name = by_name[0].name if by_name else "P 21/c"
        raise LatticeError(
            f"{where} lists {len(distinct)} symmetry operations that form no group: their products "
            f"make {len(closed)}. Correct them, or name the group in the magnet file, as in "
            f'space_group = "{name}".'
        )


def _of(group: Any) -> Array:
    return np.array([x.float_seitz() for x in group])[:, :3]


def named(name: str, cell: Array) -> list[Setting]:
    """Return the settings that a Hermann-Mauguin symbol or a number leaves open in this cell."""
    import gemmi

    name = re.sub(r"\s*\(?origin (?:choice )?([12]).*", r":\1", name.replace("_", ""), flags=re.I)
    name = re.sub(r" ([SZHR])$", lambda x: ":" + {"S": "1", "Z": "2"}.get(x[1], x[1]), name.strip())
    if name.isdecimal():
        groups = [x for x in gemmi.spacegroup_table_itb() if x.number == int(name)]
    elif (group := gemmi.find_spacegroup_by_name(name)) is None:
        return []
    elif ":" in name:
        groups = [group]
    else:
        groups = [x for x in gemmi.spacegroup_table() if x.hm == group.hm]
        if not any(keeps_lengths(_of(x.operations()), cell) for x in groups):  # another unique axis
            bare = [x for x in group.hm.split() if x != "1"]
            groups = [
                x for x in gemmi.spacegroup_table() if [k for k in x.hm.split() if k != "1"] == bare
            ]
    settings = [Setting(x.xhm(), _of(x.operations())) for x in groups]
    return [x for x in settings if keeps_lengths(x.operations, cell)]


def _by_name(block: Block, cell: Array) -> list[Setting]:
    import gemmi

    if hall := text(block, *HALL):
        try:
            operations = _of(gemmi.symops_from_hall(hall.replace(";", " ")))
            if keeps_lengths(operations, cell):
                return [Setting(text(block, *NAMES) or hall, operations)]
        except (RuntimeError, ValueError):
            pass  # the other names remain
    name = text(block, *NAMES)
    code = text(block, "_space_group_it_coordinate_system_code")
    settings = named(name, cell) if name else named(text(block, *NUMBERS) or "?", cell)
    return [x for x in settings if x.name.endswith(f":{code.upper()}")] or settings


def settings_of(block: Block, cell: Array, where: str) -> list[list[Setting]]:
    """Return lists of settings, likeliest first. Listed operations win, unless too few."""
    magnetic = column(block, *MAGNETIC)
    triplets = magnetic + column(block, *CENTRINGS) if magnetic else column(block, *LISTED)
    by_name = [] if magnetic else _by_name(block, cell)
    name = text(block, *NAMES, *HALL, *NUMBERS)
    if not triplets:
        if not by_name:
            cause = f"the space group {name!r}, which is unknown or does not suit its cell"
            raise LatticeError(
                f"{where} has {cause if name else 'no space group'}. Add its symmetry operations, "
                'or name it in the magnet file, as in space_group = "P 1".'
            )
        return [by_name]
    given = [_operation(x, where) for x in triplets]
    operations = _closed(given, where)
    if not keeps_lengths(operations, cell):
        raise LatticeError(f"{where} lists symmetry operations that do not suit its cell.")
    _check_products(given, operations, by_name, where)
    has_centrings = bool(magnetic and column(block, *CENTRINGS))
    listed = Setting(
        f"its {counted(len(operations), 'listed operation')}", operations, has_centrings
    )
    stated_keys = set(map(_key, operations))
    larger = [x for x in by_name if len(x.operations) > len(operations)]
    holding = [x for x in larger if stated_keys <= set(map(_key, x.operations))]
    if holding:
        return [holding, [listed]]
    return [[listed, *larger]]
