"""The values of one piece of a crystal, from all that its sources have found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...magnets.anisotropy import Array, Mask
from ...magnets.observables import MOLAR_TWINS
from ...magnets.tori import Tori
from ..budget import Budget
from ..context import Task
from . import finite_size
from .findings import Finding, pooled_by_torus
from .finite_size import Anchors, Values
from .grid import Grid

# Small tori are compared in groups, whose sides are at least these shares of the best one's.
SIDES = (0.9, 0.8, 0.7)
MOST_A_GROUP = 4
RATED_BITS = 22  # The tori are ranked by the closed walks that fit around one of so many spins 1/2.
MOST_DECADES = 3.0  # the looseness of a value that is unknown
OUTDONE = 0.3  # the share of the small tori's error below which another source has taken over
TRUSTED = 10.0  # the factor in the error by which tori must beat a source without size errors
BARE = {twin: name for name, twin in MOLAR_TWINS.items()}
LEAST_DECADES = 0.1  # that a barely loose value counts for, so that it still gets work


@dataclass(frozen=True)
class Joining:
    """The sources' findings, joined. No small torus counts below the temperature of `ordering`."""

    task: Task
    grid: Grid
    tori: Tori | None
    names: Sequence[str]
    ordering: float
    precision: float
    budget: Budget
    findings: tuple[Finding, ...] = ()
    is_replayed: bool = False  # Such a run only gives slopes, so it withholds nothing.

    def with_findings(self, findings: Sequence[Finding]) -> "Joining":
        return replace(self, findings=(*self.findings, *(x for x in findings if x.columns)))

    def _values(self, finding: Finding, name: str) -> Values:
        return finding.values(name, len(self.grid.nodes))

    @cached_property
    def _unknown(self) -> Values:
        return Values(*np.full((3, len(self.grid.nodes)), math.nan))

    @cached_property
    def may_order(self) -> Mask:
        return np.asarray(self.grid.betas * self.ordering > 1)

    @cached_property
    def whole(self) -> list[Finding]:
        """Return the last finding of each method that knows the infinite crystal itself."""
        return list({x.method: x for x in self.findings if x.kind == "crystal"}.values())

    @cached_property
    def groups(self) -> list[list[Finding]]:
        """Return the small tori that enter, by size with the best first. Too few give no group."""
        found = pooled_by_torus([x for x in self.findings if x.kind == "small torus"])
        if self.tori is None or len(found) < 2:
            return []
        by_periods = {x.periods: x for x in found}
        bits = sum(math.log2(k + 1) for k in self.tori.crystal.halves)
        best, *others = self.tori.rated(list(by_periods), int(RATED_BITS / bits) + 1)
        others = [x for x in others if x.frustrates == best.frustrates] or others
        if self.tori.axes == 1:
            return _rings_by_length([by_periods[x.periods] for x in (best, *others)])
        groups: list[list[Finding]] = [[by_periods[best.periods]], *([] for _ in SIDES)]
        for torus in others:
            side = (torus.cells / best.cells) ** (1 / self.tori.axes)
            groups[sum(side < x for x in SIDES)].append(by_periods[torus.periods])
        *groups, rest = (x[:MOST_A_GROUP] for x in groups)
        groups[-1] = groups[-1] or rest[:1]
        groups = [x for x in groups if x]
        return groups if groups[1:] else [groups[0][:1], groups[0][1:]]

    @cached_property
    def small(self) -> dict[str, Values]:
        found = dict.fromkeys(self.names, self._unknown)
        if not (self.groups and self.tori):
            return found
        is_merged = [[self.tori.merges_bonds(x.periods) for x in group] for group in self.groups]
        can_rescale = self.tori.axes > 1 and not any(is_merged[0])
        for name in self.names:
            groups = [[self._values(x, name) for x in group] for group in self.groups]
            origin = self._range(name)[1] if BARE.get(name, name) == "entropy" else 0.0
            if can_rescale:
                groups[1:] = [
                    [
                        finite_size.rescaled(x, groups[0][0], self.grid.lines, origin)
                        if merges
                        else x
                        for x, merges in zip(group, flags, strict=True)
                    ]
                    for group, flags in zip(groups[1:], is_merged[1:], strict=True)
                ]
            values = finite_size.of_small_tori(groups, self.grid.lines, self.tori.axes, origin)
            if self.tori.axes > 1 and BARE.get(name, name) in ("magnetization", "susceptibility"):
                largest = [x for group in groups[:2] for x in group]
                values = finite_size.covering(values, largest, self.grid.fields != 0)
            found[name] = Values(*np.where(self.may_order, math.nan, values))
        return found

    @cached_property
    def sampled(self) -> dict[int, list[Finding]]:
        """Return the large tori at each node that has any, the largest first."""
        found: dict[int, list[Finding]] = {}
        pooled = pooled_by_torus([x for x in self.findings if x.kind == "large torus"])
        for torus in sorted(pooled, key=lambda x: -(x.sites or 0)):
            for node in np.flatnonzero(np.isfinite(torus.columns["energy"][0])).tolist():
                found.setdefault(node, []).append(torus)
        return found

    @cached_property
    def large(self) -> dict[str, Values]:
        """Extrapolate the large tori.

        A size error falls as 1 / side^2, or as 1 / side where it may order.
        """
        count = len(self.grid.nodes)
        tables = np.full((len(self.names), 3, 3, count), math.nan)  # [names, sizes, Values, nodes]
        growth = np.ones(count)
        for node, tori in self.sampled.items():
            assert self.tori is not None
            small = [x for group in self.groups[:1] for x in group[:1]]
            small = [x for x in small if (x.sites or 0) < (tori[-1].sites or 0)]
            sizes = [*tori, *small][:3] if tori[1:] or not self.may_order[node] else tori
            for number, torus in enumerate(sizes):
                tables[:, number, :, node] = [
                    np.array(self._values(torus, x))[:, node] for x in self.names
                ]
            if sizes[1:]:
                power = (1 if self.may_order[node] else 2) / self.tori.axes
                growth[node] = ((sizes[0].sites or 1) / (sizes[1].sites or 1)) ** power
        return {
            name: finite_size.of_large_torus(
                [Values(*x) for x in table], growth, self.small[name].size_error
            )
            for name, table in zip(self.names, tables, strict=True)
        }

    def _range(self, name: str) -> tuple[float, float]:
        """Return the physical range of an observable."""
        bare = BARE.get(name, name)
        halves = np.array(self.task.lattice.halves)
        if bare == "entropy":
            units = self.task.lattice.laboratory
            return 0.0, np.log(halves + 1).mean() * (
                units.molar(bare) if units and name in BARE else 1
            )
        if name == "magnetization":
            return -halves.mean() / 2, halves.mean() / 2
        return (0.0 if bare in ("specific_heat", "susceptibility") else -math.inf), math.inf

    @cached_property
    def joint(self) -> dict[str, Values]:
        found: dict[str, Values] = {}
        common = max((x.common for tori in self.sampled.values() for x in tori), default=0.0)
        for name in self.names:
            small = self.small[name]
            anchors = [Anchors(self._values(x, name), x.common) for x in self.whole if x.common]
            anchors += [Anchors(self.large[name], common)] if self.sampled else []
            moved = finite_size.anchored(small, anchors, self.grid.places)
            direct = finite_size.weighted_mean([self._unknown, *(x.values for x in anchors)])
            values = Values(*np.where(np.isfinite(moved.mean + moved.size_error), moved, direct))
            if self.sampled:
                values = finite_size.no_better_than(values, self.large[name], small)
            if BARE.get(name, name) == "entropy" and self.sampled:
                values = finite_size.most_precise([self._integrated(name, found["energy"]), values])
            # A source with no correlated error, such as the matrix product state, stands alone.
            for of_source in (self._values(x, name) for x in self.whole if not x.common):
                is_outdone = ~np.isfinite(of_source.error) | (
                    values.total_error < of_source.error / TRUSTED
                )
                values = Values(*np.where(is_outdone, values, of_source))
            found[name] = finite_size.within_range(values, *self._range(name))
        return found

    def _integrated(self, name: str, energy: Values) -> Values:
        """Return the entropy as the large tori know it, which is by their energy."""
        units = self.task.lattice.laboratory
        grid = self.grid
        before = self.small["energy"]
        values = finite_size.integrated_entropy(
            self.small["entropy"], before, energy, grid.betas, grid.lines
        )
        return Values(*(units.molar("entropy") if units and name in BARE else 1) * np.array(values))

    @cached_property
    def is_useful(self) -> dict[str, Mask]:
        """Tell whether each value is known well enough to be printed."""
        if self.is_replayed:
            return {name: np.isfinite(x.mean) for name, x in self.joint.items()}
        return {name: finite_size.is_useful(x, self.grid.lines) for name, x in self.joint.items()}

    @property
    def withholds(self) -> bool:
        return not all(x[self.grid.is_needed].all() for x in self.is_useful.values())

    def _excess(self, name: str, share: float) -> Array:
        """Return each error over the one that is wanted. An unknown value has a huge excess."""
        values = self.joint[name]
        allowed = finite_size.allowed_error(values, self.grid.lines, share, share / 2)
        if self.budget.target_error and share == self.precision:
            allowed = np.full_like(
                allowed, self.budget.target_error if name == self.budget.target else math.inf
            )
        is_known = np.isfinite(values.mean + values.total_error)
        return np.where(is_known, (values.total_error - 1e-13) / allowed.clip(1e-300), math.inf)

    def _decades(self, excess: Array) -> Array:
        return np.where(excess > 1, np.log10(excess.clip(1, 10**MOST_DECADES)) + LEAST_DECADES, 0.0)

    @cached_property
    def looseness(self) -> Array:
        """Return the decades [nodes] by which the worst error is too large,
        or zero at a helping node.
        """
        worst = np.max([self._excess(x, self.precision) for x in self.names], 0)
        return np.asarray(self._decades(worst) * self.grid.is_needed)

    def is_within(self, share: float) -> Mask:
        """Tell for each node whether all its values have at most this relative error."""
        return np.asarray(np.max([self._excess(x, share) for x in self.names], 0) <= 1)

    @cached_property
    def unsettled(self) -> Array:
        """Return the looseness, apart from the nodes that a source without size errors has
        taken over.
        """
        is_settled = np.zeros(len(self.grid.nodes), dtype=bool)
        for finding in (x for x in self.whole if not x.common):
            errors = [
                self._values(finding, x).error - self.joint[x].total_error for x in self.names
            ]
            is_settled |= np.max(errors, 0) <= 0
        return np.asarray(self.looseness * ~is_settled)

    @cached_property
    def left_to_small_tori(self) -> Array:
        """Return the looseness of the values that still rest on the small tori."""
        if not self.groups:
            return self.unsettled
        rests = [
            (self._excess(x, self.precision) > 1)
            & ~(self.joint[x].total_error < OUTDONE * self.small[x].total_error)
            for x in self.names
        ]
        return np.asarray(self.unsettled * np.any(rests, 0) * ~self.may_order)

    @cached_property
    def _excess_for_samplers(self) -> dict[str, Array]:
        """Samplers give no entropy. They serve it by the energy at each higher temperature."""
        names = [x for x in self.names if BARE.get(x, x) != "entropy"]
        found = {x: np.where(self.unsettled > 0, self._excess(x, self.precision), 0) for x in names}
        if "entropy" in self.names and self.groups:
            entropy = self.joint["entropy"]
            is_loose = (self._excess("entropy", self.precision) > 1) & (self.unsettled > 0)
            allowed = self.precision * finite_size.running_largest(
                np.nan_to_num(entropy.mean), self.grid.lines
            )
            helps = finite_size.running_largest(
                is_loose.astype(float), [x[::-1] for x in self.grid.lines]
            )
            excess = (
                self.grid.betas
                * np.nan_to_num(self.joint["energy"].total_error)
                / allowed.clip(1e-300)
            )
            found["energy"] = np.maximum(found["energy"], helps * excess)
        return found

    @cached_property
    def left_to_samplers(self) -> Array:
        return self._decades(np.max(list(self._excess_for_samplers.values()), 0))

    def loosest_sampled(self, node: int) -> str:
        """Return the observable that more samples should serve at a node."""
        return max(self._excess_for_samplers, key=lambda x: self._excess_for_samplers[x][node])


def _rings_by_length(rings: list[Finding]) -> list[list[Finding]]:
    """Return the longest ring, those down to 1 / sqrt(2) of it, and those down to its half."""
    best, *others = sorted(rings, key=lambda x: -(x.sites or 0))
    lengths = np.array([(x.sites or 0) / (best.sites or 1) for x in others])
    middle = int(abs(lengths - 0.5**0.5).argmin()) + 1
    # Of two rings that are as near to the half, the shorter one counts.
    half = max(int(abs(lengths - 0.49).argmin()), middle) + 1
    return [x for x in ([best], others[:middle], others[middle:half]) if x]
