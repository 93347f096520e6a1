"""How long each loop is walked. Only its number of chords may set that, which no twist changes."""

import math
from collections.abc import Iterator

from .bits import WORD

# Loops of like size are padded to one of these, and walked together. A larger one keeps its sign.
CAPACITIES = (15, 30, 60, 120, 180, 240, 360, 540, 840, 1260, 1920, 2880, 4320, 6480, 9720)
MOST_STEPS, MOST_COPIES = 150, 32
LAUNCH_SECONDS = 8e-4  # of one step
TAIL_SHARE = 0.6  # of the walks' time, for each group of rare large loops


def shape_of(capacity: int, effort: float) -> tuple[int, int]:
    """The words and the steps of one walk."""
    return -(-capacity // WORD), math.ceil(min(1 + effort * capacity / 2, MOST_STEPS))


def _step_seconds(capacity: int, effort: float) -> float:
    words, steps = shape_of(capacity, effort)
    return 2e-9 * (70 + 45 * words + steps * (0.7 + 0.4 * words))


def _loop_seconds(capacity: int, effort: float) -> float:
    words, steps = shape_of(capacity, effort)
    return capacity * (50 + 6 * words) * 1e-9 + steps * _step_seconds(capacity, effort)


def walk_seconds(counts: list[int], effort: float) -> float:
    """For so many loops of each capacity, by a rough figure that does not depend on the machine."""
    return sum(n * _loop_seconds(x, effort) for n, x in zip(counts, CAPACITIES, strict=True))


def plan_walks(counts: list[int], effort: float) -> Iterator[tuple[int, int, int, int]]:
    """A capacity's number, the range of the sorted loops that are padded to it, and their copies.

    A large loop's mean is small, but its noise is not, and the tilt gives it a large weight. So
    the largest loops are walked several times, the more the rarer they are.
    """
    spare, rarest = TAIL_SHARE * walk_seconds(counts, effort), True
    for top, start, stop in _groups(counts, effort):
        cost = (stop - start) * _loop_seconds(CAPACITIES[top], effort)
        copies = min(int(spare / cost), MOST_COPIES) if rarest and CAPACITIES[top] > WORD else 1
        rarest = copies > 1
        yield top, start, stop, max(copies, 1)


def _groups(counts: list[int], effort: float) -> Iterator[tuple[int, int, int]]:
    """Smaller loops join a sparse group for as long as a step costs less than its launch."""
    stop = start = sum(counts)
    top = len(counts) - 1
    for number in reversed(range(len(counts))):
        crowd = stop - start + counts[number]
        if stop > start and crowd * _step_seconds(CAPACITIES[top], effort) > LAUNCH_SECONDS / 4:
            yield top, start, stop
            stop = start
        top = number if stop == start else top
        start -= counts[number]
    if stop > start:
        yield top, start, stop
