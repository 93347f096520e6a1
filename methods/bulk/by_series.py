"""The high-temperature series, as a source whose rounds raise its order."""

from dataclasses import replace
from functools import cached_property

from ..context import Context, Task
from ..series.method import LOWEST_ORDER, Series, SeriesOptions, network_of
from ..series.program import ORDER
from ..series.sums import cost
from .findings import Finding
from .joining import Joining
from .options import Step
from .source import Offer, Source

FIRST_WORK = 1.0
GROWTH = 4.0  # A round skips the orders that cost less than so many times all earlier ones.


class BySeries(Source):
    name = Series.name
    is_named = True

    @cached_property
    def in_no_field(self) -> Task:
        return replace(self.task, nodes=tuple(x for x in self.task.nodes if not x[1]))

    def applies(self) -> bool:
        if not self.crystal.cell:
            return False
        if self.options.using == self.name:
            Series(self.context).check(self.task)
            return True
        is_wanted = self.options.using == "auto" and not self.budget.samples
        return bool(
            is_wanted and self.in_no_field.nodes and Series(self.context).applies(self.in_no_field)
        )

    @cached_property
    def works(self) -> dict[int, float]:
        """Return the work of each order that the memory allows."""
        series = Series(self.context)
        orders = range(LOWEST_ORDER, (series.order or ORDER) + 1)
        costs = {order: cost(network_of(self.task, order), order) for order in orders}
        return {order: work for order, (work, memory) in costs.items() if memory <= series.room}

    def offer(self, known: Joining) -> Offer | None:
        reached = max((x.step["order"] for x in self.done), default=0)
        higher = [x for x in self.works if x > reached]
        if not higher:
            return None
        affordable = max(GROWTH * self.spent, FIRST_WORK)
        order = max((x for x in higher if self.works[x] <= affordable), default=higher[0])
        if Series(self.context).order:
            order = higher[-1]
        return Offer({"order": order}, self.works[order], known.unsettled * (self.grid.fields == 0))

    def essential(self) -> list[Step]:
        return super().essential()[-1:]

    def run(self, step: Step, context: Context) -> list[Finding]:
        context = context.with_options(SeriesOptions(step["order"]))
        results = self.solve(Series, context, self.in_no_field)
        extra = results[0].record.own if results else {}
        detail = f"to order {step['order']}"
        return [Finding.of("crystal", self.grid, results, detail=detail, common=1.0, extra=extra)]
