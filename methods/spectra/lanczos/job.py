"""The blocks of a Lanczos estimate, shared among the ranks until the budget is spent.

A pass is one block of vectors in every sampled sector, and is a whole estimate. A wave is as many
blocks as the ranks work through before they meet.
"""

import math
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ....runtime.device import GPU_SPEED
from ....runtime.progress import Progress
from ....samplers.streams import Purpose, stream
from ...budget import Budget
from ...context import Context, Task
from . import costs
from .estimates import NAMES, LanczosEstimates, resolvable
from .response import ByField
from .solver import Solver
from .traces import Traces, averaged, combined

# With no budget, passes go on until one of these two limits is reached.
USUAL_SECONDS = 10.0
USUAL_PASSES = 8
WAVE_SECONDS = 120.0  # by the rough figure. A kill loses no more, unless one block is longer
# Too few steps lose all that is cold. So the first pass is planned with a margin, and a wave may
# run past the budget by a share of it, and always has some seconds.
FIRST_PACE = 1.4
GRACE = 0.2
LEAST_SECONDS = 2.0
# These are the ranks that one pass keeps busy: its largest sector is two fifths of the work.
RANKS_A_PASS = 2.5
Block = tuple[int, int]  # the number of its pass, and its sector's 2 S^z
NOISY = 0.2  # the share of an error from which its noise makes more vectors worth their time


@dataclass(frozen=True)
class LanczosOptions:
    """None leaves the choice to the budget, or to the convergence."""

    vectors: int | None = None
    steps: int | None = None


@dataclass
class Pass:
    vectors: int
    left: list[int]  # sectors
    traces: list[Traces] = field(default_factory=list)  # the sum of the others, once there are any


