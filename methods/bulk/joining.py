"""The results of an infinite crystal, from those of all its sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...analysis.alerts import Alert
from ...analysis.observables import assemble, moment_names
from ...analysis.value import Estimate
from ...magnets.anisotropy import Array
from ...magnets.lattice import Lattice
from ...magnets.observables import MOLAR_TWINS
from ...magnets.problem import Node, Problem
from ...reports.record import Record
from ...reports.report import Result
from ..context import Task
from . import finite_size
from .finite_size import Anchors, Values

ByNode = Mapping[Node, Result]
PRECISE = 0.001  # the relative error at which a value needs no further source
# The share of each method's variance that neighbouring temperatures have in common.
COMMON = {"series": 1.0, "continuation": 0.5}
OF_ONE_SOURCE = ("series_too_cold", "too_frustrated")  # warnings that another source makes idle
TOO_SMALL = Alert(
    "size_unresolved",
    "At some temperatures the tori differ too much to describe the infinite crystal, and "
    "those values are withheld. More --minutes allow larger tori.",
)


def with_no_size_error(result: Result) -> Result:
    values = {
        k: x if x.mean is None else replace(x, size_error=0.0)
        for k, x in result.observables.items()
    }
    return replace(result, observables=values)


def places_of(lattice: Lattice, nodes: Sequence[Node]) -> Array:
    """Return coordinates [nodes, 2] in which the curves are about equally smooth everywhere."""
    betas, fields = np.reshape(nodes, (-1, 2)).T
    return np.asarray(
        np.c_[np.log(betas), np.arcsinh(betas * fields * Problem(lattice, 1, 1).zeeman)]
    )


@dataclass(frozen=True)
class Joining:
    """The `grid` includes the task's nodes. No small torus counts below T = `ordering`."""

    task: Task
    grid: Sequence[Node]
    axes: int
    ordering: float = 0.0
    series: ByNode = field(default_factory=dict)
    small: Sequence[Sequence[ByNode]] = ()  # in groups of like size, the best torus first
    large: ByNode = field(default_factory=dict)
    halved: ByNode = field(default_factory=dict)  # on half the side of the large torus

    @property
    def best(self) -> ByNode:
        return self.small[0][0] if self.small else {}

    @cached_property
    def betas(self) -> Array:
        return np.array([beta for beta, _ in self.grid])

    @cached_property
    def lines(self) -> finite_size.Lines:
        fields, by_beta = np.array([x for _, x in self.grid]), self.betas.argsort()
        return [by_beta[fields[by_beta] == x] for x in np.unique(fields)]

    @cached_property
    def twins(self) -> dict[str, str]:
        """The molar values that are no multiples of the spins', by a source's names for them."""
        return {own: x for x, own in moment_names(self.task.lattice, self.task.wanted).items()}

    def _values(self, results: ByNode, name: str) -> Values:
        found = (results[x].observables.get(name) if x in results else None for x in self.grid)
        mean, error = np.array([(x and x.mean, x and x.error) for x in found], dtype=float).T
        return Values(mean, error, 0 * mean)

    def _on_small(self, name: str) -> Values:
        groups = [[self._values(x, name) for x in y] for y in self.small or [[{}], [{}]]]
        found = finite_size.of_small_tori(groups, self.lines)
        return Values(*np.where(self.betas * self.ordering > 1, math.nan, found))

    def _on_large(self, name: str) -> Values:
        """Their size error falls as 1 / side^2 or faster, and as 1 / side where they may order."""
        may_order = self.betas * self.ordering > 1
        smaller = {k: x for k, x in self.best.items() if k[0] * self.ordering <= 1} | {
            **self.halved
        }
        found = self._values(self.large, name)
        sites = np.array(
            [[y[x].sites if x in y else None for x in self.grid] for y in (self.large, smaller)],
            dtype=float,
        )
        growth = (sites[0] / sites[1]) ** (np.where(may_order, 1, 2) / self.axes)
        apart = finite_size.distance(found, self._values(smaller, name))
        return found._replace(size_error=apart / (growth - 1).clip(0.5))

    @cached_property
    def sources(self) -> dict[str, tuple[Values, Values, Values]]:
        """Each observable by the series, on the large tori, and on the small ones."""
        names = ["energy", *self.task.wanted, *(MOLAR_TWINS[x] for x in self.twins.values())]
        return {
            x: (self._values(self.series, x), self._on_large(x), self._on_small(x)) for x in names
        }

    @cached_property
    def joint(self) -> dict[str, Values]:
        places, found = places_of(self.task.lattice, self.grid), dict[str, Values]()
        common = max((COMMON.get(x.method, 0.0) for x in self.large.values()), default=0.0)
        for name, (series, large, small) in self.sources.items():
            if name == "entropy" and self.large:  # which the large tori know only by their energy
                energies = self.sources["energy"][2], found["energy"]
                moved = finite_size.anchored_entropy(small, *energies, self.betas, self.lines)
            else:
                anchors = Anchors(series, COMMON["series"]), Anchors(large, common)
                moved = finite_size.anchored(small, anchors, places)
            alone = finite_size.weighted_mean([series, large])
            found[name] = Values(
                *np.where(np.isfinite(moved.mean + moved.size_error), moved, alone)
            )
        return found

    def loose(self) -> list[Node]:
        """Return the nodes at which some value is not yet precise."""
        is_precise = [
            x.total_error <= finite_size.allowed_error(x, self.lines, PRECISE, PRECISE / 2)
            for x in self.joint.values()
        ]
        return [x for x, done in zip(self.grid, np.all(is_precise, 0), strict=True) if not done]

    def results(self) -> list[Result]:
        useful = {name: finite_size.is_useful(x, self.lines) for name, x in self.joint.items()}
        place, notes = {node: k for k, node in enumerate(self.grid)}, self._notes()
        # A result is named after the source with the least error in the task's last observable.
        judged = [x for x in self.sources if x not in ("entropy", "magnetization")][-1]
        errors = np.nan_to_num(
            [x.total_error + 0 * x.mean for x in self.sources[judged]], nan=1e300
        )
        found, by_source = [], (self.series, self.large, self.best)
        for node in self.task.nodes:
            k, blank = place[node], Record(node[0], estimator=None, field=node[1], method="bulk")
            present = (by_source[x][node] for x in errors[:, k].argsort() if node in by_source[x])
            base = next(present, Result(blank, {}, [], [], [], {}))
            values = {
                name: Estimate(mean, error, uncorrected_mean=mean, size_error=size_error)
                if useful[name][k] and math.isfinite(mean + error)
                else Estimate()
                for name, x in self.joint.items()
                for mean, error, size_error in [[float(y[k]) for y in x]]
            }
            found.append(self._result(base, values, notes))
        return found

    def _result(self, base: Result, values: Mapping[str, Estimate], notes: list[str]) -> Result:
        def source(name: str) -> list[Estimate]:
            if units := name in self.twins and self.task.lattice.laboratory:
                twin = self.twins[name]
                return [x.scaled(1 / units.molar(twin)) for x in source(MOLAR_TWINS[twin])]
            # The sign is not joined. It is that of one torus.
            return [values.get(name) or base.observables.get(name, Estimate())]

        problem = Problem(self.task.lattice, base.beta, base.field)
        warnings = [x for x in base.warnings if x.code not in (*OF_ONE_SOURCE, "may_order")]
        if any(x.mean is None for x in values.values()):
            message = f"The crystal may order below T = {self.ordering:.3g}, where a small torus "
            message += "cannot vouch for it. Values that no large one backs are withheld."
            warnings += [
                Alert("may_order", message) if base.beta * self.ordering > 1 else TOO_SMALL
            ]
        own_notes = [] if base.method == "qmc" and len(self.task.nodes) > 3 else base.record.notes
        parts = (self.series, self.large, *(x for group in self.small for x in group))
        sources = sorted({next(iter(x.values())).method for x in parts if x})
        own = base.record.own | {"sources": sources}
        record = replace(base.record, notes=[*own_notes, *notes], own=own)
        found = assemble(problem, self.task.wanted, source, None).scalars
        return Result(record, found, [], [], warnings, {})

    def _notes(self) -> list[str]:
        parts = []
        for results in (self.series, self.large):
            if reached := [x for x in results.values() if x["energy"].mean is not None]:
                sites = min(x.sites or 0 for x in reached)
                parts.append(
                    reached[0].method
                    + f" on {sites} sites or more" * bool(sites)
                    + f" down to T = {1 / max(x.beta for x in reached):.3g}"
                )
        if tori := [[next(iter(x.values())) for x in group] for group in self.small]:
            sizes = ", ".join(str(x.sites) for x in tori[0])
            parts.append(
                f"{tori[0][0].method} on tori of {sizes} sites, with a size error from tori down "
                f"to {tori[-1][-1].sites} sites"
            )
        return [f"The sources of the infinite crystal are: {'; '.join(parts)}."] * bool(parts)
