"""The levels of a molecule or of an ion, as text."""

from collections.abc import Sequence
from fractions import Fraction

from ..magnets.lattice import Lattice
from ..magnets.units import kelvin
from .report import Ion, Level
from .result_text import aligned


def _energies(energies: Sequence[float], lattice: Lattice) -> list[list[str]]:
    """Return the first columns of a table, with its head: in kelvin, and in the file's unit."""
    units = lattice.laboratory
    columns = {"energy [K]" if units else "energy": 1.0}
    if units and units.unit != "K":
        columns[f"[{units.unit}]"] = kelvin(units.unit)
    rows = [
        [str(k), *(f"{x / size:.7g}" for size in columns.values())]
        for k, x in enumerate(energies, 1)
    ]
    return [["level", *columns], *rows]


def level_lines(levels: Sequence[Level], lattice: Lattice) -> list[str]:
    head, *rows = _energies([x.energy for x in levels], lattice)
    for row, level in zip(rows, levels, strict=True):
        spin = Fraction(level.spin) if (2 * level.spin).is_integer() else f"{level.spin:.3f}"
        row += [str(level.degeneracy), str(spin)]
    return ["The lowest levels in no field:", *aligned([[*head, "states", "total spin"], *rows])]


def ion_lines(ion: Ion, lattice: Lattice) -> list[str]:
    head, *rows = _energies([x.energy for x in ion.levels], lattice)
    for row, level in zip(rows, ion.levels, strict=True):
        values = ", ".join(f"{x:.3f}" for x in level.g or ())
        axis = ""
        if level.g and level.axes:  # The value that is least like the other two has a clear axis.
            unique = level.axes[2 if level.g[2] - level.g[1] >= level.g[1] - level.g[0] else 0]
            sign = 1 if max(unique, key=abs) > 0 else -1
            axis = ", ".join(f"{sign * x:z.2f}" for x in unique)
        components = ", ".join(f"{weight:.0%} {Fraction(m)}" for m, weight in level.components)
        row += [str(level.degeneracy), values or "-", axis or "-", components]
    head += ["states", "principal g", "unique axis", "weights of m_J"]
    title = f"The levels of the ion {ion.label} by itself, with J = {Fraction(ion.spin)}:"
    return [title, *aligned([head, *rows])]
