"""What one round has found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch

from ...analysis.value import Estimate
from ...magnets.anisotropy import Array
from ...magnets.observables import OF_PAIRS
from ...magnets.unit_cell import Periods
from ...reports.report import Result
from .finite_size import Values
from .grid import Grid

Kind = Literal["crystal", "small torus", "large torus"]
# The warnings of a source that still hold for the joined value. The others it has replaced.
PASSED_ON = ("not_relaxed", "chains_disagree", "powder_unconverged", "mean_field_order")


def columns_of(result: Result) -> dict[str, Estimate]:
    """Return all estimates by name. Each correlation and each S(q) gets its number in its name."""
    found = {k: x for k, x in result.observables.items() if k not in ("sign", "order_sign")}
    for name in OF_PAIRS:
        found |= {f"{name} {k}": x for k, x in enumerate(getattr(result, name))}
    return found


@dataclass(frozen=True)
class Finding:
    """The `columns` have a mean and an error [2, nodes] by name. NaN means unknown."""

    kind: Kind
    method: str
    columns: dict[str, Array]
    periods: Periods = ()
    sites: int | None = None
    effort: int = 1  # its vectors or samples, by which findings on one torus are pooled
    detail: str = ""  # for the note on the sources, such as "to order 10"
    # The share of the error's variance that neighbouring temperatures have in common.
    common: float = 0.0
    warnings: list[tuple[int, str, str]] = field(default_factory=list)  # a node, a code, a message
    extra: dict[str, Any] = field(default_factory=dict)  # for the result's record

    @classmethod
    def of(cls, kind: Kind, grid: Grid, results: Sequence[Result], **details: Any) -> "Finding":
        columns: dict[str, Array] = {}
        warnings = []
        for result in results:
            node = grid.index[result.beta, result.field]
            for name, value in columns_of(result).items():
                if name not in columns:
                    columns[name] = np.full((2, len(grid.nodes)), math.nan)
                if value.mean is not None and value.error is not None:
                    columns[name][:, node] = value.mean, value.error
            warnings += [(node, x.code, x.message) for x in result.warnings if x.code in PASSED_ON]
        method = results[0].method if results else ""
        return cls(kind, method, columns, warnings=warnings, **details)

    def values(self, name: str, nodes: int) -> Values:
        mean, error = self.columns.get(name, np.full((2, nodes), math.nan))
        return Values(mean, error, 0 * mean)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"columns": {k: torch.tensor(x) for k, x in self.columns.items()}}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Finding":
        columns = {k: x.numpy() for k, x in stored["columns"].items()}
        return replace(cls(**stored), columns=columns)


def pooled_by_torus(findings: Sequence[Finding]) -> list[Finding]:
    """Join the independent runs on each torus. Weights from their errors would bias the mean."""
    by_torus: dict[Periods, list[Finding]] = {}
    for finding in findings:
        by_torus.setdefault(finding.periods, []).append(finding)
    found = []
    for runs in by_torus.values():
        columns = {}
        for name in runs[0].columns if len(runs) > 1 else ():
            means, errors = np.stack([x.columns[name] for x in runs], 1)
            weights = np.isfinite(means) * np.array([[x.effort] for x in runs], dtype=float)
            weights /= np.where(weights.any(0), weights.sum(0), math.nan)
            mean = (weights * np.nan_to_num(means)).sum(0)
            columns[name] = np.array(
                [mean, np.linalg.norm(weights * np.nan_to_num(errors), axis=0)]
            )
        effort = sum(x.effort for x in runs)
        found.append(replace(runs[0], columns=columns or runs[0].columns, effort=effort))
    return found
