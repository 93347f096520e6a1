"""A piece that is finite, and so has no size error."""

from dataclasses import replace

from ..auto import Auto
from ..context import Context, Task
from ..interface import Method
from ..registry import METHODS
from ..spectra.lanczos.costs import BLOCK
from ..spectra.lanczos.job import LanczosOptions
from ..surroundings import dressed
from .findings import Finding
from .joining import Joining
from .options import Step
from .source import Offer, Source

FIRST_SAMPLES = 10_000
NOISY = ("lanczos", "qmc", "continuation")


class Molecule(Source):
    """One round solves it. If that leaves noise, each further one has twice the effort."""

    name = "molecule"

    @property
    def finite(self) -> Task:
        return replace(self.task, crystal=None)

    @property
    def kind(self) -> type[Method]:
        return METHODS.get(self.options.using, Auto)

    def applies(self) -> bool:
        if not self.crystal.cell:
            dressed(self.kind, self.context).check(self.finite)
        return not self.crystal.cell

    def offer(self, known: Joining) -> Offer | None:
        if self.done and (self.done[-1].findings[0].method not in NOISY or self.budget.samples):
            return None
        work = 2 * self.done[-1].work if self.done else self.repeats(self.task)
        return Offer({"effort": 2 ** len(self.done)}, work, known.looseness)

    def essential(self) -> list[Step]:
        return super().essential()[-1:]

    def run(self, step: Step, context: Context) -> list[Finding]:
        options = context.options_of(LanczosOptions)
        vectors = options.vectors or BLOCK * step["effort"]
        context = context.with_options(replace(options, vectors=vectors))
        samples = self.budget.samples or FIRST_SAMPLES * step["effort"]
        results = self.solve(self.kind, context, self.finite, samples)
        sites = self.task.lattice.sites
        detail = f"on a molecule of {sites} sites"
        return [Finding.of("crystal", self.grid, results, sites=sites, detail=detail)]
