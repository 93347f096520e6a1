"""A crystal's bonds by length and class, with the tensors that its symmetry allows."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..errors import LatticeError, counted
from ..magnets.rare_earths import ground_multiplet
from .allowed_forms import Allowed
from .magnet_bonds import length, pairs_within, spelt
from .magnet_sites import Site, read_structure
from .text import read_file
from .toml_tables import parse_toml

MOST_CLASSES = 200
SITE_TENSORS = ("single_ion", "g")


def _placed(site: Site, offset: Sequence[int] = (0, 0, 0)) -> str:
    """Name a site with its fractional position in the cell at `offset`."""
    position = (x + step for x, step in zip(site.position or (), offset, strict=True))
    return f"{site.label} at [{', '.join(f'{x:z.5g}' for x in position)}]"


def list_bonds(magnet: str | os.PathLike[str], distance: float) -> str:
    """List the bonds of a magnet file that names a CIF and its element. It needs no bond yet.

    print(list_bonds("magnet.toml", 6.5))    # up to 6.5 angstroms
    """
    path = Path(magnet)
    advice = 'Give a magnet file with the two lines cif = "NAME.cif" and element = "Cu".'
    if path.suffix.lower() == ".cif" or not path.is_file():
        raise LatticeError(f"The bonds are listed for a CIF and its magnetic element. {advice}")
    top = parse_toml(read_file(path), path.name)
    structure = read_structure(top := top.only(*top.values), path)
    if (crystal := structure.crystal) is None:
        raise LatticeError(f"{path.name} names no CIF, so it has no space group. {advice}")
    sites = structure.sites
    group = crystal.group
    lines = [
        f"{top.values['cif']}: {len(sites)} {sites[0].element} in a cell, by {crystal.setting}.",
        "Tensors have a along x, and b in the xy plane. Give each bond symmetry = true too.",
        "",
    ]
    for family in dict.fromkeys(x.family for x in sites):
        first = [x.family for x in sites].index(family)
        allowed = Allowed.on_site(group, first)
        lines += [f"site {_placed(sites[first])}", *(f"  {allowed.spelt(x)}" for x in SITE_TENSORS)]
        if sites[first].spin > 2.5 or ground_multiplet(sites[first].element):
            lines.append(f"  {allowed.spelt_stevens()}")
    pairs = sorted(pairs_within(top, structure, distance), key=lambda x: length(x, structure))
    for number, members in enumerate(group.classes(pairs)[:MOST_CLASSES], 1):
        forms = {x: Allowed.on_bond(group, x) for x in members[:48]}
        plainest = min(forms, key=lambda x: len(forms[x].spelt()))
        lines += [
            "",
            f"bond {number}: distance {length(plainest, structure):.4f}, {len(members)} in a cell, "
            f"{counted(forms[plainest].parameters, 'parameter')}",
            f"  {spelt(plainest, sites)}",
            f"  {forms[plainest].spelt()}",
            f"  # from {_placed(sites[plainest[0]])} to {_placed(sites[plainest[1]], plainest[2])}",
        ]
    return "\n".join(lines if pairs else [*lines, "", f"No pair lies within {distance:g}."])
