"""Which points of a file belong to one sweep of the temperature or of the field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .points import Array

Rows = NDArray[np.int64]
JITTER = {"T": (0.02, 0.0), "B": (0.02, 1.5e-4)}  # of a held value: a share, plus kelvin or tesla
FEWEST_IN_A_RUN = 4
MOST_BRANCHES = 8  # a table with more turns is simply out of order
# A step of less than this share of a turn is jitter. At most this share of steps may go backward.
SMALL_STEP = 0.02
BACKWARD = 0.1


class Sweep(NamedTuple):
    held: str  # "T" or "B"
    rows: Rows
    way: str = ""  # "cooling" or "warming", where one field has several sweeps


def _level(values: Array, axis: str) -> int:
    """Count the values from the first on that lie within the jitter of it."""
    share, least = JITTER[axis]
    beyond = abs(values - values[0]) > share * abs(values[0]) + least
    return int(beyond.argmax()) if beyond.any() else len(values)


def _by_value(axes: dict[str, Array], held: str, rows: Rows) -> list[Sweep]:
    rows = rows[axes[held][rows].argsort(kind="stable")]
    sweeps = []
    while len(rows):
        count = _level(axes[held][rows], held)
        sweeps.append(Sweep(held, np.sort(rows[:count])))
        rows = rows[count:]
    return sorted(sweeps, key=lambda x: x.rows[0])


def _in_sequence(axes: dict[str, Array]) -> list[Sweep]:
    """Take from each row on the longer run: that at one temperature, or that in one field."""
    start = 0
    sweeps = []
    rest = list[int]()
    while start < len(axes["T"]):
        count, held = max((_level(axes[x][start:], x), x) for x in "TB")
        if count < FEWEST_IN_A_RUN:
            count = 1
            rest = [*rest, start]
        else:
            sweeps.append(Sweep(held, np.arange(start, start + count)))
        start += count
    return sweeps + min((_by_value(axes, x, np.array(rest, dtype=int)) for x in "BT"), key=len)


def _branches(sweep: Sweep, temperature: Array) -> list[Sweep]:
    """Cut where the temperature turns back by a tenth of its range, or starts anew."""
    values = temperature[sweep.rows]
    cuts = [0]
    extreme = 0
    way = 0.0
    least = np.ptp(values) / 10
    for k, value in enumerate(values):
        change = value - values[extreme]
        if not way:
            way, extreme = (np.sign(change), k) if abs(change) > least else (0.0, 0)
        elif way * change > 0:
            extreme = k
        elif abs(value - values[k - 1]) > 5 * least:
            cuts = [*cuts, k]
            extreme = k
            way = 0.0
        elif -way * change > least:
            cuts = [*cuts, extreme + 1]
            extreme = k
            way = -way
    parts = np.split(sweep.rows, cuts[1:])
    if not 1 < len(parts) <= MOST_BRANCHES or min(map(len, parts)) < FEWEST_IN_A_RUN:
        return [sweep]
    # A sweep goes one way, apart from its jitter. The pieces of a shuffled table do not.
    steps = [np.diff(temperature[x]) for x in parts]
    small = SMALL_STEP * least
    if any(min((x > small).mean(), (x < -small).mean()) > BACKWARD for x in steps):
        return [sweep]
    # Nor do its sorted blocks overlap.
    if sum(np.ptp(temperature[x]) > 5 * least for x in parts) < 2:
        return [sweep]
    rising = (temperature[x[-1]] > temperature[x[0]] for x in parts)
    return [
        Sweep("B", x, "warming" if up else "cooling") for x, up in zip(parts, rising, strict=True)
    ]


def find_sweeps(temperature: Array, field: Array) -> list[Sweep]:
    """Return the fewest sweeps that hold all points. A hysteresis loop stays whole."""
    axes = {"T": temperature, "B": field}
    rows = np.arange(len(field))
    sweeps = min(_in_sequence(axes), *(_by_value(axes, x, rows) for x in "BT"), key=len)
    return [y for x in sweeps for y in (_branches(x, temperature) if x.held == "B" else [x])]
