"""The ground multiplets of the rare-earth ions, by Hund's rules."""

import re
from typing import NamedTuple

# A trivalent ion has as many 4f electrons as its place in this row.
ELEMENTS = (
    "La",
    "Ce",
    "Pr",
    "Nd",
    "Pm",
    "Sm",
    "Eu",
    "Gd",
    "Tb",
    "Dy",
    "Ho",
    "Er",
    "Tm",
    "Yb",
    "Lu",
)
ORBITALS = (3, 2, 1, 0, -1, -2, -3)


class Multiplet(NamedTuple):
    j: float
    g: float  # Lande's


def ground_multiplet(name: str) -> Multiplet | None:
    """Return that of an ion such as Er3+ or Eu2+, or None if the name is of no rare earth."""
    found = re.fullmatch(r"([A-Za-z]{2})\s*(?:\^?([234])\+|\+([234]))?", name.strip())
    if not found or found[1].capitalize() not in ELEMENTS:
        return None
    charge = int(found[2] or found[3] or 3)
    electrons = min(max(ELEMENTS.index(found[1].capitalize()) + 3 - charge, 0), 14)
    spin = min(electrons, 14 - electrons) / 2
    orbit = sum((2 * ORBITALS)[:electrons])
    j = orbit + spin if electrons > 7 else abs(orbit - spin)
    if not j:
        return Multiplet(0.0, 0.0)
    return Multiplet(j, 1.5 + (spin * (spin + 1) - orbit * (orbit + 1)) / (2 * j * (j + 1)))
