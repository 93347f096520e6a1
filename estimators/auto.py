"""The choice among the estimators, by their times to an error bar on pilot chains."""

import math
from collections.abc import Sequence

from torch import Tensor

from ..analysis import coefficients
from ..analysis.formulas import scalar_formulas
from ..analysis.layout import SIGN
from ..analysis.uncertainty import RESOLVED
from ..samplers.streams import Purpose
from ..samplers.warm_up import warm_up
from .interface import Allowance, Choices, Estimator, Setup

PILOT_SHARE, FEWEST, MOST = 1 / 100, 256, 4096


def _trial(estimator: Estimator, allowance: Allowance | None) -> Tensor:
    """The improved columns [S, Q] of pilot samples, up to a factor."""
    samples = allowance.expected(estimator.seconds_a_sample) if allowance else 0
    count = int(
        min(max(PILOT_SHARE * samples, FEWEST), MOST, max(64, 2 / estimator.seconds_a_sample))
    )
    sampler = estimator.setup.sampler(count, Purpose.TRIAL, estimator.sampling.tilt)
    warm_up(sampler, sweeps=6 + sampler.ladder.least_sweeps // 2)
    found = estimator.weigh(estimator.sampling.draw(sampler), sampler.cutoff)
    reference = sampler.order.new_zeros(()) if found.log_weight is None else found.log_weight.max()
    columns, controls = found.scaled(reference)
    return coefficients.fit(columns, controls).improve(columns, controls)


def compare(kinds: Sequence[type[Estimator]], setup: Setup, allowance: Allowance | None) -> Choices:
    """The choices of the estimator that reaches an error of the energy soonest."""
    rivals, trials, clearness = list[Estimator](), list[Tensor](), list[float]()
    for kind in kinds:  # plain sampling comes first
        if rivals and not kind.worth_a_trial(setup.problem, clearness[0]):
            continue
        if (choices := kind.prepare(setup, allowance))["estimator"] == kind.name:
            rivals.append(kind(setup, choices))
            trials.append(_trial(rivals[-1], allowance))
            sign = trials[-1][:, SIGN]
            clearness.append(float(sign.mean() / sign.square().mean().sqrt()))
    centre = trials[clearness.index(max(clearness))].mean(0)
    energy, times = scalar_formulas(setup.problem)["energy"], {}
    for rival, columns, clear in zip(rivals, trials, clearness, strict=True):
        moves = energy(centre + 1e-7 * columns * centre[SIGN] / columns[:, SIGN].mean()) - energy(
            centre
        )
        # A pilot that cannot tell the sign from zero says only that the time is long.
        lost = clear * len(columns) ** 0.5 < RESOLVED
        times[rival] = math.inf if lost else (float(moves.var()) + 1e-30) * rival.seconds_a_sample
    # If none resolves it, the last is the one whose exponent is the lowest.
    best = min(reversed(rivals), key=times.__getitem__)
    others = [
        f"{rival.name} "
        + (
            f"would take {time / times[best]:.3g} times as long"
            if time < math.inf
            else "resolved no sign there"
        )
        for rival, time in times.items()
        if rival is not best
    ]
    note = f"auto chose {best.name} on pilot chains" + (
        f": {', '.join(others)}." if others else "."
    )
    return best.choices | {"notes": [*best.choices.get("notes", []), note]}
