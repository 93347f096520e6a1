"""Measured points, before they are sorted into curves."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import TextFileError
from .units import Unit

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Points:
    """One column of values in the order of its file, with T in kelvin and B in tesla."""

    quantity: str
    unit: Unit
    values: Array
    errors: Array | None  # NaN where a row has none
    temperature: Array | None
    field: Array | None
    lines: list[int]
    columns: str  # their titles
    label: str = ""


@dataclass(frozen=True)
class Amount:
    """What turns a file's values into those of a mole of formula units."""

    sample_mass: float | None = None  # mg
    molar_mass: float | None = None  # g/mol
    ions: dict[str, float] = field(default_factory=dict)  # in a formula unit, by element

    def completed(self, sample_mass: float | None, molar_mass: float | None) -> "Amount":
        """With a header's masses, where the user gave none."""
        return replace(
            self,
            sample_mass=self.sample_mass or sample_mass,
            molar_mass=self.molar_mass or molar_mass,
        )

    def factor(self, unit: Unit, where: str) -> tuple[float, str]:
        """The factor, and a phrase that says how it came about."""
        if unit.amount == "mol" and not unit.ion:
            return 1.0, "for a mole of formula units"
        if unit.amount == "mol":
            if unit.ion not in self.ions:
                raise TextFileError(
                    f"{where} is for a mole of {unit.ion}, but no site of the magnet has a label "
                    f"such as {unit.ion}1. Label the sites by their element."
                )
            count = self.ions[unit.ion]
            return count, f"for a mole of {unit.ion}, of which a formula unit has {count:g}"
        needed = {"--molar-mass G_PER_MOL": self.molar_mass}
        if unit.amount == "sample":
            needed = {"--sample-mass MG": self.sample_mass} | needed
        if lacking := [flag for flag, value in needed.items() if not value]:
            what = "the whole sample" if unit.amount == "sample" else "a gram"
            raise TextFileError(
                f"{where} is that of {what}, and the file does not say how much of a mole that is. "
                f"Add {' and '.join(lacking)}."
            )
        molar, grams = self.molar_mass or math.nan, 1e-3 * (self.sample_mass or math.nan)
        if unit.amount == "g":
            return molar, f"for a gram, at {molar:g} g/mol"
        return molar / grams, f"for {self.sample_mass:g} mg at {molar:g} g/mol"
