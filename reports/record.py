"""All that was measured of one problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..analysis.bins import Bins, pool


@dataclass(frozen=True)
class Record:
    """`streams` and `diagnostics` have an entry for each job."""

    beta: float
    bins: Bins
    sweeps: int  # of single chains, warm-up included
    seconds: dict[str, float]  # for "sampling" and for the "model", summed over the jobs
    streams: list[str]
    diagnostics: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    training_seconds: float | None = None
    interrupted: bool = False
    estimator: str = "plain"  # or "mixed", after a merge
    field: float = 0.0


def join_records(records: Sequence[Record]) -> Record:
    """Pool independent records of one problem."""
    trained = [record.training_seconds for record in records if record.training_seconds is not None]
    kinds = {record.estimator for record in records}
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
        kinds.pop() if len(kinds) == 1 else "mixed",
        records[0].field,
    )
