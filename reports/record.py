"""All that was measured of one problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ..analysis.alerts import DROPS_CONTROLS, WITHHOLDS_ALL, Alert
from ..analysis.bins import Bins, pool


def no_bins() -> Bins:
    return Bins(torch.zeros(0, dtype=torch.float64), {}, None, ())


@dataclass(frozen=True)
class Record:
    """`streams` and `diagnostics` have an entry for each job. Only chains have bins."""

    beta: float
    bins: Bins = field(default_factory=no_bins)
    sweeps: int = 0  # of single chains, warm-up included
    # For "sampling" and for the "model", summed over the jobs.
    seconds: dict[str, float] = field(default_factory=lambda: {"sampling": 0.0, "model": 0.0})
    streams: list[str] = field(default_factory=list)
    diagnostics: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    training_seconds: float | None = None
    interrupted: bool = False
    estimator: str | None = "plain"  # or "mixed", after a merge
    # After a merge of unlike records: one of each kind. `bins` is then their plain pool.
    parts: list["Record"] = field(default_factory=list)
    own: dict[str, Any] = field(default_factory=dict)  # what another method needs for a merge
    field: float = 0.0
    method: str = "qmc"
    sites: int | None = None


def join_records(records: Sequence[Record]) -> Record:
    """Pool independent records of one problem, whose samples are alike."""
    trained = [record.training_seconds for record in records if record.training_seconds is not None]
    kinds = {record.estimator for record in records}
    return replace(
        records[0],
        bins=pool([record.bins for record in records]),
        sweeps=sum(record.sweeps for record in records),
        seconds={name: sum(x.seconds[name] for x in records) for name in records[0].seconds},
        streams=[name for record in records for name in record.streams],
        diagnostics=[seen for record in records for seen in record.diagnostics],
        notes=list(dict.fromkeys(note for record in records for note in record.notes)),
        training_seconds=max(trained, default=None),
        interrupted=any(record.interrupted for record in records),
        estimator=kinds.pop() if len(kinds) == 1 else "mixed",
    )


def pooled_record(records: Sequence[Record], method: str, **for_merging: Any) -> Record:
    """Return the record of a result that was made of several runs, and keeps no samples."""
    first = records[0]
    if sources := sorted({name for x in records for name in x.own.get("sources", ())}):
        for_merging["sources"] = sources
    return Record(
        first.beta,
        seconds={k: sum(x.seconds[k] for x in records) for k in first.seconds},
        notes=list(dict.fromkeys(note for x in records for note in x.notes)),
        estimator=None,
        own=for_merging,
        field=first.field,
        method=method,
        sites=first.sites,
    )


def merge_records(judged: Sequence[tuple[Record, Sequence[Alert]]]) -> Record:
    """Pool records, each with its own warnings, and keep unlike ones apart as `parts`."""
    kinds: dict[tuple[Any, ...], list[Record]] = {}
    for record, warnings in judged:
        failed = any(x.code in (*DROPS_CONTROLS, *WITHHOLDS_ALL) for x in warnings)
        kinds.setdefault((failed, *_kind(record)), []).append(record)
    parts = [join_records(records) for records in kinds.values()]
    return replace(join_records(parts), parts=parts if len(parts) > 1 else [])


def _kind(record: Record) -> tuple[Any, ...]:
    """Return what sets the variance of a sample."""
    seen = record.diagnostics[0] if record.diagnostics else {}
    tilt = tuple(round(4 * x) for x in seen.get("tilt", ()))
    settings = (seen.get(name) for name in ("sampler", "cell", "effort", "window", "thin"))
    return record.estimator, record.training_seconds, tilt, *settings
