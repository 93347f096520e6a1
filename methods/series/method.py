"""The high-temperature series, as a method."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from ...analysis.alerts import Alert
from ...analysis.observables import assemble
from ...analysis.value import Estimate
from ...errors import LimitError, SettingError
from ...magnets.observables import OF_PAIRS
from ...reports.record import Record
from ...reports.report import Result
from ...runtime.memory import free_bytes
from ..budget import Budget
from ..context import Context, Task
from ..interface import Method
from .network import TensorNetwork
from .ordering import MARGIN, mean_field_temperature, ordering_temperature
from .pade import LOOSEST, NAMES, thermal_values
from .program import ORDER
from .sums import SeriesCoefficients, coefficients, cost

LOWEST_ORDER = 4  # below which there are too few approximants for an error
# These are the limits with no --minutes and no --order.
USUAL_SECONDS = 120.0
USUAL_BYTES = 2e9
# A series stands beside the chains' values if it is this quick and this precise.
CHECK_SECONDS = 0.15
CHECK_PRECISION = 0.003
TOO_COLD = Alert(
    "series_too_cold",
    "The series' approximants disagree at some temperatures, and those values are withheld. "
    "--method auto goes colder on a small magnet, and --size bulk on a crystal.",
)


def own_temperature(spin: float, scale: float) -> float:
    """Return that at which neighbours become correlated: J for the square lattice of spins 1/2."""
    return 2 / 3 * spin * (spin + 1) * scale


@dataclass(frozen=True)
class SeriesOptions:
    order: int | None = None  # of chi. None takes the highest that the budget and the memory allow


def network_of(task: Task, order: int) -> TensorNetwork:
    if task.crystal:
        return TensorNetwork.of_crystal(task.crystal, order + 1)
    return TensorNetwork.of_lattice(task.lattice, order + 1)


class Series(Method):
    name = "series"
    is_general = False

    @property
    def order(self) -> int | None:
        return self.context.options_of(SeriesOptions).order

    @cached_property
    def room(self) -> float:
        """Return the bytes that it may use."""
        free = 0.8 * free_bytes(self.context.ranks.device)
        return free if self.order else min(free, USUAL_BYTES)

    def check(self, task: Task) -> None:
        lattice = task.lattice
        others = "Use --method auto, which finds one that can."
        causes = {
            "anisotropy": lattice.anisotropy,
            "spins of different sizes": len(set(lattice.halves)) > 1,
            "field": any(field for _, field in task.nodes),
            "correlations or S(q)": any(x in task.wanted for x in OF_PAIRS),
        }
        for cause in (x for x, applies in causes.items() if applies):
            raise SettingError(f"The series takes no {cause}, as lanczos and qmc do. {others}")
        if cost(network_of(task, LOWEST_ORDER), LOWEST_ORDER)[1] > self.room:
            raise LimitError(f"{lattice.name} has too many distinct sites for the series. {others}")

    def order_within(self, task: Task, seconds: float) -> tuple[int, float]:
        """Return the highest order that the time and the memory allow, and its rough seconds."""
        for order in range(self.order or ORDER, LOWEST_ORDER - 1, -1):
            needs, memory = cost(network_of(task, order), order)
            if needs <= seconds and memory <= self.room:
                break
        return order, needs

    def seconds(self, task: Task) -> float:
        return self.order_within(task, 0)[1]

    def run(self, task: Task, budget: Budget) -> list[Result]:
        context = self.context
        begun = time.monotonic()
        seconds = budget.allowed if budget.allowed < math.inf or self.order else USUAL_SECONDS

        def solve() -> list[Result]:
            order = self.order_within(task, seconds)[0]
            spin = task.lattice.halves[0] / 2
            network = network_of(task, order)
            found = coefficients(network, spin, order, context.ranks.device)
            return self.results(task, network, found, time.monotonic() - begun)

        results = context.ranks.on_first(lambda: context.stop.attempt(solve))
        context.stop.cut_short = results is None
        return results or []

    def results(
        self, task: Task, network: TensorNetwork, found: SeriesCoefficients, seconds: float
    ) -> list[Result]:
        lattice = task.lattice
        order = len(found.susceptibility) - 1
        spin = lattice.halves[0] / 2
        betas = torch.tensor([x for x, _ in task.nodes], dtype=torch.float64)
        scales = own_temperature(spin, network.scale), mean_field_temperature(network, spin)
        ordering = ordering_temperature(
            network if task.crystal else TensorNetwork.around(lattice), spin
        )
        values = {
            name: torch.stack(thermal_values(found, betas, name, *scales), 1).tolist()
            for name in NAMES
            if name in ("energy", *task.wanted)
        }
        notes = [f"The series goes to order {order} in chi, and {order + 1} in ln Z."]
        if order < (self.order or ORDER):
            notes[0] += " A higher order needs more --minutes or memory. --order asks for it."
        message = f"The crystal may order near T = {ordering / MARGIN:.3g}. "
        message += f"Values below {ordering:.3g} are withheld."
        results = []
        for k, problem in enumerate(task.problems):
            known = {"magnetization": Estimate(0.0, 0.0, uncorrected_mean=0.0)}
            is_ordered = problem.beta * ordering > 1
            for name, rows in values.items():
                mean, error = rows[k]
                if error <= LOOSEST * abs(mean) and not is_ordered:
                    known[name] = Estimate(mean, error, uncorrected_mean=mean)
            alert = Alert("may_order", message) if is_ordered else TOO_COLD
            warnings = [alert] if len(known) <= len(values) else []
            source = defaultdict(lambda: [Estimate()], {x: [y] for x, y in known.items()})
            scalars = assemble(problem, task.wanted, source.__getitem__, None).scalars
            record = Record(
                problem.beta,
                seconds={"sampling": seconds, "model": 0.0},
                notes=notes,
                estimator=None,
                own={"series": found._asdict()},
                method=self.name,
                sites=None if task.crystal else lattice.sites,
            )
            results.append(Result(record, scalars, [], [], warnings, {}))
        return results


def with_check(context: Context, task: Task, results: list[Result]) -> list[Result]:
    """Put the series beside the chains' values, where it is quick and precise."""
    wanted = tuple(x for x in task.wanted if x in NAMES)
    nodes = tuple((x.beta, 0.0) for x in results if not x.field)
    series = Series(context.with_options(SeriesOptions()))
    task = replace(task, nodes=nodes, wanted=wanted)
    if not (nodes and task.lattice.bonds and task.lattice.sites <= 20_000):
        return results
    if network_of(task, LOWEST_ORDER).entries > 30_000 or not series.applies(task):
        return results  # even to work out its cost would take a noticeable time
    order, seconds = series.order_within(task, CHECK_SECONDS)
    if seconds > CHECK_SECONDS:
        return results
    network = network_of(task, order)
    found = coefficients(network, task.lattice.halves[0] / 2, order, context.ranks.device)
    checks = {x.beta: x.observables for x in series.results(task, network, found, 0.0)}

    def checked(result: Result) -> Result:
        values = dict(result.observables)
        for name, check in ({} if result.field else checks[result.beta]).items():
            if check.mean and check.error and check.error <= CHECK_PRECISION * abs(check.mean):
                values[name] = replace(values[name], series=check.mean, series_error=check.error)
        return replace(result, observables=values)

    return list(map(checked, results))