class LanczosJob:
    def __init__(self, context: Context, task: Task, budget: Budget, block: int) -> None:
        self.context = context
        self.task = task
        self.budget = budget
        self.block = block
        self.ranks = context.ranks
        self.lattice = task.lattice
        state = context.state
        self.options = context.options_of(LanczosOptions)
        kind = Solver if task.lattice.conserves_moment else ByField
        self.solver: Solver | ByField = kind(
            resolvable(task.problems), task.wanted, self.ranks.device
        )
        self.effort = costs.effort(task.lattice, task.fields, task.has_pairs)
        self.sectors = costs.sampled_sectors(task.lattice)
        self.coldest = max(beta for beta, _ in task.nodes)
        self.dense = list[Traces]()
        self.whole = [Traces.from_dict(x) for x in state.get("whole", ())]  # the finished passes
        self.vectors = state.get("vectors", 0)
        self.begun = state.get("begun", 0)
        self.seconds = state.get("seconds", 0.0)
        self.steps = state.get("steps", 0)
        self.finished = state.get("finished", False)
        self.open = {
            number: Pass(vectors, left, list(map(Traces.from_dict, traces)))
            for number, (vectors, left, traces) in state.get("open", {}).items()
        }
        # The true time over the rough figure.
        self.pace = FIRST_PACE / (1 if self.ranks.device.type == "cpu" else GPU_SPEED)
        self.started = time.monotonic()
        self.closeness = 0.0

    @property
    def traces(self) -> Traces | None:
        """Return the traces so far, or None before the first pass has ended."""
        return (
            combined(self.dense + self.whole)
            if self.whole or (self.dense and not self.sectors)
            else None
        )

    def run(self) -> None:
        stop = self.context.stop
        ranks = self.ranks
        small = [x for x in self.lattice.sectors if x not in self.sectors]
        dense = stop.attempt(lambda: list(map(self.solver.diagonalized, small)))
        self.dense = dense or []
        stop.cut_short = bool(ranks.largest([dense is None])[0])
        with Progress(
            f"Lanczos on {self.lattice.sites} sites", self.context.show and ranks.first
        ) as bar:
            while self.sectors and not (self.finished or stop.cut_short):
                if not self.open:
                    for vectors in ranks.on_first(self._next_passes):
                        self.open[self.begun] = Pass(vectors, list(self.sectors))
                        self.begun += 1
                self.finished = not self.open
                signalled, due = self._wave(bar) if self.open else (False, False)
                stop.cut_short = signalled
                self.context.keep(self._state(), save=signalled or due)

    def _pass_seconds(self, vectors: int) -> float:
        rough = costs.pass_seconds(self.lattice, vectors, self.coldest)
        return self.pace * rough * self.effort

    def _next_passes(self) -> list[int]:
        """Return the number of vectors of each further pass, or none once the budget is spent."""
        budget = self.budget
        ranks = self.ranks.size
        asked = self.options.vectors
        if budget.target_error and self.vectors and self._target_is_met():
            return []
        if asked is None and budget.seconds == math.inf and not budget.target_error:
            rough = costs.pass_seconds(self.lattice, self.block, self.coldest)
            rough *= self.effort if costs.is_double(self.lattice) else 1
            asked = self.block * min(max(int(USUAL_SECONDS / rough), 1), USUAL_PASSES)
        busy = math.ceil(ranks / RANKS_A_PASS)
        one = self._pass_seconds(self.block)
        # The passes of one wave inform each other, so their number must not depend on the clock.
        in_a_wave = int(
            2 / (costs.pass_seconds(self.lattice, self.block, self.coldest) * self.effort)
        )
        passes = ranks * max(1, min(in_a_wave, self.begun // 4)) if asked or self.begun else busy
        wanted = (
            passes * self.block if asked is None else min(passes * self.block, asked - self.vectors)
        )
        small = min(self.block, costs.SMALL_BLOCK)
        if self.vectors or self.options.vectors is None:  # the user's first pass is never cut
            affordable = 0.95 * ranks * budget.seconds / one * self.block
            if affordable < wanted:
                fewest = (
                    0 if self.vectors else costs.fewest_vectors(self.lattice, self.task.has_pairs)
                )
                wanted = max(int(affordable) * (affordable >= small or not self.vectors), fewest)
        count = max(math.ceil(wanted / self.block), min(busy, wanted // small))
        return [wanted // count + (k < wanted % count) for k in range(count)]

    def _target_is_met(self) -> bool:
        """Tell whether it is met, or lies so far below the rounding that no vectors can meet it."""
        traces = self.traces
        column = NAMES.index(self.budget.target)
        ratios = [0.0]
        assert traces is not None
        for number, problem in enumerate(self.task.problems):
            found = LanczosEstimates(problem, traces.row(number), self.vectors)
            error = found.estimates(self.budget.target)[0].error
            noise = found.noise[column]
            if error and noise / self.lattice.sites > NOISY * error:
                ratios.append(error / (self.budget.target_error or 1.0))
        self.closeness = 1 / max(*ratios, 1.0) ** 2
        return max(ratios) <= 1

    def _shared_out(self) -> tuple[list[Block], float]:
        """Return this rank's blocks of the next wave, largest first, and the largest load."""
        steps = self.options.steps or costs.expected_steps(self.lattice, self.coldest)
        seconds = {
            (number, sector): costs.sector_seconds(
                self.lattice, self.sectors[sector], x.vectors, steps
            )
            for number, x in self.open.items()
            for sector in x.left
        }
        loads = [0.0] * self.ranks.size
        blocks = []
        for block in sorted(seconds, key=lambda x: -seconds[x]):
            idlest = loads.index(min(loads))
            if loads[idlest] + seconds[block] <= max(WAVE_SECONDS, *seconds.values()):
                loads[idlest] += seconds[block]
                if idlest == self.ranks.rank:
                    blocks.append(block)
        return blocks, max(loads)

    def _work_left(self) -> float:
        return sum(x.vectors * self.sectors[k] for x in self.open.values() for k in x.left)

    def _wave(self, bar: Progress) -> tuple[bool, bool]:
        """Run one wave of vectors.

        Return whether a signal came, and whether a checkpoint is due.
        """
        context = self.context
        begun = time.monotonic()
        blocks, load = self._shared_out()
        work = [self.open[number].vectors * self.sectors[sector] for number, sector in blocks]
        left = max(self._work_left() / self.ranks.size, sum(work))
        found = []
        end = self.budget.deadline + GRACE * (self.budget.deadline - self.started)
        end = max(end, begun + LEAST_SECONDS)
        for block, size in zip(blocks, work, strict=True):
            # The first sectors hold the low levels, and may take more than their share.
            seconds = max(end - time.monotonic(), 0.0)
            until = time.monotonic() + seconds * min(1.0, 1.3 * size / left)
            if (traces := context.stop.attempt(partial(self._sample, block, until, bar))) is None:
                break
            found.append((block, traces))
            left -= size
        steps = max(self.solver.steps_taken.values(), default=0)
        own_seconds = time.monotonic() - begun
        for others, seconds, most in self.ranks.gather((found, own_seconds, steps)):
            self.seconds = self.seconds + seconds
            self.steps = max(self.steps, most)
            for block, traces in others:
                self._add(block, traces)
        self.pace = (time.monotonic() - begun) / load / self.effort
        signalled, due = self.ranks.largest([context.stop(), context.checkpoint.due])
        return bool(signalled), bool(due)

    def _sample(self, block: Block, until: float, bar: Progress) -> Traces:
        number, sector = block
        vectors = self.open[number].vectors
        context = self.context

        def out_of_time() -> bool:
            now = time.monotonic()
            whole = self.budget.deadline - self.started
            if whole == math.inf and not self.budget.target_error:
                whole = self._pass_seconds(vectors) * (self.options.vectors or vectors) / vectors
            share = max((now - self.started) / max(whole, 1e-9), self.closeness)
            bar.show(min(share, 0.99), f"{self.vectors} vectors done, sector {sector}")
            return now > until

        seed = stream(context.seed, Purpose.LANCZOS, number, sector, self.lattice.sites)
        # The drift does not average out, so later passes must converge further.
        strictness = 2 * math.sqrt(1 + number)
        return self.solver.sampled(
            sector, vectors, seed, self.options.steps, strictness, out_of_time
        )

    def _add(self, block: Block, traces: Traces) -> None:
        number, sector = block
        current = self.open[number]
        current.traces = [combined([*current.traces, traces])]
        current.left.remove(sector)
        if not current.left:
            parts = [(x, self.vectors) for x in self.whole] + [(current.traces[0], current.vectors)]
            self.whole = [averaged(parts)]
            self.vectors = self.vectors + current.vectors
            del self.open[number]

    def _state(self) -> dict[str, Any]:
        kept = {x: getattr(self, x) for x in ("vectors", "begun", "seconds", "steps", "finished")}
        return kept | {
            "whole": list(map(vars, self.whole)),
            "open": {
                k: (x.vectors, x.left, list(map(vars, x.traces))) for k, x in self.open.items()
            },
        }
