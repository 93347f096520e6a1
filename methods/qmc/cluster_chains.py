"""The loop sampler on a magnet with tensors and no sign, as `Chains`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...analysis.weighted import Controls, Weighted
from ...samplers.loop.clusters import ClusterSampler
from .loop_chains import LoopChains


class ClusterChains(LoopChains):
    """It has no controls."""

    kind = ClusterSampler
    sampler: ClusterSampler

    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor]:
        with self.timed():
            graph, problem = self.sampler.graph, self.problem
            # As if it had the operators of RSSE, whose H has another constant.
            more = problem.beta * (problem.lattice.energy_offset - self.sampler.offset)
            order = graph.order + more
            values = [order**0, order, order**2 + more]
            if self.columns.needs_pairing:
                values += self._spins(order)
            columns = torch.stack(values, 1)[:count]
            return Weighted(columns, Controls(columns[:, :0], 0 * order[:count])), graph.order[
                :count
            ]

    def _spins(self, order: Tensor) -> list[Tensor]:
        """As means over all flips of the clusters."""
        sampler, columns, own = self.sampler, self.columns, self.sampler.moments
        lean = (columns.beta_h / 2 * own[-1]).tanh()
        by_cluster = torch.stack([own * lean / 2, own**2 * (1 - lean**2)])
        moments, spreads = own.new_zeros(2, len(own), len(order)).index_add_(
            2, sampler.owner, by_cluster
        )
        squares, moments, found = (
            (spreads + 4 * moments**2) / columns.sites,
            moments / columns.sites,
            [],
        )
        for square, moment in zip(squares[1:], moments[1:], strict=True):
            found += [square, moment, order * moment][: columns.scalars - 3]
        if columns.orbits:
            polarized = lean[sampler.graph.label] * sampler.graph.direction
            found += [squares[0], *self._correlations(sampler.graph, polarized)]
        return found
