"""The loop sampler on a magnet with tensors and no sign, as `Chains`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...analysis.weighted import Controls, Weighted
from ...samplers.loop.clusters import ClusterSampler
from .loop_chains import LoopChains


class ClusterChains(LoopChains):
    """The clusters have improved estimators as the loops do, but no control variates."""

    kind = ClusterSampler
    sampler: ClusterSampler

    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor]:
        with self.timed():
            loops = self.sampler.loops
            problem = self.problem
            # The formulas count the operators of RSSE, whose H has another constant. That adds an
            # independent Poisson number of them.
            extra = problem.beta * (problem.lattice.energy_offset - self.sampler.offset)
            order = loops.order + extra
            values = [order**0, order, order**2 + extra]
            if self.columns.needs_pairing:
                values += self._spins(order)
            columns = torch.stack(values, 1)[:count]
            return Weighted(columns, Controls(columns[:, :0], 0 * order[:count])), loops.order[
                :count
            ]

    def _spins(self, order: Tensor) -> list[Tensor]:
        """Return the columns of M, M^2 and the correlations, as means over all flips."""
        sampler = self.sampler
        columns = self.columns
        of_cluster = self.sampler.moments
        polarization = (columns.beta_h / 2 * of_cluster[-1]).tanh()
        by_cluster = torch.stack(
            [of_cluster * polarization / 2, of_cluster**2 * (1 - polarization**2)]
        )
        moments, spreads = of_cluster.new_zeros(2, len(of_cluster), len(order)).index_add_(
            2, sampler.owner, by_cluster
        )
        squares = (spreads + 4 * moments**2) / columns.sites
        moments = moments / columns.sites
        found = []
        for square, moment in zip(squares[1:], moments[1:], strict=True):
            found += [square, moment, order * moment][: columns.scalars - 3]
        if columns.orbits:
            polarized = polarization[sampler.loops.label] * sampler.loops.direction
            found += [squares[0], *self._correlations(sampler.loops, polarized)]
        return found
