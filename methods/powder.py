"""The mean over the directions of the field, of any method's results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..magnets.anisotropy import Direction
from ..magnets.lattice import Lattice
from ..magnets.problem import Node
from ..reports.record import pooled_record
from ..reports.report import Result
from .budget import Budget
from .context import Context, Task
from .interface import Method
from .orientations import DEGREES, orientations

USELESS = 0.1  # the share of a value by which two rules differ, past which the value is withheld
NEARLY_ZERO = 1e-4
MOST_WORK = 600.0  # of one rule past the second with no --minutes, in the seconds of `Method`
SHARES = {3: 0.2, 5: 0.35}  # of the time that is left, for these rules. A later one takes half
UNCONVERGED = Alert(
    "powder_unconverged",
    "The mean over directions has not converged, and its errors include the last change. "
    "Allow more --minutes.",
)
FINEST_UNCONVERGED = Alert(
    "powder_unconverged",
    "The mean over directions still changed with the finest rule, and its errors include that "
    "change.",
)
Rule = dict[Direction, float]
Weighted = Sequence[tuple[Estimate, float]]


def _mean(parts: Weighted) -> Estimate:
    """Average over directions, which have independent noise but may share their size error."""

    def total(name: str, power: int = 1) -> float | None:
        values = [(getattr(x, name), weight) for x, weight in parts]
        if any(value is None for value, _ in values):
            return None
        if power == 1:
            return float(sum(value * weight for value, weight in values))
        return math.hypot(*(value * weight for value, weight in values))

    first = parts[0][0]
    return Estimate(
        total("mean"),
        total("error", 2),
        exact=total("exact"),
        uncorrected_mean=total("uncorrected_mean"),
        sites=first.sites,
        q=first.q,
        component=first.component and "nn",
        size_error=total("size_error"),
    )


def _averaged(parts: Sequence[tuple[Result, float]], directions: int) -> Result:
    results, weights = zip(*parts, strict=True)
    columns = zip(*(x.values for x in results), strict=True)
    values = [_mean(list(zip(x, weights, strict=True))) for x in columns]
    methods = "+".join(sorted({x.method for x in results}))
    record = pooled_record([x.record for x in results], methods, directions=directions)
    warnings = list({y.code: y for x in results for y in x.warnings}.values())
    found = replace(results[0], record=record, warnings=warnings, net_gain={}).with_values(values)
    unknown = dict.fromkeys(("sign", "order_sign"), Estimate())  # which are those of one direction
    return replace(found, observables=found.observables | unknown)


def _judged(now: Result, before: Result, share: float) -> tuple[Result, bool]:
    """Add the change from the rule `before` to the errors, and tell whether it was small."""
    values = []
    converged = True
    for x, y in zip(now.values, before.values, strict=True):
        if x.mean is not None and x.error is not None and y.mean is not None:
            noise = math.hypot(x.error, y.error or 0)
            change = abs(x.mean - y.mean)
            size = max(abs(x.mean), NEARLY_ZERO)
            converged &= change <= share * size + 2 * noise + (x.size_error or 0) / 2
            excess = math.sqrt(max(change**2 - noise**2, 0))
            x = replace(x, error=math.hypot(x.error, excess))
            x = x.withheld() if excess > max(USELESS * size, 2 * noise) else x
        values.append(x)
    return now.with_values(values), converged


@dataclass(frozen=True)
class PowderOptions:
    converged: float = 1e-5  # the share of a value by which two rules may differ, beside the noise
    finest: int = DEGREES[-1]  # the degree of the last rule


class Powder(Method):
    """`method` makes the one that runs for a direction, or for a magnet that is no powder."""

    name = "powder"

    def __init__(self, context: Context, method: Callable[[Context], Method]) -> None:
        super().__init__(context)
        self.method = method
        self.options = context.options_of(PowderOptions)

    def _along(self, task: Task, direction: Direction, number: int = 0) -> tuple[Method, Task]:
        context = replace(self.context.within(f"direction {number}"), orientation=number)
        return self.method(context), task.along(direction)

    def _first(self, task: Task) -> list[tuple[Method, Task]]:
        """Return the directions that it needs at least."""
        if not task.lattice.is_powder:
            return [(self.method(self.context), task)]
        assert task.lattice.anisotropy is not None
        degree = DEGREES[any(field for _, field in task.nodes)]
        found = [self._along(task, x) for x in orientations(task.lattice.anisotropy, degree)]
        return found if task.probed else found[:1]

    def check(self, task: Task) -> None:
        for method, directed in self._first(task):
            method.check(directed)

    def seconds(self, task: Task) -> float:
        return sum(method.seconds(directed) for method, directed in self._first(task))

    def serves_all(self, lattice: Lattice) -> bool:
        method, directed = self._first(Task(lattice, ((1.0, 1.0),)))[-1]
        return method.serves_all(directed.lattice)

    def run(self, task: Task, budget: Budget) -> list[Result]:
        """Run finer and finer rules, for the fields whose results still change."""
        anisotropy = task.lattice.anisotropy
        stop = self.context.stop
        if anisotropy is None or anisotropy.direction:
            return self.method(self.context).run(task, budget)
        if not task.probed or len(orientations(anisotropy, DEGREES[0])) == 1:
            method, directed = self._first(task)[0]
            return [_averaged([(x, 1.0)], 1) for x in method.run(directed, budget)]
        known: dict[Direction, dict[Node, Result]] = {}
        found: dict[Node, tuple[Result, Result]] = {}  # by the last rule: judged, and as it came
        left = task.nodes
        unconverged = UNCONVERGED
        for degree in (x for x in DEGREES if x <= self.options.finest):
            rule = orientations(anisotropy, degree)
            new = [x for x in rule if x not in known]
            is_optional = degree > DEGREES[1]
            unsettled = replace(task, nodes=left)
            method, along = self._along(unsettled, next(iter(rule)))
            is_bounded = budget.deadline < math.inf
            if is_optional and not is_bounded and method.seconds(along) * len(new) > MOST_WORK:
                break
            share = budget.part(SHARES.get(degree, 0.5) if any(x[1] for x in left) else 1)
            with stop.at(budget.deadline if is_optional else math.inf):
                means = self._means(unsettled, rule, known, share)
            if stop.cut_short and self.context.ranks.largest([stop()])[0]:
                return []
            if stop.cut_short:  # The time ran out, and the last whole rule stands.
                stop.cut_short = False
                break
            if not (left := self._update(found, left, means)):
                break
        else:
            unconverged = FINEST_UNCONVERGED
        for node in left:
            found[node][0].warnings.append(unconverged)
        return [found[x][0] for x in task.nodes if x in found]

    def _means(
        self, task: Task, rule: Rule, known: dict[Direction, dict[Node, Result]], budget: Budget
    ) -> dict[Node, Result]:
        """Return one rule's mean at each node that all its directions reach.

        Directions that need a run of their own are added to those that are `known`.
        """
        if (at_once := self.method(self.context).run_powder(task, rule)) is not None:
            return {(x.beta, x.field): _averaged([(x, 1.0)], len(rule)) for x in at_once}
        new = [x for x in rule if x not in known]
        for k, direction in enumerate(new):
            method, along = self._along(task, direction, len(known) + 1)
            results = method.run(along, budget.part(1 / (len(new) - k)))
            if self.context.stop.cut_short:
                return {}
            known[direction] = {(x.beta, x.field): x for x in results}
        return {
            node: _averaged([(known[x][node], weight) for x, weight in rule.items()], len(rule))
            for node in task.nodes
            if all(node in known[x] for x in rule)
        }

    def _update(
        self,
        found: dict[Node, tuple[Result, Result]],
        nodes: Sequence[Node],
        means: dict[Node, Result],
    ) -> tuple[Node, ...]:
        """Return the nodes that need a finer rule. With no field, the first one is exact."""
        left = []
        for node in nodes:
            if node not in means:  # past some direction's reach
                found.pop(node, None)
                continue
            now = means[node]
            judged, converged = (
                _judged(now, found[node][1], self.options.converged)
                if node in found
                else (now, not node[1])
            )
            found[node] = judged, now
            if not converged:
                left.append(node)
        return tuple(left)
