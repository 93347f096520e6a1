"""The weight and the observables of strings whose loops have traces."""

import torch
from torch import Tensor

from ...analysis.weighted import Controls, Weighted, join
from ...samplers.batch import Batch
from ...samplers.wiring import Wiring
from ..columns import Columns
from ..interface import Setup
from ..tracks import Tracks, trace_batch, tracks_at
from .traces import Insertions, LoopTraces, Matrices

FAINTEST = 1e-7  # stands for a loop's mean of 0, which must be divided by. It is float32's rounding
# A CPU's cache holds a block of this size.
BLOCK_SEGMENTS = 1 << 13
BLOCK_PAIRS = 1 << 20
SECONDS_A_SEGMENT = 2.5e-7  # for each field that its matrix is needed in, roughly


def nonzero(values: Tensor) -> Tensor:
    return values.masked_fill(values.abs() < FAINTEST, FAINTEST)


def by_string(values: Tensor, owner: Tensor, count: int) -> Tensor:
    """Sum `values` [..., Z] over the loops of each string, which gives [..., S]."""
    return values.new_zeros(*values.shape[:-1], count).index_add_(-1, owner, values)


def moments(traces: LoopTraces, mean: Tensor, owner: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return M and (M; M) of each string as [P, S], relative to the product of its loops' `mean`.

    With W = prod_l w_l, these are W'/W = sum w'/w and W''/W = (W'/W)^2 + sum (w''/w - (w'/w)^2).
    """
    first = traces.first / mean
    second = traces.second / mean
    moment, within = by_string(torch.stack([first, second - first**2]), owner, count)
    return moment, moment**2 + within


def pair_sums(insertions: Insertions, mean: Tensor, columns: Columns) -> tuple[Tensor, Tensor]:
    """Return 4 S_i S_j likewise: by orbit [P, S], and summed over all pairs of spins 1/2 [S]."""
    of_loop = mean[insertions.loop]
    alone = insertions.alone / of_loop
    apart = insertions.loop[:, :, None] != insertions.loop[:, None]
    values = insertions.same / of_loop[:, None] + alone[:, :, None] * alone[:, None] * apart
    listed = values[:, columns.pairs[0], columns.pairs[1]].T
    sums = listed.new_zeros(columns.orbits, len(of_loop)).index_add_(0, columns.orbit, listed)
    return sums, values.sum((1, 2))


def block_size(batch: Batch, wiring: Wiring, columns: Columns) -> int:
    """Return how many strings are worked on together."""
    size = (
        BLOCK_PAIRS * (1 if batch.order.is_cpu else 64) / wiring.sites**2 if columns.orbits else 1e9
    )
    if batch.order.is_cpu:
        size = min(size, BLOCK_SEGMENTS / (wiring.sites + 2 * float(batch.order.mean())))
    return max(1, int(size))


class WilsonColumns:
    """Each string weighs the product of its traces, over what the chains gave its loops."""

    def __init__(self, setup: Setup, generator: torch.Generator) -> None:
        problem = setup.problem
        self.columns = setup.columns
        self.generator = generator
        assert problem.lattice.anisotropy is not None
        self.floor = problem.lattice.anisotropy.floor
        self.wiring = Wiring(problem.lattice, setup.device)
        self.matrices = Matrices(problem, setup.columns, setup.device)
        segments = self.wiring.sites + problem.beta * problem.lattice.total_coupling
        fields = 1 + 2 * len(self.matrices.probes) * self.columns.needs_pairing
        fields = (fields + 4 * bool(self.columns.orbits)) * (3 if problem.field else 1)
        self.seconds = SECONDS_A_SEGMENT * segments * fields
        self.memory = int(600 * segments * fields)

    def __call__(self, batch: Batch) -> Weighted:
        size = block_size(batch, self.wiring, self.columns)
        starts = range(0, len(batch.order), size)
        return join([self._weigh(batch.part(x, x + size)) for x in starts])

    def phase(self, batch: Batch) -> Tensor:
        """Return each string's weight over the sampled one, as [S]. Its size is at most 1."""
        tracks = trace_batch(self.wiring, batch, self.generator)
        values = self.matrices.values(tracks)
        logs = by_string(
            (nonzero(values / values.abs().clamp(min=self.floor)) + 0j).log(),
            tracks.owner,
            tracks.count,
        )
        return batch.sign * logs.exp().real

    def shortfall(self, batch: Batch) -> Tensor:
        """Sum 1 - (trace / sampled weight)^2 over each string's loops, in no field."""
        tracks = trace_batch(self.wiring, batch, self.generator)
        ratio = (self.matrices.values(tracks).abs() / self.floor).clamp(max=1)
        return by_string(1 - ratio**2, tracks.owner, tracks.count)

    def _sampled(self, batch: Batch, traces: LoopTraces) -> Tensor:
        """Return the weight that the chains gave each loop, at the times that they used."""
        value = traces.value
        if batch.times is not None:
            value = self.matrices.values(tracks_at(self.wiring, batch, batch.times))
        return value.abs().clamp(min=self.floor)

    def _weigh(self, batch: Batch) -> Weighted:
        tracks = trace_batch(self.wiring, batch, self.generator)
        traces = self.matrices.traces(tracks)
        order = batch.order
        mean = nonzero(traces.value)
        logs = (mean / self._sampled(batch, traces) + 0j).log()
        total = by_string(logs, tracks.owner, tracks.count)
        values = torch.stack([order**0, order, order**2, *self._spins(tracks, traces, mean, order)])
        columns = (values * batch.sign * (1j * total.imag).exp()).real.T
        return Weighted(columns, Controls(columns[:, :0], 0 * order), total.real)

    def _spins(
        self, tracks: Tracks, traces: LoopTraces, mean: Tensor, order: Tensor
    ) -> list[Tensor]:
        columns = self.columns
        found = []
        for moment, square in zip(*moments(traces, mean, tracks.owner, tracks.count), strict=True):
            found += [x / columns.sites for x in (4 * square, moment, order * moment)][
                : columns.scalars - 3
            ]
        if columns.orbits:
            sums, total = pair_sums(self.matrices.insertions(tracks), mean, columns)
            found += [(total + tracks.sites) / columns.sites, *columns.correlations(sums)]
        return found
