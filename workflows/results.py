"""What an estimate yields: the record of its bins, and the results analysed from them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncv_torch.estimators import alerts
from ncv_torch.estimators.alerts import Alert
from ncv_torch.estimators.bins import Bins, linear_error, pool
from ncv_torch.estimators.monitor import finite
from ncv_torch.estimators.observables import analyse, scalar_formulas
from ncv_torch.estimators.value import Estimate
from ncv_torch.lattices.exact import Exact, exact_values
from ncv_torch.lattices.lattice import Lattice


@dataclass(frozen=True)
class Record:
    """All that was measured at one beta. `streams` and `diagnostics` have an entry for each job."""

    beta: float
    bins: Bins
    sweeps: int  # of single chains, warm-up included
    seconds: dict[str, float]  # for "sampling" and for the "model", summed over the jobs
    streams: list[str]
    diagnostics: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    training_seconds: float | None = None
    interrupted: bool = False


@dataclass(frozen=True)
class Result:
    """The estimates at one beta."""

    record: Record
    observables: dict[str, Estimate]
    correlation: list[Estimate]
    structure_factor: list[Estimate]
    warnings: list[Alert]
    net_gain: dict[str, float | None]  # over our own plain sampling, at equal time

    @property
    def beta(self) -> float:
        return self.record.beta

    @property
    def samples(self) -> int:
        return int(self.record.bins.count.sum())

    @property
    def wanted(self) -> list[str]:
        """The names of the observables that it holds."""
        return [
            *self.observables,
            *(k for k in ("correlation", "structure_factor") if getattr(self, k)),
        ]

    def payback_seconds(self, name: str) -> float | None:
        """After this long an estimate, training and estimate together beat plain sampling."""
        gain, trained = self.net_gain.get(name), self.record.training_seconds
        return trained / (gain - 1) if gain and gain > 1 and trained is not None else None

    def __getitem__(self, name: str) -> Estimate:
        return self.observables[name]


@dataclass(frozen=True)
class Report:
    """The results of one command, by beta."""

    lattice: Lattice
    model: str | None
    seed: int | None  # None after a merge
    results: list[Result]


def join_records(records: Sequence[Record]) -> Record:
    """Pool independent records of one beta."""
    trained = [record.training_seconds for record in records if record.training_seconds is not None]
    return Record(
        records[0].beta,
        pool([record.bins for record in records]),
        sum(record.sweeps for record in records),
        {name: sum(record.seconds[name] for record in records) for name in records[0].seconds},
        [name for record in records for name in record.streams],
        [seen for record in records for seen in record.diagnostics],
        list(dict.fromkeys(note for record in records for note in record.notes)),
        max(trained, default=None),
        any(record.interrupted for record in records),
    )


def exact_for(lattice: Lattice, beta: float, wanted: Collection[str]) -> Exact:
    return exact_values(lattice, beta, "correlation" in wanted or "structure_factor" in wanted)


def make_result(
    lattice: Lattice, record: Record, wanted: Collection[str], with_exact: bool
) -> Result:
    exact = exact_for(lattice, record.beta, wanted) if with_exact else None
    found = analyse(lattice, record.beta, wanted, record.bins, exact)
    warnings = alerts.from_bins(record.bins, lattice.frustrated)
    for seen in record.diagnostics:
        warnings += alerts.from_diagnostics(seen, found.scalars["sign"].error)
    if record.interrupted:
        warnings.append(
            Alert(
                "interrupted",
                "The run was stopped early. These are its results so far; go on with --resume.",
            )
        )
    once = list({alert.code: alert for alert in reversed(warnings)}.values())[::-1]
    gains = _net_gains(lattice, record, found.scalars)
    return Result(record, found.scalars, found.correlation, found.structure_factor, once, gains)


def _net_gains(
    lattice: Lattice, record: Record, found: dict[str, Estimate]
) -> dict[str, float | None]:
    """Plain sampling would have had the sweep averages of these chains, and no model to pay."""
    bins, seconds = record.bins, record.seconds
    if not seconds["model"] or "plain" not in bins.sums:
        return {}
    centre = bins.sums["improved"][:, :3].sum(0) / bins.count.sum()
    gains: dict[str, float | None] = {}
    for name in ("sign", "energy"):
        gains[name] = None
        if error := found[name].error:
            plain = linear_error(
                scalar_formulas(lattice, record.beta)[name], centre, bins.count, bins.sums["plain"]
            )
            gains[name] = finite(
                float(plain / error) ** 2 * seconds["sampling"] / sum(seconds.values())
            )
    return gains
