"""Measured points, before they are sorted into curves."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import TextFileError
from .units import Unit

log = logging.getLogger("ncv_torch")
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


class Masses(NamedTuple):
    sample: float | None = None  # mg
    molar: float | None = None  # g/mol


@dataclass(frozen=True)
class Amount:
    """What turns a file's values into those of a mole of formula units.

    The user's masses count before those of the file's `header`. If the instrument has already
    divided by the header's masses, that division is undone.
    """

    sample_mass: float | None = None  # mg
    molar_mass: float | None = None  # g/mol
    ions: dict[str, float] = field(default_factory=dict)  # in a formula unit, by element
    header: Masses = Masses()

    def factor(self, unit: Unit, where: str) -> tuple[float, str]:
        """Return the factor, and a phrase that says how it came about."""
        if self.header.molar == 1 and not self.molar_mass and unit.amount != "g":
            log.warning(
                "%s rests on a molar mass of 1 g/mol, which looks like a placeholder. Give the "
                "true masses with --sample-mass and --molar-mass.",
                where,
            )
        if unit.amount == "sample":
            mass = self.sample_mass or self.header.sample
            molar = self.molar_mass or self.header.molar
            if not (mass and molar):
                raise self._lacking(where, "the whole sample", Masses(mass, molar))
            return 1e3 * molar / mass, f"for {mass:g} mg at {molar:g} g/mol"
        factor, phrase = self._to_formula_units(unit, where)
        if self.sample_mass and self.header.sample:
            factor *= self.header.sample / self.sample_mass
            phrase += f", rescaled from {self.header.sample:g} to {self.sample_mass:g} mg"
        elif self.sample_mass:
            log.warning("--sample-mass has no effect: %s is given per %s.", where, unit.amount)
        if self.molar_mass and unit.amount == "mol" and self.header.molar:
            factor *= self.molar_mass / self.header.molar
            phrase += f", rescaled from {self.header.molar:g} to {self.molar_mass:g} g/mol"
        elif self.molar_mass and unit.amount == "mol":
            log.warning("--molar-mass has no effect: %s is given per mol.", where)
        return factor, phrase

    def _to_formula_units(self, unit: Unit, where: str) -> tuple[float, str]:
        """Return the factor and the phrase for values that are given per gram or per mole."""
        if unit.amount == "g":
            if not (molar := self.molar_mass or self.header.molar):
                raise self._lacking(where, "a gram", Masses(1e3, None))
            return molar, f"for a gram, at {molar:g} g/mol"
        if not unit.ion:
            return 1.0, "for a mole of formula units"
        if unit.ion not in self.ions:
            raise TextFileError(
                f"{where} is for a mole of {unit.ion}, but no site of the magnet has a label "
                f"such as {unit.ion}1. Label the sites by their element."
            )
        count = self.ions[unit.ion]
        return count, f"for a mole of {unit.ion}, of which a formula unit has {count:g}"

    @staticmethod
    def _lacking(where: str, what: str, known: Masses) -> TextFileError:
        flags = ("--sample-mass MG", "--molar-mass G_PER_MOL")
        lacking = [flag for flag, mass in zip(flags, known, strict=True) if not mass]
        return TextFileError(
            f"{where} is that of {what}, and the file does not say how much of a mole that is. "
            f"Add {' and '.join(lacking)}."
        )
