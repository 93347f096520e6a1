"""How long each loop is walked. Only its number of chords may set that, which no twist changes."""

import math
from collections.abc import Iterator

from .bits import WORD

# Loops of like size are padded to one of these, and walked together. A larger one keeps its sign.
CAPACITIES = (15, 30, 60, 120, 180, 240, 360, 540, 840, 1260, 1920, 2880, 4320, 6480, 9720)
MOST_STEPS = 150
LAUNCH_SECONDS = 8e-4  # of one step
WALKS = 4  # of each loop, in the mean over their times


def shape_of(capacity: int, effort: float) -> tuple[int, int]:
    """Return the words and the steps of one walk."""
    return -(-capacity // WORD), math.ceil(min(1 + effort * capacity / 2, MOST_STEPS))


def _step_seconds(capacity: int, effort: float) -> float:
    """Return the rough seconds of one step of one walk. The figures were fitted to timings."""
    words, steps = shape_of(capacity, effort)
    return 2e-9 * (70 + 45 * words + steps * (0.7 + 0.4 * words))


def loop_seconds(capacity: int, effort: float) -> float:
    """Return the rough seconds to prepare one loop's tables, and to walk it once."""
    words, steps = shape_of(capacity, effort)
    return capacity * (50 + 6 * words) * 1e-9 + steps * _step_seconds(capacity, effort)


def walk_seconds(counts: list[int], effort: float) -> float:
    """Return the rough seconds of so many loops of each capacity, whatever the machine."""
    once = sum(n * loop_seconds(x, effort) for n, x in zip(counts, CAPACITIES, strict=True))
    return WALKS / 2 * once  # copies share their loop's tables


def plan_walks(counts: list[int], effort: float) -> Iterator[range]:
    """Return the capacities that walk together, by their numbers, for so many loops of each.

    Smaller loops join a sparse group for as long as a step costs less than its launch. That
    lengthens their walks, so the copies, which do depend on the loops' states, have no say here.
    """
    top = len(counts) - 1
    crowd = 0
    for number in reversed(range(len(counts))):
        seconds = WALKS * (crowd + counts[number]) * _step_seconds(CAPACITIES[top], effort)
        if crowd and seconds > LAUNCH_SECONDS / 4:
            yield range(number + 1, top + 1)
            crowd = 0
        top = top if crowd else number
        crowd = crowd + counts[number]
    if crowd:
        yield range(top + 1)
