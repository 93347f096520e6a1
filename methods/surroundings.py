"""A mean field from the neighbours, and the chemists' Weiss temperature, around any method.

With the mean field, each spin feels the field h' = h - lambda m(h'), where m is the bare magnet's
mean spin per site. Then

    M = m(h'),    1 / chi = 1 / chi_0(h') + lambda,    E = E_0(h') - lambda m^2 / 2,    S = S_0(h').

The Weiss temperature theta multiplies chi by T / (T - theta), and changes nothing else.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from ..magnets.observables import OBSERVABLES
from ..magnets.units import CHI_A_MOMENT
from ..reports.report import Result
from .budget import Budget
from .context import Context, Task
from .interface import Method
from .powder import Powder

# The search for h' may evaluate a cheap function, or run a method, this often.
MOST_STEPS = 60
MOST_RUNS = 12
ORDERED = Alert(
    "mean_field_order",
    "At some temperatures the mean field or theta would order the magnet, and those values are "
    "withheld.",
)
NO_HEAT = "With mean_field, C is given only in no field."
# This is the stiffness below which Newton's step is not trusted, as the mean field is about to
# order.
LEAST_STIFFNESS = 0.05


def effective_field(moment: Callable[[Tensor], Tensor], fields: Tensor, feedback: Tensor) -> Tensor:
    """Solve x + feedback moment(x) = field for x > 0, by Newton's method.

    A step that would leave the bracket of the root is replaced by one that halves the bracket.
    """
    x = fields + 0 * feedback
    low = 0 * (fields + feedback)
    high = math.inf + fields + feedback
    for _ in range(MOST_STEPS):
        here = moment(x)
        slope = 1 + feedback * (moment(x * (1 + 1e-7)) - here) / (1e-7 * x)
        excess = x + feedback * here - fields
        low = low.where(excess > 0, x)
        high = high.where(excess <= 0, x)
        newton = x - excess / slope
        halfway = ((low + high) / 2).where(high.isfinite(), 4 * x)
        before = x
        x = newton.where((low <= newton) & (newton <= high) & (newton > 0), halfway)
        if ((x - before).abs() <= 1e-7 * x).all():  # so the next step would be of rounding
            break
    return x


def _moved(value: Estimate, mean: float, slope: float) -> Estimate:
    """Give a value another mean, and errors that grow by this factor."""
    scaled = value.scaled(abs(slope))
    return Estimate(mean, scaled.error, uncorrected_mean=mean, size_error=scaled.size_error)


def dressed(kind: Callable[[Context], Method], context: Context) -> Method:
    """Return a method that also takes a powder, a mean field and a Weiss temperature."""
    return Surroundings(context, lambda inner: Powder(inner, kind))


class Surroundings(Method):
    """`method` makes the method of the bare magnet."""

    name = "surroundings"

    def __init__(self, context: Context, method: Callable[[Context], Method]) -> None:
        super().__init__(context)
        self.method = method

    def check(self, task: Task) -> None:
        self.method(self.context).check(task)

    def seconds(self, task: Task) -> float:
        return self.method(self.context).seconds(task)

    def serves_all(self, lattice: Lattice) -> bool:
        return self.method(self.context).serves_all(lattice)

    def run(self, task: Task, budget: Budget) -> list[Result]:
        units = task.lattice.laboratory
        if units is None or not (units.mean_field or units.weiss):
            return self.method(self.context).run(task, budget)
        needed = {*task.wanted, "susceptibility", "magnetization"}
        bare = replace(task, wanted=tuple(x for x in OBSERVABLES if x in needed), until_lost=False)
        # In tesla, for each Bohr magneton of a mole.
        feedback = units.mean_field / (units.g * units.ions * units.kelvin_a_tesla)
        felt = {node: node[1] for node in task.nodes}
        found = {}
        for number in range(MOST_RUNS):
            method = self.method(replace(self.context.within(f"field {number}"), with_exact=False))
            is_last = not (feedback and any(felt.values()))
            results = method.run(
                replace(bare, nodes=tuple(dict.fromkeys((x[0], y) for x, y in felt.items()))),
                budget.part(1 if is_last else 0.4),
            )
            by_node = {(x.beta, x.field): x for x in results}
            left = dict[tuple[float, float], float]()
            for node, field in felt.items():
                if result := by_node.get((node[0], field)):
                    found[node], step = self._corrected(task, result, node[1], feedback)
                    left |= {node: field + step} if step else {}
            if self.context.stop.cut_short or not (felt := left):
                break
        return [found[x] for x in task.nodes if x in found]

    def _corrected(
        self, task: Task, bare: Result, field: float, feedback: float
    ) -> tuple[Result, float]:
        """Return the result in the applied `field`, and Newton's step if h' has yet to be found."""
        units = task.lattice.laboratory
        values = dict(bare.observables)
        assert units is not None
        moment = values["molar_magnetization"]
        chi = values["molar_susceptibility"]
        stiffness = 1 + feedback * (chi.mean or 0) / CHI_A_MOMENT
        excess = bare.field + feedback * (moment.mean or 0) - field
        noise = abs(feedback) * (moment.total_error or 0)
        step = 0.0
        if abs(excess) > max(1e-9 * abs(field), 2 * noise, 1e-12):
            step = -excess / stiffness if stiffness > LEAST_STIFFNESS else -excess + bare.field / 2
            step = step if (bare.field + step) * field > 0 else -bare.field / 2
        weiss = 1 - units.weiss * bare.beta
        is_lost = bool(step) or stiffness <= 0 or None in (moment.mean, chi.mean)

        for name, value in values.items():
            if value.mean is None or name in ("sign", "order_sign"):
                continue
            if (
                is_lost
                or ("suscept" in name and weiss <= 0)
                or ("heat" in name and field and feedback)
            ):
                values[name] = Estimate()
            elif "susceptibility" in name:
                factor = 1 / (stiffness * weiss)
                values[name] = _moved(value, value.mean * factor, factor / stiffness)
            elif "magnetization" in name and moment.mean:
                change = -excess / stiffness * (chi.mean or 0) / CHI_A_MOMENT / moment.mean
                values[name] = _moved(value, value.mean * (1 + change), 1 / stiffness)
            elif name == "energy":
                spin = (moment.mean or 0) / (units.g * units.ions)
                values[name] = _moved(value, value.mean - units.mean_field * spin**2 / 2, 1)
        hidden = {"susceptibility", "magnetization"} - set(task.wanted)
        values = {k: x for k, x in values.items() if k.removeprefix("molar_") not in hidden}
        notes = [NO_HEAT] if field and feedback and "specific_heat" in values else []
        pairs = [
            [x.withheld() if is_lost else x for x in y]
            for y in (bare.correlation, bare.structure_factor)
        ]
        record = replace(bare.record, field=field, notes=bare.record.notes + notes)
        warnings = list(bare.warnings)
        if step or min(stiffness, weiss) <= 0:
            warnings.append(ORDERED)
        return Result(record, values, pairs[0], pairs[1], warnings, {}), step
