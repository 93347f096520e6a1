"""Two free choices of the sampling, which pilot chains make. Neither changes any mean.

The shift picks one of the equivalent ways to write a tensor as rotated bonds. The floor is the
least weight that the chains give a loop, so that loops with a trace near zero are still visited.
"""

from dataclasses import replace
from typing import NamedTuple

from ...samplers.batch import join_batches
from ...samplers.sizes import launch_seconds, sweep_seconds
from ...samplers.streams import Purpose
from ...samplers.warm_up import warm_up
from ..columns import Columns
from ..interface import Allowance, Choices, Setup
from .columns import WilsonColumns

FLOOR = 0.2  # a lower one wins little more, and its loops of no trace come too rarely for chi
# These give 512 samples, which measure a share of effective samples down to CLEAR.
CHAINS = 256
SWEEPS = 5
ROUNDS = 2
CLEAR = 0.05
HARMLESS = 0.5  # the shortfall up to which a sweep that carries no matrices is the better
SEARCH_SHARE = 0.15  # of a run's time, after which nothing further is tried


class ShiftTrial(NamedTuple):
    choices: Choices
    effective: float  # the share of the samples
    order: float
    shortfall: float
    seconds: float


def _trial(setup: Setup, choices: Choices) -> ShiftTrial:
    setup = setup.with_choices(choices)
    sampler = setup.sampler(setup.pilots(CHAINS), Purpose.PILOT)
    warm_up(sampler, sweeps=SWEEPS)
    loops = WilsonColumns(setup, sampler.generator)
    batches = []
    for _ in range(ROUNDS):
        sampler.sweep()
        batches.append(sampler.batch())
    ratio = loops.phase(batch := join_batches(batches))
    values = ratio, ratio**2, batch.order, loops.shortfall(batch)
    mean, square, order, shortfall = (float(x.mean()) for x in values)
    seconds = sweep_seconds(setup.problem) + loops.seconds
    return ShiftTrial(choices, max(mean, 0) ** 2 / max(square, 1e-300), order, shortfall, seconds)


def _best(trials: list[ShiftTrial]) -> ShiftTrial:
    """Pick the least time for each effective sample.

    Where no sign can be measured, pick the fewest operators. All choices have the same true Z, so
    the one whose unsigned Z grows most slowly with beta has the largest sign.
    """
    if clear := [x for x in trials if x.effective > CLEAR]:
        return min(clear, key=lambda x: x.seconds / x.effective)
    level = [x for x in trials if x.choices["floor"] == 1]
    if not level or min(x.shortfall for x in level) > HARMLESS:
        level = [x for x in trials if x.choices["floor"] < 1] or level
    return min(level, key=lambda x: x.order)


def tune(setup: Setup, allowance: Allowance | None, floors: tuple[float, ...]) -> Choices:
    """The pilots have no field, which changes little of what they compare."""
    problem = replace(setup.problem, field=0.0)
    bare = replace(setup, problem=problem, columns=Columns(problem, (), setup.device))
    both = [bare.with_choices({"shift": x}).problem.lattice.rotated for x in (1.0, 0.0)]
    apart = sum(both[1].couplings) - sum(both[0].couplings)
    shifts = (1.0, 0.0) if apart > 0.01 * sum(map(abs, both[0].couplings)) else (1.0,)
    floors = floors[-1:] if setup.problem.field else floors  # whose sweeps carry matrices anyway
    options = [{"shift": shift, "floor": floor} for shift in shifts for floor in floors[::-1]]
    seconds = (SWEEPS + ROUNDS) * launch_seconds(bare.with_choices(options[0]).problem)
    if len(options) == 1 or (allowance and 2 * seconds > SEARCH_SHARE * allowance.seconds):
        return options[0]
    trials: list[ShiftTrial] = []
    for choices in options:
        if len(trials) < 2 or not (allowance and allowance.spent(SEARCH_SHARE)):
            trials.append(_trial(bare, choices))
    return _best(trials).choices
