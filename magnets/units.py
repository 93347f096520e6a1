"""Laboratory units: kelvin for energies, tesla for fields."""

from dataclasses import dataclass, field
from functools import cache

EMU_A_BOHR = 5584.94  # emu/mol, for one Bohr magneton a molecule
CURIE = 0.1250494  # cm^3 K/mol: chi T over the square of the effective moment in Bohr magnetons
CHI_A_MOMENT = EMU_A_BOHR / 1e4  # cm^3/mol, for one Bohr magneton a tesla
GAS_CONSTANT = 8.314462618  # J/(mol K)


def _constant(name: str) -> float:
    from scipy.constants import value  # not before it is needed, so that --help stays quick

    return float(value(name))


@cache
def bohr_kelvin() -> float:
    """Return the Bohr magneton in kelvin a tesla."""
    return _constant("Bohr magneton in K/T")


def kelvin(unit: str) -> float:
    """Return one `unit` of energy, in kelvin."""
    if unit == "meV":
        return 1e-3 * _constant("electron volt-kelvin relationship")
    return 100 * _constant("inverse meter-kelvin relationship") if unit == "cm-1" else 1.0


@dataclass(frozen=True)
class Laboratory:
    unit: str  # in which the couplings were given
    g: float
    ions: float  # in one cell, molecule or formula unit, of which a mole is counted
    mole: str = field(default="", compare=False, repr=False)  # which of these it is
    # The ions of each element in the formula unit that measured data are of. "ion" has them all.
    formula: dict[str, float] = field(default_factory=dict, compare=False, repr=False)
    # The surroundings, in kelvin. Each spin feels the field -mean_field <S^z>, for the mean spin of
    # a site, so in a molecule this is the file's zJ times its sites. A checkpoint's fingerprint
    # holds the repr, which therefore keeps its three entries.
    mean_field: float = field(default=0.0, repr=False)
    weiss: float = field(default=0.0, repr=False)

    @property
    def formula_ions(self) -> float:
        return self.formula.get("ion", self.ions)

    @property
    def kelvin_a_tesla(self) -> float:
        """Return h / B, in kelvin for each tesla."""
        return self.g * bohr_kelvin()

    def molar(self, name: str, ratio: float = 1.0) -> float:
        """Return the factor from an observable per site to its molar twin,
        at `ratio` times its g.
        """
        if name in ("specific_heat", "entropy"):
            return self.ions * GAS_CONSTANT
        if name == "magnetization":
            return self.ions * self.g * ratio
        moment = _constant("Avogadro constant") * _constant("Bohr magneton")
        moment *= ratio**2 / 10  # J/T^2 is 1/10 cm^3
        return self.ions * self.g * self.kelvin_a_tesla * moment
