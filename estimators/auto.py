"""The choice among the estimators, by their times to an error bar on pilot chains."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..analysis import coefficients
from ..analysis.formulas import Formulas
from ..analysis.layout import SIGN
from ..analysis.monitor import TailMonitor
from ..analysis.reach import fewest_effective
from ..analysis.uncertainty import RESOLVED
from ..samplers.streams import Purpose
from ..samplers.warm_up import warm_up
from .interface import Allowance, Choices, Estimator, Setup

# More pilot samples choose better, and leave less for the run.
PILOT_SHARE = 1 / 100
FEWEST = 256


class Trial(NamedTuple):
    estimator: Estimator
    columns: Tensor  # [S, Q], improved, up to a factor
    seconds: float  # of a sample
    gate: float  # the effective samples below which a run's numbers are withheld

    @property
    def clearness(self) -> float:
        """Return the root of the share of samples that are effective.

        For plain sampling it is <s>.
        """
        sign = self.columns[:, SIGN]
        return float(sign.mean() / sign.square().mean().sqrt())

    def would_print(self, allowance: Allowance | None) -> bool:
        """Tell whether it tells the sign from zero, and the whole run would pass the final gate."""
        samples = allowance.expected(self.seconds) if allowance else math.inf
        resolved = self.clearness * len(self.columns) ** 0.5 >= RESOLVED
        return resolved and samples * self.clearness**2 >= min(self.gate, samples / 4)


def _trial(estimator: Estimator, allowance: Allowance | None) -> Trial:
    setup = estimator.setup
    seconds = estimator.seconds_a_sample
    samples = allowance.expected(seconds) if allowance else 0
    wanted = min(max(PILOT_SHARE * samples, FEWEST), max(64, min(2 / seconds, samples / 8 or 1e9)))
    count = setup.pilots(wanted, estimator.memory)
    sampler = setup.sampler(count, Purpose.TRIAL, estimator.sampling.tilt)
    warm_up(sampler, sweeps=6 + sampler.ladder.least_sweeps // 2)
    batch = estimator.sampling.draw(sampler)
    begun = time.monotonic()
    found = estimator.weigh(batch, sampler.cutoff)
    # Where the clock ends the run anyway, it may also judge the cost. A GPU's pilots leave it idle.
    if allowance and allowance.seconds < math.inf and batch.order.is_cpu:
        seconds += min((time.monotonic() - begun) / count, 3 * estimator.cost) - estimator.cost
    reference = sampler.order.new_zeros(()) if found.log_weight is None else found.log_weight.max()
    columns, controls = found.scaled(reference)
    columns = coefficients.calibrate(columns, controls).improve(columns, controls)
    gate = RESOLVED**2
    if found.log_weight is not None:
        tail = TailMonitor(setup.device)
        tail.add(columns[:, SIGN] - columns[:, SIGN].mean())
        gate = fewest_effective(tail.summary()["pareto_k"] or 0.0)
    return Trial(estimator, columns.cpu(), seconds, gate)


def _judged(setup: Setup, allowance: Allowance | None) -> list[str]:
    """Return the observables that judge a trial: the target, or those asked for,
    or else the energy.
    """
    if allowance and allowance.target:
        return [allowance.target]
    return [x for x in setup.columns.wanted if Formulas(setup.problem).quantity(x)] or ["energy"]


def _time_to_an_error(trial: Trial, names: Sequence[str], centre: Tensor) -> float:
    """Return the geometric mean over the observables, up to a factor that all trials share."""
    setup = trial.estimator.setup
    columns = trial.columns
    formulas = Formulas(setup.problem, setup.columns.names)
    nearby = centre + 1e-7 * columns * centre[SIGN] / columns[:, SIGN].mean()
    quantities = filter(None, map(formulas.quantity, names))
    variances = torch.stack([x.formula(nearby).var(0).mean() for x in quantities])
    return float((variances + 1e-30).log().mean().exp()) * trial.seconds


def compare(kinds: Sequence[type[Estimator]], setup: Setup, allowance: Allowance | None) -> Choices:
    """Return the choices of the estimator that reaches a given error soonest.

    Plain sampling is first.
    """
    trials: list[Trial] = []
    if not setup.problem.lattice.frustrated:
        return kinds[0].prepare(setup, allowance)
    for kind in kinds:
        if trials and not kind.worth_a_trial(setup.problem, trials[0].clearness):
            continue
        if (choices := kind.prepare(setup, allowance))["estimator"] != kind.name:
            continue
        if kind is kinds[-1] and not any(x.would_print(allowance) for x in trials):
            note = f"auto chose {kind.name}, since nothing else resolved the sign on pilot chains."
            return choices | {"notes": [*choices.get("notes", []), note]}
        trials.append(_trial(kind(setup, choices), allowance))

    names = _judged(setup, allowance)
    centre = max(trials, key=lambda x: x.clearness).columns.mean(0)
    times = {
        x.estimator: _time_to_an_error(x, names, centre) if x.would_print(allowance) else math.inf
        for x in trials
    }
    best = min(reversed(times), key=times.__getitem__)
    others = [
        f"{other.name} would "
        + (f"take {x / times[best]:.3g} times as long" if x < math.inf else "be withheld")
        for other, x in times.items()
        if other is not best
    ]
    note = f"auto chose {best.name} for {' and '.join(names)}, on pilot chains"
    note += f": {', '.join(others)}." if others else "."
    return best.choices | {"notes": [*best.choices.get("notes", []), note]}
