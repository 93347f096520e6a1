"""How much an estimate may spend."""

import math
import time
from dataclasses import dataclass, replace

from ..estimators.interface import Allowance
from ..runtime.ranks import Ranks

DEFAULT_SAMPLES = 100_000
MOST_UNBOUNDED = 1e10  # samples to warm up for, when only the clock or an error ends the run


@dataclass(frozen=True)
class Budget:
    """The first limit that is reached ends the estimate."""

    samples: int | None = None  # of each problem
    deadline: float = math.inf  # of them all, by `time.monotonic`
    target_error: float | None = None
    target: str = "energy"
    # The seconds that the user allowed. A choice among methods may rest on this, which no clock
    # changes, and never on the time that is left.
    allowed: float = math.inf

    @property
    def seconds(self) -> float:
        """Return the time that is left."""
        return max(self.deadline - time.monotonic(), 0.0)

    def within(self, seconds: float) -> "Budget":
        return replace(self, deadline=time.monotonic() + seconds)

    def part(self, share: float) -> "Budget":
        """Return the budget with this share of the time that is left."""
        return replace(self.within(share * self.seconds), allowed=share * self.allowed)

    def share(self, problems: int, ranks: Ranks, had: int = 0) -> "Share":
        """Return this rank's part of the next of so many problems,
        which `had` some samples before.
        """
        begun = time.monotonic()
        quota = math.inf
        if self.samples or not (self.deadline < math.inf or self.target_error):
            quota = ranks.share(max((self.samples or DEFAULT_SAMPLES) - had, 0))
        return Share(self, quota, begun, begun + (self.deadline - begun) / problems)


@dataclass(frozen=True)
class Share:
    budget: Budget
    quota: float
    begun: float
    until: float

    @property
    def allowance(self) -> Allowance:
        """Return an allowance of what is left of the budget."""
        samples = min(self.quota, 1e6 if self.budget.target_error else math.inf)
        target = self.budget.target if self.budget.target_error else None
        return Allowance(samples, max(self.until - time.monotonic(), 0.1), target)

    @property
    def most(self) -> float:
        return min(self.quota, MOST_UNBOUNDED) if self.budget.samples is None else self.quota
