"""The results of an infinite crystal, from those of its tori."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...analysis.alerts import Alert
from ...analysis.observables import assemble, moment_names
from ...analysis.value import Estimate
from ...magnets.observables import MOLAR_TWINS
from ...magnets.problem import Node, Problem
from ...reports.record import Record
from ...reports.report import Result
from ..context import Task
from . import finite_size
from .finite_size import Values
from .large_tori import OnTori

# A large torus is off by about this share of its distance to one of half the side, by dimension.
OF_HALF_SIDE = {1: 0.35, 2: 0.35, 3: 0.7}
# The chains stand alone where their error is below this share of the value, or within this factor
# of what they give together with the small tori.
PRECISE, NEARLY_AS_GOOD = 0.005, 2.0
TOO_SMALL = Alert(
    "size_unresolved",
    "At some temperatures the tori differ too much to tell of the infinite crystal, and "
    "those values are withheld. More --minutes allow larger tori.",
)


def with_no_size_error(result: Result) -> Result:
    values = {
        k: x if x.mean is None else replace(x, size_error=0.0)
        for k, x in result.observables.items()
    }
    return replace(result, observables=values)


def _values(results: Sequence[Result | None], name: str) -> Values:
    found = [x.observables.get(name, Estimate()) if x else Estimate() for x in results]
    mean, error = np.array([(x.mean, x.error) for x in found], dtype=float).T
    return Values(mean, error, np.zeros_like(mean))


class Joining:
    """`on_small` has the results of each small torus on the whole `grid`, the best one first.

    Below the temperature `ordering`, only a large torus and one of half its side count.
    """

    def __init__(
        self,
        task: Task,
        grid: Sequence[Node],
        on_small: Sequence[Sequence[Result]],
        on_large: Mapping[Node, OnTori],
        axes: int,
        ordering: float = 0.0,
    ) -> None:
        self.task, self.on_small, self.axes = task, on_small, axes
        self.place = {node: k for k, node in enumerate(grid)}
        self.large, self.smaller = (
            [on_large[x][k] if x in on_large else None for x in grid] for k in (0, 1)
        )
        problems = [Problem(task.lattice, *node) for node in grid]
        self.betas, zeeman = np.array([(x.beta, x.zeeman) for x in problems]).T
        self.ordering, self.may_order = ordering, self.betas * ordering > 1
        self.places = np.c_[np.log(self.betas), np.arcsinh(self.betas * zeeman)]
        by_beta = self.betas.argsort()
        self.lines = [by_beta[zeeman[by_beta] == x] for x in np.unique(zeeman)]
        self.names = ["energy", *task.wanted]
        # The molar twins that are no multiples of the spins' values, by a source's names for them.
        self.twins = {own: x for x, own in moment_names(task.lattice, task.wanted).items()}
        self.names += [MOLAR_TWINS[x] for x in self.twins.values()]

        self.small = {name: self._guess(name) for name in self.names if on_small}
        self.chains = {name: self._chains(name) for name in self.names}
        self.joint = {
            name: finite_size.anchored(x, self.chains[name], self.places)
            for name, x in self.small.items()
        }
        if "entropy" in self.joint:
            energies = self.small["energy"], self.joint["energy"]
            self.joint["entropy"] = self.chains["entropy"] = finite_size.anchored_entropy(
                self.small["entropy"], *energies, self.betas, self.lines
            )

    def _guess(self, name: str) -> Values:
        best, *near, half = (_values(x, name) for x in self.on_small)
        return finite_size.guess(best, near, half, self.lines, self.axes)

    def _chains(self, name: str) -> Values:
        """Their size error is from a torus of half the side, or else from the small ones'."""
        found, smaller = _values(self.large, name), _values(self.smaller, name)
        size_error = OF_HALF_SIDE[self.axes] * finite_size.distance(found, smaller)
        if name in self.small:  # walks around a torus fade exponentially with its side
            small = self.small[name]
            sites = np.array([x and x.sites for x in self.large], dtype=float)
            scale = finite_size.running_largest(np.nan_to_num(abs(small.mean)), self.lines).clip(
                1e-300
            )
            off = np.fmax(small.size_error, finite_size.distance(small, found)) / scale
            faded = scale * off.clip(max=1) ** (
                (sites / self.on_small[0][0].sites) ** (1 / self.axes)
            )
            size_error = np.where(self.may_order, size_error, np.fmin(size_error, faded))
        return found._replace(size_error=size_error)

    def _stand_alone(self, k: int) -> bool:
        for name in self.joint:
            (mean, *errors), (_, *joint) = (
                np.array(x[name])[:, k] for x in (self.chains, self.joint)
            )
            if not math.hypot(*errors) <= np.fmax(
                PRECISE * abs(mean), NEARLY_AS_GOOD * math.hypot(*joint)
            ):
                return False
        return True

    def results(self) -> list[Result]:
        useful = [
            {name: finite_size.is_useful(x, self.lines) for name, x in values.items()}
            for values in (self.chains, self.joint)
        ]
        found = []
        for node in self.task.nodes:
            large = self.large[k := self.place[node]]
            record = Record(node[0], estimator=None, field=node[1], method="bulk")
            blank = Result(record, {}, [], [], [], {})
            if self.may_order[k] and not (large and self.smaller[k]):
                message = f"The crystal may order below T = {self.ordering:.3g}, where a small "
                message += "torus cannot vouch for it. Those values are withheld."
                result = self._result(blank, k, {}, {})
                found.append(replace(result, warnings=[Alert("may_order", message)]))
            elif large and (self.may_order[k] or self._stand_alone(k)):
                found.append(self._result(large, k, self.chains, useful[0]))
            elif self.on_small:
                found.append(self._result(self.on_small[0][k], k, self.joint, useful[1]))
            elif not any(x and x.record.interrupted for x in self.large):  # past the chains' reach
                found.append(self._result(blank, k, self.chains, useful[0]))
        return found

    def _result(
        self,
        base: Result,
        k: int,
        values: Mapping[str, Values],
        useful: Mapping[str, finite_size.Array],
    ) -> Result:
        def source(name: str) -> list[Estimate]:
            if units := name in self.twins and self.task.lattice.laboratory:
                twin = self.twins[name]
                return [x.scaled(1 / units.molar(twin)) for x in source(MOLAR_TWINS[twin])]
            if name not in values:  # the sign, which is that of one torus
                return [base.observables.get(name, Estimate())]
            mean, error, size_error = (float(x[k]) for x in values[name])
            if not (useful[name][k] and math.isfinite(mean + error)):
                return [Estimate()]
            return [Estimate(mean, error, uncorrected_mean=mean, size_error=size_error)]

        problem = Problem(self.task.lattice, base.beta, base.field)
        found = assemble(problem, self.task.wanted, source, None).scalars
        withheld = any(not useful[x][k] and np.isfinite(values[x].mean[k]) for x in values)
        notes = [] if base.method == "qmc" and len(self.task.nodes) > 3 else base.record.notes
        if self.on_small:
            sizes = ", ".join(str(x[0].sites) for x in self.on_small)
            note = f"The size error is from tori of {sizes} sites"
            if reached := [x for x in self.large if x and x["energy"].mean is not None]:
                note += (
                    f", and from chains on {min(x.sites or 0 for x in reached)} or more down to "
                    f"T = {1 / max(x.beta for x in reached):.3g}, which also correct the first"
                )
            notes = [*notes, f"{note}."]
        record = replace(base.record, notes=notes)
        return Result(
            record,
            found,
            [],
            [],
            base.warnings + [TOO_SMALL] * (withheld or not base.observables),
            {},
        )
