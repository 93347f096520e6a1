"""Which loops are walked several times.

A large loop's mean is small, but its noise is not. That matters where the rest of its sample
weighs much. Copies of a walk have one mean, so their number may depend on the tilt's weight, on
the loop's first state, and on what the walks of other loops have found.
"""

import torch
from torch import Tensor

from ..tracks import pick
from .chords import MARKER, Diagrams
from .effort import CAPACITIES, WALKS, loop_seconds, shape_of

MOST_COPIES = 64


class Priority:
    """A walk whose noise adds the variance v, in t seconds, deserves copies like sqrt(v / t).

    Until a loop is walked, a rough law stands in for its mean. A poor guess costs only time.
    """

    def __init__(
        self, diagrams: Diagrams, weight: float, effort: float, group: Tensor, log_tilt: Tensor
    ) -> None:
        """Rank the loops.

        `group` [Z] numbers each one's capacity, or is past the last if it cannot move.
        """
        costs = [(shape_of(x, effort)[1], loop_seconds(x, effort)) for x in CAPACITIES]
        table = torch.tensor([*costs, (1, 1)], dtype=torch.float32, device=group.device)
        steps, seconds = (pick(column, group) for column in table.T.contiguous())
        walked = (group < len(CAPACITIES)).float()
        self.owner = diagrams.owner
        rate = weight / 2 * diagrams.census[:, :MARKER].sum((1, 2)) * walked  # of all twists
        # These rough laws give the variance of a walk, and the mean square of its result.
        self.noise = (rate / (rate + 0.5)).square() / ((4 + rate.square() / 6) * steps)
        square = (-1.7 * rate).exp() + self.noise
        self.guess = square.log() / 2
        self.log_size = log_tilt.float().index_add(0, self.owner, self.guess)  # of each sample
        self.need = (self.noise / (square * seconds)).sqrt()
        wishes = pick(self.log_size.softmax(0), self.owner) * self.need
        wishes *= WALKS * (seconds @ walked) / (seconds @ wishes).clamp(min=1e-30)
        self.copies = wishes.clamp_(1, MOST_COPIES)  # [Z], as they are first planned

    def walkers(self, loops: Tensor, count: int) -> Tensor:
        """Return the place among `loops` of each of `count` walks. Each loop has one at least."""
        wishes = pick(self.log_size, pick(self.owner, loops)).softmax(0) * pick(self.need, loops)
        extra = (wishes * (count / wishes.sum()) - 1).nan_to_num().clamp(1e-3, MOST_COPIES)
        running = extra.double().cumsum(0)
        more = count - len(loops)
        levels = (torch.arange(more, device=loops.device) + 0.5) * (running[-1] / max(more, 1))
        chosen = torch.searchsorted(running[:-1], levels.double())
        return torch.cat([torch.arange(len(loops), device=loops.device), chosen]).sort().values

    def learn(self, loops: Tensor, mean: Tensor, copies: Tensor) -> None:
        """Take note that these loops have been walked so many times."""
        found = (mean.square() + pick(self.noise, loops) / copies).log().float() / 2
        self.log_size.index_add_(0, pick(self.owner, loops), found - pick(self.guess, loops))
