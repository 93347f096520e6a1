"""What a refinement of the couplings has found."""

from dataclasses import dataclass, field

from ..analysis.alerts import Alert
from ..analysis.value import Estimate


@dataclass(frozen=True)
class Minimum:
    couplings: dict[str, float]
    g: float
    chi_square: float


@dataclass(frozen=True)
class Refinement:
    """Couplings are in the magnet file's unit and convention."""

    values: dict[str, Estimate]  # by name, and "g". One that the data do not fix is unknown
    minima: list[Minimum]  # the best, and then others that fit about as well
    correlations: list[list[float]]  # in the order of `values`
    reduced_chi_square: float
    combinations: dict[str, Estimate] = field(default_factory=dict)  # that are fixed all the same
    warnings: list[Alert] = field(default_factory=list)
    # The first two couplings and chi^2 less its least, each on the same grid.
    chi_square_map: list[list[list[float]]] = field(default_factory=list)
