"""From a magnetometer's or a calorimeter's file to its curves, for a mole of formula units."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import TextFileError, counted
from ..magnets.units import CHI_A_MOMENT, CURIE
from . import measured_table, quantum_design
from .curve import Curve
from .points import Amount, Masses, Points
from .sweeps import Sweep, find_sweeps
from .text import lines_of
from .workbook import is_workbook, read_sheets

log = logging.getLogger("ncv_torch")
WEAKEST_FIELD = 3e-4  # tesla. A magnet's remanence is of this size, so below it M / H means nothing


def parse_curves(
    content: bytes, name: str, amount: Amount, columns: Sequence[str] = ()
) -> list[Curve]:
    """Read a text file or a workbook. `columns` are the titles of a table that has no header."""
    if not is_workbook(content):
        return _curves(lines_of(content, name), name, amount, columns)
    sheets = read_sheets(content, name)
    curves = []
    skipped = []
    for title, lines in sheets.items():
        where = f"{name}, sheet {title}" if len(sheets) > 1 else name
        try:
            curves += _curves(lines, where, amount, columns)
        except measured_table.NoHeaderError as error:
            skipped.append((where, error))
    if not curves:
        raise skipped[0][1]
    for where, _ in skipped:
        log.warning("%s has no header that names its columns, and is skipped.", where)
    return curves


def _curves(lines: list[str], name: str, amount: Amount, columns: Sequence[str]) -> list[Curve]:
    if (start := quantum_design.data_line(lines)) is None:
        found = measured_table.read_points(lines, name, columns)
    else:
        amount = replace(amount, header=Masses(*quantum_design.masses(lines[:start])))
        found = quantum_design.read_points(lines, start, name)
        if columns:
            log.warning("--columns has no effect on %s, which has a header of its own.", name)
    curves = []
    left_out = list[tuple[str, int]]()
    for points in found:
        factor, mole = amount.factor(points.unit, f"{name}: {points.quantity}")
        points = _restated(_checked(points, name), factor, name)
        for sweep in _sweeps(points, name):
            if isinstance(curve := _curve(points, sweep, name), str):
                left_out.append((curve, len(sweep.rows)))
            else:
                curves.append(replace(curve, source=f"{points.columns}; {mole}"))
    if not curves:
        raise TextFileError(f"{name} holds no curve: {left_out[0][0]}.")
    for cause in dict(left_out):
        count = sum(rows for other, rows in left_out if other == cause)
        log.warning("%s: %s left out: %s.", name, counted(count, "point is", "points are"), cause)
    return curves


def _checked(points: Points, name: str) -> Points:
    """Return the points with the typical relative error in place of one that is zero or absent."""

    def refuse(wrong: NDArray[np.bool], cause: str) -> None:
        if wrong.any():
            raise TextFileError(f"{name}, line {points.lines[wrong.argmax()]}: {cause}.")

    if points.temperature is not None:
        refuse(points.temperature < 1e-6, "a temperature must be positive, in kelvin")
    if points.quantity == "1/chi":
        refuse(abs(points.values) < 1e-12, "1/chi must not be zero")
    if (errors := points.errors) is None:
        return points
    refuse(errors < 0, "an error must be positive")
    size = np.maximum(abs(points.values), 0.01 * abs(points.values).max() + 1e-100)
    if not (known := errors > 0).any():
        return replace(points, errors=None)
    return replace(points, errors=np.where(known, errors, np.median((errors / size)[known]) * size))


def _restated(points: Points, amount: float, name: str) -> Points:
    """Restate the values as chi, chi T, C or M, of so many times the unit's amount."""
    quantity = points.quantity
    y = points.values * points.unit.factor
    slope = np.full_like(y, points.unit.factor)
    if quantity == "1/chi":
        quantity, y, slope = "chi", 1 / y, slope / y**2
    elif quantity == "mu_eff":
        quantity, y, slope = "chi T", CURIE * y**2, 2 * CURIE * abs(y) * slope
    elif quantity == "C/T":
        if points.temperature is None:
            raise TextFileError(f"{name}: C/T must be given against T.")
        quantity = "C"
        y = y * points.temperature
        slope = slope * points.temperature
    errors = None if points.errors is None else amount * slope * points.errors
    return replace(points, quantity=quantity, values=amount * y, errors=errors)


def _sweeps(points: Points, name: str) -> list[Sweep]:
    temperature = points.temperature
    field = points.field
    if temperature is None:
        if points.quantity != "M":
            raise TextFileError(f"{name}: {points.quantity} must be given against T.")
        return [Sweep("T", np.arange(len(points.values)))]
    if field is None and points.quantity == "M":
        raise TextFileError(f"{name}: M needs its field. Add a column 'B (T)', or give M/H.")
    return find_sweeps(temperature, 0 * temperature if field is None else field)


def _curve(points: Points, sweep: Sweep, name: str) -> Curve | str:
    """Return the curve of these points, or the reason why they form none."""
    quantity = points.quantity
    scale = np.ones(len(sweep.rows))
    temperature, field = (
        x if x is None else x[sweep.rows] for x in (points.temperature, points.field)
    )
    x, held = (field, temperature) if sweep.held == "T" else (temperature, field)
    assert x is not None
    if len(x) == 1 and len(points.values) > 1:
        return "both T and B change from each point to the next"
    if sweep.held == "B" and quantity == "M":
        assert held is not None
        if abs(held).min() < WEAKEST_FIELD:
            return "a moment in no field gives no susceptibility"
        quantity = "chi"
        scale = CHI_A_MOMENT / held
    elif sweep.held == "T" and quantity == "C":
        return "C is compared against T, and these are a sweep of the field"
    elif sweep.held == "T" and quantity != "M":
        assert held is not None
        quantity, scale = "M", x / CHI_A_MOMENT / (held if quantity == "chi T" else 1)
    level = None if held is None else float(abs(np.median(held)))
    if quantity == "C" and level is not None and level < WEAKEST_FIELD:
        level = 0.0  # A calorimeter logs its magnet's remanence.
    errors = points.errors
    return Curve(
        name,
        quantity,
        x.tolist(),
        (scale * points.values[sweep.rows]).tolist(),
        None if errors is None else np.maximum(abs(scale) * errors[sweep.rows], 1e-30).tolist(),
        level,
        " ".join(filter(None, (points.label, sweep.way))),
    )
