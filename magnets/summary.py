"""A magnet in a few lines of text."""

from collections import Counter
from fractions import Fraction

from ..errors import counted
from .lattice import Lattice

MOST_COUPLINGS = 8


def _couplings(lattice: Lattice, is_finite: bool) -> str:
    unit = " K" if lattice.laboratory else ""
    counts = Counter(f"{coupling:.6g}{unit}" for coupling in lattice.couplings)
    listed = [
        f"{value} on {counted(count, 'bond')}" if is_finite and len(counts) > 1 else value
        for value, count in counts.most_common(MOST_COUPLINGS)
    ]
    if len(counts) > MOST_COUPLINGS:
        listed.append(counted(len(counts) - MOST_COUPLINGS, "other value"))
    return f"H = +J S_i.S_j for each bond, with J = {', '.join(listed)}"


def _spins(lattice: Lattice, is_finite: bool) -> str:
    counts = sorted(Counter(lattice.halves).items())
    if is_finite and len(counts) > 1:
        return ", ".join(
            f"spin {Fraction(k, 2)} on {counted(count, 'site')}" for k, count in counts
        )
    return "spins " + " and ".join(str(Fraction(k, 2)) for k, _ in counts)


def summary(lattice: Lattice, is_finite: bool = True, verbose: bool = False) -> list[str]:
    """Say what its file said, or else its couplings. Only a finite magnet has anything to count."""
    lines = list(lattice.description)
    anisotropy = lattice.anisotropy
    if lattice.bonds and (verbose or not lines) and not (anisotropy and anisotropy.exchange):
        lines.append(_couplings(lattice, is_finite))
    if anisotropy and anisotropy.direction:
        lines.append(
            "the field and all components lie along "
            f"n = ({', '.join(f'{x:.4g}' for x in anisotropy.direction)})"
        )
    elif anisotropy:
        lines.append("the field takes every direction n in turn, as in a powder")
    last = [_spins(lattice, is_finite)]
    units = lattice.laboratory
    if units:
        ions = "1 magnetic ion" if units.ions == 1 else f"{units.ions:g} magnetic ions"
        last.append(f"a mole in the results counts {units.mole or 'unit'}s of {ions}")
    if verbose:
        last.append(f"Curie-Weiss temperature {lattice.curie_weiss:.4g}{' K' if units else ''}")
    return [*lines, "; ".join(last)]
