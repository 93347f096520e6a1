"""The options of the infinite crystal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Step = dict[str, Any]  # Plain values that say all that one round does.


@dataclass(frozen=True)
class BulkOptions:
    using: str = "auto"  # or the name of the only method that may be used
    rounds: int | None = None  # after which it ends, whatever the clock says
    chains_above: float | None = None  # the temperature below which nothing is sampled
    # The counted work after which it ends if it has no other limit, in the seconds of `Method`.
    work: float = 100.0
    precision: float | None = (
        None  # the relative error that is enough. None leaves it to the sources
    )
    work_to_reach: float = 0.0  # the same while any value is still withheld, if that is more
    # The rounds of an earlier run, which are done again in place of new choices. Runs at nearby
    # couplings then share their tori and their random numbers.
    replay: Sequence[Step] = ()
