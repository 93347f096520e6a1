"""Large tori, sampled at one temperature and field in each round.

The first round at a node samples a torus and one of half its side. Each later one doubles either
the samples or the side, whichever error is larger. With a sign problem there is only one size.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...magnets.problem import Problem
from ...magnets.tori import Tori, scaled
from ...magnets.unit_cell import Periods
from ..context import Context, Task
from ..continuation import Continuation, frustration_of
from ..interface import Method
from ..qmc.loop_chains import LoopChains
from ..qmc.method import MonteCarlo
from ..qmc.samplers import sampler_for
from ..registry import METHODS
from .findings import Finding
from .grid import own_temperature
from .joining import Joining
from .options import Step
from .source import OBLIQUE, Offer, Source

WEAK = 0.15  # the frustration up to which the continuation is more precise than small tori
HARD_SITES = 64  # of a torus that the loop algorithm cannot take
# For the loop algorithm, by dimension: the least side in sites, its growth with beta times the
# crystal's own temperature, and the most sites.
SIDES = {1: (48, 24, 4096), 2: (16, 5, 16_384), 3: (8, 6, 8000)}
FEWEST_SAMPLES = 1000
FEWEST_CONTINUED = 6 * FEWEST_SAMPLES  # The continuation shares them among its six runs.
FIRST_WORK = 0.3  # A cheap torus gets the samples that this much work buys.
WORK_TO_START = 0.2  # of one run, beside the sweeps of its warm-up
WARM_UP_SAMPLES = 2000
HARD_WORK = 5.0  # the work of a sample with loop-wise weights and tempering, over that of its sweep
HARD_ERROR = 0.01  # the relative error below which a sampler with a sign cannot improve a value


class TorusRun(NamedTuple):
    """The large torus is the `base` times 2 to the power `level`."""

    node: int
    base: Periods
    level: int
    samples: int


class LargeTori(Source):
    name = "large tori"
    is_prompt = False

    def applies(self) -> bool:
        if not self.crystal.cell or self.task.has_pairs:
            return False
        self.named = METHODS.get(self.options.using)
        if self.named is None:
            return self.options.using == "auto" and not self.task.lattice.has_multipoles
        if self.named(self.context).serves_all(self.task.lattice):
            return False
        self.named(self.sampling(self.context)).check(
            self._at(self.probe, int(self.grid.is_needed.argmax()))
        )
        return True

    @cached_property
    def tori(self) -> Tori:
        return Tori(self.crystal)

    @cached_property
    def probe(self) -> Task:
        """Return a torus that shows which sampler applies, and what a site costs."""
        task = self.on_torus(self.tori.around(HARD_SITES))
        return task.along(OBLIQUE) if task.lattice.is_powder else task

    def _at(self, task: Task, node: int) -> Task:
        wanted = tuple(x for x in task.wanted if x != "entropy")
        return replace(task, nodes=(self.grid.nodes[node],), wanted=wanted)

    def sampling(self, context: Context) -> Context:
        """Return the context with the estimator that a trial would choose."""
        if context.options.estimator != "auto":
            return context
        lattice = self.probe.lattice
        name = "plain" if lattice.has_tensors and not lattice.rotated.is_weak else "loopwise"
        return replace(context, options=replace(context.options, estimator=name))

    @cached_property
    def samplers(self) -> dict[int, tuple[type[Method], bool, float]]:
        """Return each sampled node's method, whether that is easy, and the work of a site."""
        context = self.sampling(self.context)
        lattice = self.probe.lattice
        found = {}
        for node, (beta, field) in enumerate(self.grid.nodes):
            if beta * (self.options.chains_above or 0) > 1:
                continue
            task = self._at(self.probe, node)
            problem = Problem(lattice, beta, field)
            is_weak = lattice.frustrated and not self.named and Continuation(context).suits(task)
            is_weak = is_weak and frustration_of(lattice).strength <= WEAK
            kind = self.named or (Continuation if is_weak else MonteCarlo)
            if not kind(context).applies(task):
                continue
            sampler = sampler_for(problem, context.options, context.plan)
            is_easy = kind is Continuation or issubclass(sampler, LoopChains)
            if is_easy:
                work = LoopChains.sweep_seconds(problem) * (3 if kind is Continuation else 1)
            elif self.tori.axes > 1 or self.named:  # A chain's rings do better than RSSE.
                work = HARD_WORK * sampler.sweep_seconds(problem)
            else:
                continue
            found[node] = kind, is_easy, work / lattice.sites
        return found

    def _sites(self, run: TorusRun) -> int:
        cells = math.prod(row[k] for k, row in enumerate(run.base))
        return int(cells * len(self.crystal.basis) * 2 ** (run.level * self.tori.axes))

    def _work(self, runs: list[TorusRun]) -> float:
        kind, is_easy, a_site = self.samplers[runs[0].node]
        starts = len(runs) * (6 if kind is Continuation else 1 if is_easy else 20)
        warm_up = WARM_UP_SAMPLES
        if is_easy:
            problem = Problem(self.probe.lattice, *self.grid.nodes[runs[0].node])
            warm_up += LoopChains.frozen_warm_up(problem)
        sweeps = sum(self._sites(x) * (x.samples + warm_up) for x in runs)
        return self.repeats(self._at(self.task, runs[0].node)) * (
            starts * WORK_TO_START + a_site * sweeps
        )

    @cached_property
    def bases(self) -> dict[int, Periods]:
        """Return the tori that have been looked up, by their rough number of sites."""
        return {}

    def _first_runs(self, node: int, has_small: bool) -> list[TorusRun]:
        kind, is_easy, a_site = self.samplers[node]
        axes = self.tori.axes
        least, growth, most = SIDES[axes]
        halvings = int(is_easy) + (not has_small)
        side = max(least, growth * own_temperature(self.crystal) * self.grid.betas[node])
        side = least * math.sqrt(2) ** round(2 * math.log2(side / least))  # Nodes share their tori.
        sites = min(side**axes, most) if is_easy else HARD_SITES
        smallest = max(round(sites / 2 ** (axes * halvings)), 2 * len(self.crystal.basis), 2**axes)
        if smallest not in self.bases:
            self.bases[smallest] = self.tori.around(smallest)
        fewest = FEWEST_CONTINUED if kind is Continuation else FEWEST_SAMPLES
        samples = self.budget.samples or max(int(FIRST_WORK / (a_site * sites)), fewest)
        return [TorusRun(node, self.bases[smallest], x, samples) for x in range(halvings + 1)]

    def _next_runs(self, node: int, before: list[TorusRun], known: Joining) -> list[TorusRun]:
        """Return nothing if the node is lost, or if more of it cannot help."""
        _, is_easy, _ = self.samplers[node]
        last = max(before, key=lambda x: x.level)
        samples = sum(x.samples for x in before if x.level == last.level)
        name = known.loosest_sampled(node)
        large = known.large[name]
        if self.budget.samples or not np.isfinite(known.large["energy"].error[node]):
            return []
        if large.size_error[node] > large.error[node]:
            larger = last._replace(level=last.level + 1, samples=max(samples // 2, FEWEST_SAMPLES))
            return (
                [larger] if is_easy and self._sites(larger) <= 4 * SIDES[self.tori.axes][2] else []
            )
        if not is_easy and large.error[node] > 4 * known.joint[name].total_error[node]:
            return []
        levels = range(max(last.level - 1, 0), last.level + 1)
        return [last._replace(level=x, samples=samples) for x in levels]

    @property
    def is_owed(self) -> bool:
        return bool(self.budget.samples)

    def offer(self, known: Joining) -> Offer | None:
        before: dict[int, list[TorusRun]] = {}
        spent: dict[int, float] = {}
        for done in self.done:
            runs = [TorusRun(*x) for x in done.step["runs"]]
            before.setdefault(runs[0].node, []).extend(runs)
            spent[runs[0].node] = spent.get(runs[0].node, 0.0) + done.work
        looseness = known.left_to_samplers.copy()
        if self.budget.samples:
            looseness = np.maximum(looseness, self.grid.is_needed)
        options = {}
        for line in self.grid.lines:
            is_past_reach = False
            for node in (x for x in line.tolist() if x in self.samplers and looseness[x]):
                is_easy = self.samplers[node][1]
                if node in before:
                    options[node] = self._next_runs(node, before[node], known)
                    is_past_reach |= not (is_easy or options[node] or self.budget.samples)
                elif (
                    is_easy
                    or self.named
                    or not (is_past_reach or known.is_within(HARD_ERROR)[node])
                ):
                    options[node] = self._first_runs(node, bool(known.groups))
                    is_past_reach |= not is_easy  # With a sign, the hottest goes first.
        works = {node: self._work(runs) for node, runs in options.items() if runs}
        if not works:
            return None
        node = max(works, key=lambda x: looseness[x] / (spent.get(x, 0.0) + works[x]))
        step = {"runs": list(map(tuple, options[node])), "method": self.samplers[node][0].name}
        return Offer(step, works[node], looseness * np.isin(np.arange(len(looseness)), list(works)))

    def run(self, step: Step, context: Context) -> list[Finding]:
        kind = METHODS[step["method"]]
        found = []
        for number, run in enumerate(TorusRun(*x) for x in step["runs"]):
            periods = scaled(run.base, 2**run.level)
            task = self._at(self.on_torus(periods), run.node)
            inner = self.sampling(context.within(str(periods)))
            inner = replace(inner, repeat=context.repeat + (number << 32))
            if not (task.lattice.is_powder or kind(inner).applies(task)):
                continue
            results = self.solve(kind, inner, task, run.samples)
            if context.stop.cut_short:
                break
            details = {"periods": periods, "sites": task.lattice.sites, "effort": run.samples}
            common = 0.5 * (
                kind is Continuation
            )  # Its extrapolation errs alike at each temperature.
            found.append(Finding.of("large torus", self.grid, results, common=common, **details))
        return found
