"""From the bonds of a table to a magnet."""

import logging

from ..errors import LatticeError, counted
from ..magnets.lattice import Lattice
from ..magnets.unit_cell import Link, UnitCell, check_links

log = logging.getLogger("ncv_torch")


def assemble(links: list[Link], name: str, labels: tuple[str, ...] | None) -> Lattice | UnitCell:
    """Assemble the bonds into a lattice, or into a unit cell if they have offsets."""
    used = {site for link in links for site in link[:2]}
    base = 0 if 0 in used else 1
    check_links(links, name, labels or [str(site) for site in range(max(used) + 1)])
    if missing := sorted(set(range(base, max(used))) - used):
        line = next(link.line for link in links if max(link.first, link.second) > missing[0])
        raise LatticeError(
            f"{name}, line {line}: a gap in the site numbers, since no bond has site {missing[0]}. "
            "Number the sites without gaps, from 0 or from 1."
        )
    if base:
        log.warning("%s has no site 0, so its sites count from 1. Results count from 0.", name)
    if idle := [link.line for link in links if link.coupling == 0]:
        log.warning(
            "%s: no bond for the %s with J = 0, from line %d.",
            name,
            counted(len(idle), "line"),
            idle[0],
        )
    kept = [x._replace(first=x.first - base, second=x.second - base) for x in links if x.coupling]
    if axes := max(
        (k + 1 for link in kept for k, step in enumerate(link.offset) if step), default=0
    ):
        cell = tuple(tuple(float(i == j) for j in range(axes)) for i in range(axes))
        kept = [link._replace(offset=link.offset[:axes]) for link in kept]
        return UnitCell(name, cell, ((0.0,) * axes,) * len(used), tuple(kept), labels=labels)
    bonds = tuple((x.first, x.second) for x in kept)
    couplings = tuple(x.coupling for x in kept)
    return Lattice(name, len(used), bonds, couplings, labels=labels)
