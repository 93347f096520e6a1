"""What a comparison with measured curves, and a refinement of the couplings, have found."""

from dataclasses import dataclass, field

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..readers.curve import Curve

SUPPORT = "rests mostly on"  # marks the notes that say which points fix a name


@dataclass(frozen=True)
class Comparison:
    """The lists follow the curve's points, with None for those that are out of reach.

    `chi_square` and `freedom` are this curve's shares. What follows them is of the whole fit.
    """

    curve: Curve
    fitted: list[float | None]
    residuals: list[float | None]  # measured less fitted, over the error of both
    g: Estimate | None = None
    background: Estimate | None = None  # a susceptibility in cm^3/mol, or for C a constant
    chi_square: float | None = None
    freedom: int = 0
    converged: bool | None = None
    warnings: list[Alert] = field(default_factory=list)
    terms: dict[str, Estimate] = field(default_factory=dict)  # the free spins and the phonons
    # The scatter of the points and the smooth part of the residuals, as shares of the height.
    noise: float | None = None
    misfit: float | None = None
    line: list[list[float]] = field(default_factory=list)  # x and y of the fit, on a dense grid
    is_unfinished: bool = False  # whether more work may reach the points that are left out


@dataclass(frozen=True)
class Minimum:
    couplings: dict[str, float]
    g: float
    chi_square: float
    is_plausible: bool = True  # If its g is not, the errors of the best minimum do not cover it.


@dataclass(frozen=True)
class Refinement:
    """The outcome of a fit. Its couplings are in the magnet file's unit and convention."""

    values: dict[str, Estimate]  # by name, and "g". One that the data do not fix is unknown
    minima: list[Minimum]  # the best, and then others that fit about as well
    correlations: list[list[float]]  # in the order of `values`
    reduced_chi_square: float
    combinations: dict[str, Estimate] = field(default_factory=dict)  # that are fixed all the same
    warnings: list[Alert] = field(default_factory=list)
    # The first two couplings and chi^2 less its least, each on the same grid.
    chi_square_map: list[list[list[float]]] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # of the values. An entry of g has none
    notes: list[str] = field(default_factory=list)  # such as which points fixed what
