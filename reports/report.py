"""The results of a command, as the API returns them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from .fit_results import Comparison, Refinement
from .record import Record


@dataclass(frozen=True)
class TorusValues:
    """What one torus gave, on the way to the infinite crystal."""

    sites: int
    periods: list[list[int]]  # in the cells of its piece, as a lower triangular matrix
    method: str
    observables: dict[str, Estimate]
    share: float = 1.0  # of the crystal's sites that lie in this piece and its equals


@dataclass(frozen=True)
class Result:
    """The estimates at one beta and field: `result["energy"].mean`, and `.error`.

    Energy, specific heat, susceptibility, magnetization and entropy are per site.
    """

    record: Record
    observables: dict[str, Estimate]
    correlation: list[Estimate]
    structure_factor: list[Estimate]
    warnings: list[Alert]
    net_gain: dict[str, float | None]  # over our own plain sampling, at equal time
    tori: Sequence[TorusValues] = ()  # of an infinite crystal, even where its value is withheld

    @property
    def beta(self) -> float:
        return self.record.beta

    @property
    def field(self) -> float:
        return self.record.field

    @property
    def estimator(self) -> str | None:
        return self.record.estimator

    @property
    def method(self) -> str:
        return self.record.method

    @property
    def sources(self) -> list[str]:
        """Return the names of all methods that went into it."""
        return list(self.record.own.get("sources") or self.method.split("+"))

    @property
    def has_samples(self) -> bool:
        """Tell whether it is that of one set of chains."""
        return self.method == "qmc" and not {"directions", "rounds"} & self.record.own.keys()

    @property
    def sites(self) -> int | None:
        return self.record.sites

    @property
    def samples(self) -> int:
        return int(self.record.bins.count.sum())

    @property
    def wanted(self) -> list[str]:
        """Return the names of the observables that it holds."""
        return [
            *self.observables,
            *(k for k in ("correlation", "structure_factor") if getattr(self, k)),
        ]

    @property
    def values(self) -> list[Estimate]:
        """Return all its estimates, in the order that `with_values` takes."""
        return [*self.observables.values(), *self.correlation, *self.structure_factor]

    def with_values(self, values: Sequence[Estimate]) -> "Result":
        count = len(self.observables)
        pairs = len(self.correlation)
        return replace(
            self,
            observables=dict(zip(self.observables, values, strict=False)),
            correlation=list(values[count : count + pairs]),
            structure_factor=list(values[count + pairs :]),
        )

    def payback_seconds(self, name: str) -> float | None:
        """Return the length of an estimate at which it and the training beat plain sampling."""
        gain = self.net_gain.get(name)
        trained = self.record.training_seconds
        return trained / (gain - 1) if gain and gain > 1 and trained is not None else None

    def __getitem__(self, name: str) -> Estimate:
        return self.observables[name]


@dataclass(frozen=True)
class Level:
    """A level of a molecule in no field."""

    energy: float  # above the lowest, in the unit of the results
    degeneracy: int
    spin: float  # the total spin S. With anisotropy it is the S of S (S + 1) = <S^2>


@dataclass(frozen=True)
class IonLevel:
    """A level of one ion without its bonds, in no field."""

    energy: float  # above the lowest, in the unit of the results
    degeneracy: int
    components: list[list[float]]  # each m_J with its weight, in the state of the largest <J_z>
    g: list[float] | None = None  # the principal values of a doublet's g tensor, rising
    axes: list[list[float]] | None = None  # the direction of each


@dataclass(frozen=True)
class Ion:
    label: str  # of the first site that has these levels
    spin: float
    levels: list[IonLevel]


@dataclass(frozen=True)
class Report:
    """The results of one command, by beta."""

    lattice: Lattice
    model: str | None
    seed: int | None  # None after a merge
    results: list[Result]
    interrupted: bool = False  # then results may be short, or missing
    comparison: Comparison | None = None  # the first of the `comparisons`
    comparisons: list[Comparison] = field(default_factory=list)  # one for each measured curve
    bulk: bool = False  # whether it is of the infinite crystal, for which `lattice` then stands
    refinement: Refinement | None = None
    levels: list[Level] = field(default_factory=list)  # the lowest ones, if they were asked for
    request: dict[str, str] = field(default_factory=dict)  # digests of all that it depends on
    budget: dict[str, float] = field(default_factory=dict)  # the limits that the user gave it
    ions: list[Ion] = field(default_factory=list)  # each kind by itself, beside the `levels`

    @property
    def refined(self) -> dict[str, Estimate]:
        """Return each refined coupling by its name, in its file's unit and convention, and g."""
        return self.refinement.values if self.refinement else {}

    @property
    def rounds(self) -> int | None:
        """Return the rounds that an infinite crystal has completed.

        With the seed they repeat the run.
        """
        return next(
            (x.record.own["rounds"] for x in self.results if "rounds" in x.record.own), None
        )

    @property
    def series(self) -> dict[str, list[float]] | None:
        """Return the coefficients of beta^n in ln Z and in chi T, if the series gave any result."""
        return next(
            (x.record.own["series"] for x in self.results if "series" in x.record.own), None
        )

    def __post_init__(self) -> None:
        if self.comparisons:
            object.__setattr__(self, "comparison", self.comparisons[0])
        elif self.comparison:
            object.__setattr__(self, "comparisons", [self.comparison])
