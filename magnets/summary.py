"""A magnet in a few lines of text."""

from collections import Counter
from fractions import Fraction

from .lattice import Lattice

MOST_COUPLINGS = 8


def summary(lattice: Lattice) -> list[str]:
    """Its distinct couplings with their counts, its spins, and what its file said."""
    unit = " K" if lattice.laboratory else ""
    counts = Counter(f"{coupling:.6g}" for coupling in lattice.couplings)
    listed = [f"{value}{unit} on {count}" for value, count in counts.most_common(MOST_COUPLINGS)]
    if (more := len(counts) - MOST_COUPLINGS) > 0:
        listed.append(f"{more} other values")
    spins = [
        f"{Fraction(halves, 2)} on {count}"
        for halves, count in sorted(Counter(lattice.halves).items())
    ]
    units, mole = lattice.laboratory, []
    if units:
        mole = [
            f"a mole in the results counts {units.mole or 'unit'}s of {units.ions:g} magnetic "
            "ion(s)"
        ]
    bonds = [f"J of H = +J S_i.S_j: {', '.join(listed)} bonds"] * bool(listed)
    if own := lattice.anisotropy:
        n = f"n = ({', '.join(f'{x:.4g}' for x in own.direction)})"
        along = n if own.direction else "every n in turn, as in a powder"
        bonds = [*bonds * (not own.exchange), f"the field and all components lie along {along}"]
    return [
        *lattice.description,
        *mole,
        *bonds,
        f"spin {', '.join(spins)} sites; Curie-Weiss temperature {lattice.curie_weiss:.4g}{unit}",
    ]
