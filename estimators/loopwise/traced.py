"""The spins' columns of the loop-wise estimator, where loops have traces and there is no field.

A walk gives the mean of a loop with no trace. What the trace changes is added for the sampled
state alone, so it is small where the anisotropy is weak.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..tracks import Tracks
from ..wilson.columns import moments, pair_sums
from ..wilson.traces import Insertions, LoopTraces, Matrices
from .loop_means import LoopMeans


class Traced(NamedTuple):
    traces: LoopTraces
    tracks: list[Tracks]  # of each block of strings, if their correlations are wanted

    @classmethod
    def of(cls, matrices: Matrices, tracks: Tracks) -> "Traced":
        return cls(matrices.traces(tracks), [tracks] if matrices.columns.orbits else [])

    @classmethod
    def joined(cls, parts: list["Traced"]) -> "Traced":
        traces = (torch.cat(x, -1) for x in zip(*(part.traces for part in parts), strict=True))
        return cls(LoopTraces(*traces), [x for part in parts for x in part.tracks])

    def spins(self, means: LoopMeans, matrices: Matrices) -> Tensor:
        """Return the columns [Q - 3, S] after those of the order,
        over the product of the `means`.
        """
        columns = matrices.columns
        count = len(means.diagrams.site_loop)
        squares = moments(self.traces, means.mean, means.diagrams.owner, count)[1].real
        sampled = means.total(self.traces.value * means.first_spread / means.mean)
        sizes = matrices.probes[: len(squares)].square().sum(1).mean(1, keepdim=True)
        found = (4 * squares + sizes * (means.sums.spread - sampled)) / columns.sites
        if not columns.orbits:
            return found
        ends = [len(x.owner) for x in self.tracks]
        blocks = zip(
            self.tracks, self.traces.value.split(ends), means.mean.split(ends), strict=True
        )
        sums, totals = zip(*(_pair_change(matrices, *x) for x in blocks), strict=True)
        at_once = (torch.cat(totals) + means.sums.spread) / columns.sites
        return torch.cat(
            [found, at_once[None], columns.correlations(means.pair_sums + torch.cat(sums, 1))]
        )


def _pair_change(
    matrices: Matrices, tracks: Tracks, value: Tensor, mean: Tensor
) -> tuple[Tensor, Tensor]:
    """Return what the true correlations add to those of the directions along a loop."""
    marks = matrices.insertions(tracks)
    way = tracks.direction[tracks.first.long()].view_as(marks.loop)
    same = (marks.loop[:, :, None] == marks.loop[:, None]) & ~torch.eye(
        tracks.sites, dtype=torch.bool, device=way.device
    )
    assumed = same * (way * value[marks.loop])[:, :, None] * way[:, None]
    sums, total = pair_sums(
        Insertions(marks.loop, marks.same - assumed, marks.alone), mean, matrices.columns
    )
    return sums.real, total.real
