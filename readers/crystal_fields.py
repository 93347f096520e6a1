"""The keys `stevens` and `static_field` of a magnet file, on each site."""

import logging
import re

import numpy as np

from ..magnets.anisotropy import Array, cleaned
from ..magnets.stevens import COUNT, RANK_TWO, RANKS, rounded_off, turned_multipoles
from .allowed_forms import TOLERANCE, Allowed
from .magnet_sites import Site, Structure, given_on_sites
from .magnet_terms import Names
from .toml_tables import Table

log = logging.getLogger("ncv_torch")
TERM = re.compile(r"B_?([246])_?(m|-)?([0-6])", re.IGNORECASE)
CONVENTION = (
    "the crystal field is sum B_kq O_kq, in extended Stevens operators of J: O20 = 3 Jz^2 - "
    "J(J+1), O22 = Jx^2 - Jy^2, O21 = (Jz Jx + Jx Jz)/2, and m marks the sine terms"
)


def _stevens(table: Table, names: Names, site: Site) -> tuple[Array, Array]:
    """Return rank 2 as a tensor, and the other ranks as a row of multipoles."""
    given = table.values["stevens"]
    if not isinstance(given, dict):
        table.refuse("stevens", 'write stevens = {B20 = 0.1, B43 = "B43", B4m3 = 2e-4}.')
    tensor = np.zeros((3, 3))
    row = np.zeros(COUNT)
    seen = set()
    for key, entry in given.items():
        term = TERM.fullmatch(key)
        if not term or int(term[3]) > int(term[1]):
            table.refuse(
                "stevens",
                f"'{key}' is no Stevens term. Write B, the rank 2, 4 or 6, an m for a negative q, "
                "and |q| up to the rank, as in B43 or B4m3.",
            )
        rank = int(term[1])
        q = -int(term[3]) if term[2] else int(term[3])
        if (rank, q) in seen:
            table.refuse("stevens", f"{key} is given twice. Keep one.")
        seen.add((rank, q))
        value = names.entry(table, key, entry)
        if rank > 2 * site.spin:
            where = table.where("stevens")
            log.warning("%s: %s has no effect on a spin of %g.", where, key, site.spin)
        elif rank == 2:
            tensor += value * RANK_TWO[q]
        else:
            row[RANKS[rank].start + rank + q] = value
    return tensor, row


def _allowed_part(table: Table, site: Site, allowed: Allowed, tensor: Array, row: Array) -> Array:
    """Refuse terms that the site's symmetry forbids. Return the row, exactly symmetric."""
    kept = allowed.multipoles(row)
    if not allowed.holds(tensor) or rounded_off(row - kept, row, TOLERANCE).any():
        table.refuse(
            "stevens",
            f"the symmetry of the site {site.label} forbids these terms. It allows "
            f"{allowed.spelt_stevens()}.",
        )
    return kept


def crystal_fields(top: Table, structure: Structure, names: Names) -> tuple[Array, Array]:
    """Return the tensors [N, 3, 3] and the multipoles [N, COUNT] of `stevens`."""
    tensors = np.zeros((len(structure.sites), 3, 3))
    rows = np.zeros((len(structure.sites), COUNT))
    for number, table in given_on_sites(top, structure, "stevens"):
        site = structure.sites[number]
        tensor, row = _stevens(table, names, site)
        if structure.crystal is None:
            tensors[number] = tensor
            rows[number] = row
            continue
        allowed = Allowed.on_site(structure.crystal.group, number)
        row = _allowed_part(table, site, allowed, tensor, row)
        for image, turn in structure.crystal.group.site_images(number):
            tensors[image] = cleaned(turn @ allowed.part(tensor) @ turn.T)
            rows[image] = turned_multipoles(row, turn)
    return tensors, rows


def static_fields(top: Table, structure: Structure, names: Names) -> Array:
    """Return b [N, 3]. Each image of a site gets it by the smallest turn that leads there."""
    found = np.zeros((len(structure.sites), 3))
    for number, table in given_on_sites(top, structure, "static_field"):
        vector = names.vector(table, "static_field")
        images = [(number, np.eye(3))]
        if structure.crystal:
            images = list(structure.crystal.group.site_images(number))
        for image in {x for x, _ in images}:
            turn = max((y for x, y in images if x == image), key=lambda y: round(y.trace(), 6))
            found[image] = cleaned(turn @ vector)
    return found
