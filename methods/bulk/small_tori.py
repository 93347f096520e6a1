"""Small tori, solved at every temperature and field: first larger ones, then with more vectors."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import LatticeError, LimitError
from ...magnets.tori import Tori
from ...magnets.unit_cell import Periods, wrap
from ..context import Context, Task
from ..interface import Method
from ..registry import METHODS
from ..series.method import Series
from ..spectra.lanczos.costs import BLOCK
from ..spectra.lanczos.job import LanczosOptions
from ..spectra.lanczos.method import Lanczos
from ..spectra.method import Diagonalization
from .findings import Finding
from .joining import Joining
from .options import Step
from .source import OBLIQUE, Offer, Source

MOST_BITS = 32  # log2 of the states of the largest torus
FIRST_WORK = 0.7  # of the first round, which takes all the smallest tori
DIAGONALIZED = 0.5  # the work up to which a torus is diagonalized, where Lanczos would have noise
NOISY_WORK = 0.4  # A torus gets the vectors that this much work buys, and at least one block.
MOST_VECTORS = 256  # of one round
WORK_A_NODE = 1e-3  # of turning levels into a result
# A larger torus may cost so many times all rounds before it. Until then, vectors are added.
GROWTH = 1.0
QUIET = 0.5  # the noise over the size error, below which more vectors are of no use


class Size(NamedTuple):
    periods: Periods
    method: str
    work: float  # of diagonalizing it, or of one block of vectors


class SmallTori(Source):
    name = "small tori"

    @cached_property
    def tori(self) -> Tori:
        return Tori(self.crystal)

    def applies(self) -> bool:
        if not self.crystal.cell or self.task.has_pairs:
            return False
        self.sizes: list[Size] = []
        self.cells = 0  # of the last torus that was looked at
        if self.options.using == "auto":
            return True
        kind = METHODS.get(self.options.using)
        if kind is None or kind is Series:  # The series has a source of its own.
            return False
        if not kind(self.context).serves_all(self.task.lattice):
            return False
        if self._size(1) is None:
            raise LimitError(
                f"--method {kind.name} cannot solve two tori of {self.crystal.name}, whose cell is "
                "too large. Use --method auto."
            )
        return True

    def _work(self, kind: type[Method], task: Task) -> float:
        """Return that of one run, or infinity if the method cannot take the torus."""
        if task.lattice.is_powder:
            task = task.along(OBLIQUE if task.probed else (0.0, 0.0, 1.0))
        method = kind(self.context.with_options(LanczosOptions(BLOCK)))
        if not method.applies(task):
            return math.inf
        return self.repeats(self.task) * (method.seconds(task) + WORK_A_NODE * len(task.nodes))

    def _size(self, number: int) -> Size | None:
        """Return the torus of this number, counted from the smallest, if it can be solved."""
        bits = sum(math.log2(k + 1) for k in self.crystal.halves)
        while len(self.sizes) <= number and (self.cells + 1) * bits <= MOST_BITS:
            self.cells += 1
            periods = self.tori.compact(self.cells)
            if any(
                not any(wrap(x.offset, periods)) and x.first == x.second for x in self.tori.links
            ):
                continue  # A bond would lead from a site to itself.
            if self.tori.frustrates(periods) and self.tori.axes == 1:
                continue  # Such a ring has a twist that the chain lacks.
            try:
                task = self.on_torus(periods)
            except LatticeError:  # On so small a torus, bonds of both signs cancel.
                continue
            kind = METHODS.get(self.options.using, Diagonalization)
            work = self._work(kind, task)
            is_slow = self.options.using == "auto" and work > DIAGONALIZED
            if is_slow and (by_lanczos := self._work(Lanczos, task)) < work:
                kind = Lanczos
                work = by_lanczos
            if work == math.inf:
                self.cells = MOST_BITS
            else:
                self.sizes.append(Size(periods, kind.name, work))
        return self.sizes[number] if number < len(self.sizes) else None

    def _first_vectors(self, size: Size) -> int:
        if size.method != Lanczos.name:
            return BLOCK
        asked = self.context.options_of(LanczosOptions).vectors
        return asked or min(BLOCK * max(int(NOISY_WORK / size.work), 1), MOST_VECTORS)

    def _offer(self, runs: list[tuple[Size, int]], known: Joining) -> Offer:
        work = sum(size.work * vectors / BLOCK for size, vectors in runs)
        step = {"tori": [(size.periods, size.method, vectors) for size, vectors in runs]}
        return Offer(step, work, known.left_to_small_tori)

    def offer(self, known: Joining) -> Offer | None:
        vectors: dict[Periods, int] = {}
        for periods, _, count in (x for done in self.done for x in done.step["tori"]):
            vectors[periods] = vectors.get(periods, 0) + count
        runs: list[tuple[Size, int]] = []
        while size := self._size(len(vectors) + len(runs)):
            longer = [*runs, (size, self._first_vectors(size))]
            if runs and (self.done or self._offer(longer, known).work > FIRST_WORK):
                break
            runs = longer
        larger = self._offer(runs, known) if runs else None
        if larger and (not self.done or larger.work <= GROWTH * self.spent):
            return larger
        used = {x.periods for group in known.groups for x in group}
        noisy = [x for x in self.sizes if x.periods in used and x.method == Lanczos.name]
        is_fixed = self.context.options_of(LanczosOptions).vectors
        if is_fixed or not noisy or not self._is_noisy(known):
            return larger
        size = min(noisy, key=lambda x: x.work * vectors[x.periods])
        return self._offer([(size, vectors[size.periods])], known)

    def _is_noisy(self, known: Joining) -> bool:
        """Tell whether the noise matters at a typical point that is still loose."""
        ratios = np.array([x.error / x.size_error.clip(1e-300) for x in known.small.values()])
        worst = np.nan_to_num(ratios).max(0)[known.left_to_small_tori > 0]
        return bool(len(worst) and np.median(worst) > QUIET)

    def run(self, step: Step, context: Context) -> list[Finding]:
        found = []
        for periods, name, vectors in step["tori"]:
            inner = context.within(str(periods))
            inner = inner.with_options(replace(context.options_of(LanczosOptions), vectors=vectors))
            task = self.on_torus(periods)
            results = self.solve(METHODS[name], inner, task)
            if context.stop.cut_short:
                break
            details = {"periods": periods, "sites": task.lattice.sites, "effort": vectors}
            found.append(Finding.of("small torus", self.grid, results, **details))
        return found
