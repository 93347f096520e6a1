"""A report as a tidy table."""

import csv
import io
from os import PathLike
from pathlib import Path

from ..magnets.observables import UNIT_NAMES
from ..readers.curve import QUANTITIES
from ..storage import files
from .report import Report

NUMBERS = ("mean", "error", "raw_mean", "raw_error", "variance_reduction", "exact")

LATER = (
    "estimator", "field", "unit", "temperature_unit", "field_unit", "component", "label_i",
    "label_j", "q_unit", "method", "sites", "size_error",
)  # fmt: skip
CURVE_COLUMNS = (
    "curve", "file", "quantity", "unit", "temperature", "field", "measured", "fitted", "residual",
    "residual_over_error",
)  # fmt: skip


def save_csv(report: Report, path: str | PathLike[str]) -> None:
    """Write one row for each estimate. An unknown number is an empty cell."""
    text = io.StringIO()
    table = csv.writer(text)
    labels = report.lattice.labels
    geometry = report.lattice.geometry
    units = UNIT_NAMES if report.lattice.laboratory else {}
    table.writerow(
        [
            "lattice",
            "model",
            "beta",
            "temperature",
            "samples",
            "observable",
            "site_i",
            "site_j",
            "qx",
            "qy",
            "qz",
            *NUMBERS,
            "warnings",
            *LATER,
        ]
    )
    for result in report.results:
        named = list(result.observables.items())
        named += [
            (name, x) for name in ("correlation", "structure_factor") for x in getattr(result, name)
        ]
        for name, value in named:
            table.writerow(
                [
                    _as_text(report.lattice.name),
                    _as_text(report.model or "none"),
                    result.beta,
                    1 / result.beta,
                    result.samples,
                    name,
                    *(value.sites or (None, None)),
                    *(*(value.q or ()), None, None, None)[:3],
                    *(getattr(value, number) for number in NUMBERS),
                    " ".join(x.code for x in result.warnings),
                    result.estimator,
                    result.field,
                    units.get(name),
                    *(("K", "T") if units else (None, None)),
                    value.component,
                    *(
                        [_as_text(labels[k]) for k in value.sites]
                        if labels and value.sites
                        else (None, None)
                    ),
                    "r.l.u." if value.q and geometry and geometry.reciprocal_units else None,
                    result.method,
                    result.sites,
                    value.size_error,
                ]
            )
    files.write_bytes(Path(path), text.getvalue().encode(errors="replace"))


def _as_text(cell: str) -> str:
    """Mark a file name that starts like a formula as text, since a spreadsheet would run it."""
    return "'" + cell if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def save_curves(report: Report, path: Path) -> None:
    """Write a row for each measured point, with the fit and the residual in the curve's unit."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(CURVE_COLUMNS)
    for found in report.comparisons:
        curve = found.curve
        head = [curve.number, _as_text(curve.name), curve.quantity, QUANTITIES[curve.quantity][1]]
        for x, y, fitted, apart in zip(
            curve.x, curve.y, found.fitted, found.residuals, strict=True
        ):
            place = (curve.held, x) if curve.quantity == "M" else (x, curve.held)
            table.writerow(
                [*head, *place, y, fitted, None if fitted is None else y - fitted, apart]
            )
    files.write_bytes(path, text.getvalue().encode(errors="replace"))
