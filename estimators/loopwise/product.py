"""The columns of a string, from the product of its loops' means."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...analysis.weighted import Controls, Weighted
from ...magnets.problem import Problem
from ...samplers.batch import Batch
from ...samplers.tilt import Tilt, counts_of
from ...samplers.wiring import Wiring
from ..columns import Columns
from ..tracks import trace_batch
from ..wilson.traces import Matrices
from .cells import Cells
from .chords import MARKER, OFF, ON, Diagrams, draw_chords, join_diagrams
from .loop_means import LoopMeans
from .traced import Traced

# A CPU's cache holds a block of this size.
BLOCK_SEGMENTS = 1 << 15
BLOCK_POINTS = 1 << 18
# These rough costs were timed on one core.
SECONDS_A_SEGMENT = 1.4e-7
SECONDS_A_POINT = 2.2e-8
SECONDS_A_CHORD = 8e-8


class Product(NamedTuple):
    """The product over the loops of each of S strings, with no tilt."""

    samples: Weighted
    counts: Tensor  # [4, S], which a tilt weighs
    soft_size: Tensor  # [S], the log of the weight with no mean much below 0.01, for tuning
    seconds: float  # a sample, by a rough figure that does not depend on the machine


def footprint(cells: Cells) -> int:
    """Return the bytes that a sample holds on a CPU, roughly: for its points, and for its loops."""
    return int(16 * len(cells) + 260 * cells.rate)


def memory(cells: Cells, problem: Problem) -> int:
    """Return the bytes that a sample holds on a GPU, which takes a batch whole."""
    return 300 * (len(cells) + 10 * sum(problem.lattice.halves))


def _diagrams(
    wiring: Wiring,
    batch: Batch,
    cells: Cells,
    generator: torch.Generator,
    matrices: Matrices | None,
) -> tuple[Diagrams, Traced | None]:
    size = len(batch.order)
    if batch.order.is_cpu:
        segments = wiring.sites + 2 * (float(batch.order.mean()) + len(wiring.turns))
        size = max(1, int(min(0.9 * BLOCK_SEGMENTS / segments, BLOCK_POINTS / len(cells))))
    parts = []
    traced = []
    for start in range(0, len(batch.order), size):
        tracks = trace_batch(wiring, batch.part(start, start + size), generator)
        parts.append(draw_chords(wiring, tracks, cells, cells.draw(tracks.count, generator)))
        traced += [Traced.of(matrices, tracks)] if matrices else []
    return join_diagrams(parts), Traced.joined(traced) if traced else None


def _sizes(means: LoopMeans, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sign of each string's product, its log, and its `Product.soft_size`."""
    mean = means.mean
    by_loop = [mean.abs().log(), (mean < 0).double(), (mean**2 + 1e-4).log() / 2]
    log_size, negative, soft_size = means.total(torch.stack(by_loop))
    return batch.sign * (1 - 2 * (negative % 2)), log_size, soft_size


def _values(means: LoopMeans, unchanged: Tensor, columns: Columns) -> Tensor:
    """Return the named columns [Q, S], over the product. `unchanged` operators are no chords."""
    sums = means.sums
    within = means.covariances
    order = unchanged + sums.operators
    magnetic = [
        sums.spread + 4 * (sums.moment**2 + within[3]),
        sums.moment,
        order * sums.moment + within[2],
    ]
    values = [torch.ones_like(order), order, order**2 + within[0]]
    return torch.stack([*values, *(x / columns.sites for x in magnetic)])[: columns.scalars]


def multiply(
    wiring: Wiring,
    batch: Batch,
    cells: Cells,
    effort: float,
    tilt: Tilt,
    columns: Columns,
    generator: torch.Generator,
    matrices: Matrices | None = None,
) -> Product:
    """Multiply the loops' means.

    The `tilt` only steers the walks' time, and tensors need `matrices`.
    """
    diagrams, traced = _diagrams(wiring, batch, cells, generator, matrices)
    means = LoopMeans(diagrams, cells.weight, columns, traced and traced.traces.value - 1)
    counts = counts_of(batch, means.total(torch.ones_like(means.mean)), wiring.triangles)
    means.walk(effort, tilt.log_weight(counts), generator)
    kinds = means.total(diagrams.census.sum(2).T.double())
    values = _values(means, batch.order - kinds[ON], columns)
    sign, log_size, soft_size = _sizes(means, batch)
    controls = Controls(_controls(means, cells, kinds, values) * sign[:, None], 0 * sign)
    if traced and matrices:  # the controls stay those of the loops with no traces
        means = means.with_traces()
        untraced = log_size
        sign, log_size, soft_size = _sizes(means, batch)
        values = _values(means, batch.order - kinds[ON], columns)
        values = torch.cat([values[:3], traced.spins(means, matrices)])
        controls = replace(controls, log_scale=untraced - log_size)
    elif columns.orbits:
        values = torch.cat([values, columns.correlations(means.pair_sums)])
    samples = Weighted(values.T * sign[:, None], controls, log_size)
    seconds = (means.seconds + SECONDS_A_CHORD * len(diagrams.chords)) / len(sign)
    each = SECONDS_A_SEGMENT * (4 if matrices else 1)
    seconds += SECONDS_A_POINT * len(cells) + each * (wiring.sites + 1.4 * cells.rate)
    return Product(samples, counts, soft_size, seconds)


def _controls(means: LoopMeans, cells: Cells, kinds: Tensor, values: Tensor) -> Tensor:
    """Return the controls [S, G], over the product."""
    diagrams = means.diagrams
    sums = means.sums
    within = means.covariances
    (order, squared) = values[1:3]
    # Each control says that operators of a kind are as many as their rate of insertion. The
    # signed ratio of weights is 2 for a split, 1/2 for a merge and -1 for a twist, with no field.
    outer, outer_alone, apart = diagrams.between
    marked_splits = cells.marker_weight * (kinds[MARKER] - sums.twisted_markers)
    insertions = cells.rate / 2 + 1.5 * (marked_splits - cells.marker_weight * sums.twisted_markers)
    switched_off = cells.weight * (kinds[OFF] + kinds[ON] - sums.operators)
    controls = [
        insertions - order,
        2 * marked_splits - outer,
        2 * (switched_off - sums.twist_rate) - outer_alone,
        cells.weight * apart / 2 - (sums.operators - sums.twists_on),
        order * insertions - 3 * cells.marker_weight * within[1] - (squared - order),
    ]
    kept = torch.stack(controls, 1)[:, : 0 if means.columns.beta_h else None]
    return kept * (kept.abs() > 1e-9)  # c* would blow up the rounding of one that is always 0
