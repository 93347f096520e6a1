"""Weak frustration at any temperature, by continuation from a magnet with no sign.

Write H(lambda) = H_0 + lambda V, where V holds the bonds that the best two-colouring of the sites
leaves unsatisfied. For lambda <= 0 there is no sign problem, so the loop sampler runs at any size
and temperature. Each observable is then extrapolated to lambda = 1, as lattice QCD does from an
imaginary chemical potential. The cost is polynomial in the size.

The estimate is not unbiased: its error holds the noise and the extrapolation. A phase transition
between lambda = 0 and 1 cannot be seen from here, which limits V to a third of the other bonds.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..analysis.alerts import Alert
from ..analysis.extrapolation import extrapolated
from ..analysis.value import Estimate
from ..errors import SettingError
from ..magnets.anisotropy import Array, Mask
from ..magnets.frustration import unsatisfied
from ..magnets.lattice import Lattice
from ..magnets.problem import Problem
from ..reports.record import pooled_record
from ..reports.report import Result
from .budget import DEFAULT_SAMPLES, Budget
from .context import Task
from .interface import Method
from .qmc.method import MonteCarlo
from .series.network import TensorNetwork
from .series.ordering import ordering_temperature

# The runs lie at these shares of the most negative lambda, and take these shares of the budget.
# They are Chebyshev's points, weighted about as an extrapolation of degree three or four asks.
PLACES = (1.0, 0.9, 0.65, 0.35, 0.1, 0.0)
SHARES = (0.06, 0.08, 0.14, 0.22, 0.2, 0.3)
# The reversed bonds grow to this strength, within these multiples of their own. A longer lever
# amplifies the noise less, but needs a higher degree.
REVERSED_STRENGTH = 0.45
LEVERS = (2.0, 8.0)
STRONGEST = 0.35  # the strength past which a value is given only above the magnet's own temperature
# The least rates at which a value may change with the strength. That of the energy is lower, and
# the others' grows with the cube root of the cold. They were set on forty small magnets.
ENERGY_RATE = 0.7
OTHER_RATE = 1.0
WELL_ORDERED = 0.6  # the share of the highest possible ordering temperature, where order is sure
LOOSEST = 0.1  # the largest relative error that is printed
TOO_STRONG = Alert(
    "too_frustrated",
    "The frustration is too strong to extrapolate at some temperatures, and those values are "
    "withheld. More --minutes may help a little. Try --method auto.",
)


class Frustration(NamedTuple):
    bonds: Mask  # whether each belongs to V
    strength: float  # the sum of |J| S S' over V, over that of the others, at a typical end of V
    temperature: float  # at which the neighbours in H_0 become correlated


@lru_cache(maxsize=8)
def frustration_of(lattice: Lattice) -> Frustration:
    ends = np.array(lattice.bonds)
    is_weak = unsatisfied(lattice)
    squares = np.array([k * (k + 2) / 4 for k in lattice.halves])
    sizes = abs(np.array(lattice.couplings)) * np.sqrt(squares[ends].prod(1))

    def by_site(values: Array) -> Array:
        return np.bincount(ends.flatten(), values.repeat(2), lattice.sites).astype(float)

    weak = by_site(sizes * is_weak)
    strong = by_site(sizes * ~is_weak)
    strength = math.sqrt((weak**3 / strong.clip(1e-300) ** 2).sum() / max(weak.sum(), 1e-300))
    return Frustration(is_weak, strength, 2 / 3 * math.sqrt(by_site(sizes**2 * ~is_weak).mean()))


def lambdas_of(lattice: Lattice) -> list[float]:
    strength = frustration_of(lattice).strength
    if not strength:
        return [1.0]
    return [-x * float(np.clip(REVERSED_STRENGTH / strength, *LEVERS)) for x in PLACES]


def with_lambda(lattice: Lattice, value: float) -> Lattice:
    """Return H(lambda). At zero the bonds stay, so that every run has the same orbits of pairs."""
    factors = np.where(frustration_of(lattice).bonds, min(value, -1e-9), 1.0)
    return replace(lattice, couplings=tuple((factors * lattice.couplings).tolist()))


@lru_cache(maxsize=8)
def ordering_window(lattice: Lattice) -> tuple[float, float]:
    """Return the temperatures between which the magnet orders at some lambda, and not at all."""
    if not frustration_of(lattice).strength:
        return 0.0, 0.0
    low, high = (
        ordering_temperature(TensorNetwork.around(x), spin / 2)
        for x, spin in (
            (lattice, min(lattice.halves)),
            (with_lambda(lattice, lambdas_of(lattice)[0]), max(lattice.halves)),
        )
    )
    return WELL_ORDERED * low, high


def _description(lattice: Lattice) -> str:
    found = frustration_of(lattice)
    if not found.strength:
        return "No bond frustrates this magnet, so the loop sampler runs on it as it is."
    weak = np.flatnonzero(found.bonds).tolist()
    unit = " K" if lattice.laboratory else ""
    names = lattice.coupling_names or ("J",) * len(lattice.bonds)
    kinds = dict.fromkeys(f"{names[k]} = {lattice.couplings[k]:.4g}{unit}" for k in weak)
    sites = lattice.labels or range(lattice.sites)
    examples = ", ".join("-".join(str(sites[x]) for x in lattice.bonds[k]) for k in weak[:3])
    return (
        f"{len(weak)} of the {len(lattice.bonds)} bonds frustrate the magnet, such as {examples}: "
        f"{', '.join(list(kinds)[:4])}. They have {found.strength:.1%} of the others' strength. "
        f"The values are extrapolated from runs with those bonds times {lambdas_of(lattice)[0]:.3g}"
        " to 0."
    )


class Continuation(Method):
    name = "continuation"
    is_general = False

    def _runs(self, task: Task) -> list[tuple[Method, Task]]:
        context = replace(
            self.context, plan=replace(self.context.plan, sampler="loop"), with_exact=False
        )
        first = (context.orientation + 1) * 64  # each run has streams of its own
        return [
            (
                MonteCarlo(replace(context.within(f"lambda {k}"), orientation=first + k)),
                replace(task, lattice=with_lambda(task.lattice, x), until_lost=False),
            )
            for k, x in enumerate(lambdas_of(task.lattice))
        ]

    def check(self, task: Task) -> None:
        if task.lattice.anisotropy:
            raise SettingError("The continuation takes no anisotropy. Use --method auto.")
        method, last = self._runs(task)[0]
        try:
            method.check(last)
        except SettingError as error:  # whose advice is that for the chains
            cause = str(error).partition(" Use ")[0]
            raise SettingError(
                f"{cause} The continuation needs loops. Use --method auto."
            ) from None

    def suits(self, task: Task) -> bool:
        """Tell whether the magnet is frustrated, but so weakly that it serves when it is cold."""
        return self.applies(task) and 0 < frustration_of(task.lattice).strength <= STRONGEST

    def seconds(self, task: Task) -> float:
        return sum(method.seconds(its_task) for method, its_task in self._runs(task))

    def serves_all(self, lattice: Lattice) -> bool:
        return False

    def run(self, task: Task, budget: Budget) -> list[Result]:
        runs = self._runs(task)
        found = []
        if budget.seconds == math.inf and not budget.target_error:
            budget = replace(budget, samples=budget.samples or DEFAULT_SAMPLES)
        for k, (method, its_task) in enumerate(runs):
            share = SHARES[k] / sum(SHARES[: len(runs)])
            part = replace(
                budget.part(SHARES[k] / sum(SHARES[k : len(runs)])),
                samples=budget.samples and max(round(share * budget.samples), 100),
                target_error=budget.target_error and budget.target_error / self._gain(task, k),
            )
            found.append(method.run(its_task, part))
            if self.context.stop.cut_short:
                return []
        return [self._result(*x) for x in zip(task.problems, zip(*found, strict=True), strict=True)]

    def _gain(self, task: Task, run: int) -> float:
        """Return how much more precise than the result a run must be, for a cubic."""
        if len(lambdas := lambdas_of(task.lattice)) == 1:
            return 1.0
        powers = np.vander(np.subtract(lambdas, 1), 4, increasing=True)
        return math.sqrt(1.5 * np.linalg.inv(powers.T * SHARES @ powers)[0, 0] * SHARES[run])

    def _result(self, problem: Problem, runs: Sequence[Result]) -> Result:
        lattice = problem.lattice
        frustration = frustration_of(problem.lattice)
        table = np.array([[(x.mean, x.error) for x in run.values] for run in runs], dtype=float)
        coldness = problem.beta * frustration.temperature
        means, errors = table[0].T
        if len(runs) > 1:
            places = frustration.strength * np.array(lambdas_of(lattice))
            rates = np.full(len(means), OTHER_RATE * min(coldness, coldness ** (1 / 3)))
            is_energy = [x == "energy" for x in runs[0].observables]
            rates[np.flatnonzero(is_energy)] = ENERGY_RATE * min(coldness, 1)
            values, noise = table.T
            means, errors = extrapolated(places, values, noise, frustration.strength, rates)
        low, high = ordering_window(lattice)
        may_order = low < 1 / problem.beta < high
        is_near = frustration.strength <= STRONGEST * max(1, 1 / coldness) and not may_order
        # A value near zero, as a correlation may be, is judged by the largest that a run gave.
        sizes = np.maximum(abs(means), abs(table[..., 0]).max(0))
        sizes[len(runs[0].observables) :] = sizes[len(runs[0].observables) :].max(initial=0)
        kept = [
            replace(x.withheld(), mean=mean, error=error, uncorrected_mean=mean)
            if is_near and error <= LOOSEST * size
            else x.withheld()
            for x, mean, error, size in zip(
                runs[0].values, means.tolist(), errors.tolist(), sizes, strict=True
            )
        ]
        record = pooled_record([x.record for x in runs], self.name)
        result = replace(
            runs[0], record=replace(record, notes=[_description(lattice)]), net_gain={}
        ).with_values(kept)
        asked = (x for k, x in result.observables.items() if "entropy" not in k and "sign" not in k)
        warnings = list({y.code: y for x in runs for y in x.warnings}.values())
        message = f"This magnet, or one of those that are sampled, may order between T = {low:.3g} "
        message += f"and {high:.3g}. No extrapolation crosses that, so the values are withheld."
        alert = Alert("may_order", message) if may_order else TOO_STRONG
        return replace(
            result,
            observables=result.observables | dict.fromkeys(("sign", "order_sign"), Estimate()),
            warnings=[*warnings, alert] if any(x.mean is None for x in asked) else warnings,
        )

    @classmethod
    def merge(cls, lattice: Lattice, groups: Sequence[Sequence[Result]]) -> list[Result]:
        raise SettingError(
            "Results of the continuation share the error of their extrapolation, and cannot be "
            "pooled. Give one run more --minutes or processes."
        )
