"""The loop update for anisotropic exchange.

Graphs that freeze join loops into clusters, as in the Swendsen-Wang update of the Ising model.
Graphs that flip both spins change S^z, so a cluster's moment must be integrated over time.
"""

import torch
from torch import Tensor

from ...magnets.frustration import two_colouring
from ...magnets.lattice import Lattice
from ..quaternions import line_probes
from .cycles import label_clusters
from .graphs import CROSSES, FREEZES, ising_part
from .sampler import LoopSampler, Operators


class ClusterSampler(LoopSampler):
    """The spins are quantized along the field. A cluster is labelled by one of its segments.

    Every second chain starts in an ordered state, and the others in random ones. A metastable
    state then shows as a difference between the two halves.
    """

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        zeeman: float,
        chains: int,
        seed: int,
        device: torch.device,
    ) -> None:
        super().__init__(lattice, beta, zeeman, chains, seed, device)
        rates = [
            self.graphs[k + x.twin].rate / (self.graphs[k + x.twin].rate + x.rate)
            for k, x in enumerate(self.graphs)
        ]
        tables = [x.kind for x in self.graphs], [x.twin for x in self.graphs], rates
        self.kinds, self.twins, self.chances = (
            torch.tensor(x).repeat(chains).to(device) for x in tables
        )
        aligned = lattice.aligned(along_z=True)
        self.factors = line_probes(aligned)[:, 2].repeat(1, chains).to(device)
        if ising := ising_part(aligned):
            is_up = torch.tensor((two_colouring(ising) > 0).repeat(lattice.halves))
            self.bottom.view(chains, -1)[1::2] = is_up.to(self.bottom)
        self.owner: Tensor  # [segments], the chain of each
        # [1 + P, segments], where a segment labels a cluster: twice the cluster's S^z at time 0,
        # and then twice its moment of each probe, averaged over time.
        self.moments: Tensor

    def sweep(self) -> None:
        """An off-diagonal operator first chooses anew between the two graphs that it may have."""
        uniform = self.chances.new_empty(len(self.bond)).uniform_(generator=self.generator)
        changes = uniform < self.chances.index_select(0, self.bond)
        self.bond = self.bond + (self.twins.index_select(0, self.bond) * changes).int()
        super().sweep()

    def _label(self, operators: Operators) -> tuple[Tensor, Tensor]:
        first, second, starts = (
            x.long() for x in (operators.first, operators.second, operators.starts)
        )
        kind = self.kinds.index_select(0, operators.bond)
        crosses = (kind == CROSSES).long()
        frozen = first[kind == FREEZES]
        one = torch.cat([first - 1, second - crosses, starts[1:] - 1, frozen])
        other = torch.cat([second - (1 - crosses), first, self._closing(starts[:-1]), frozen - 1])
        line = torch.repeat_interleave(starts.diff())
        label = label_clusters(len(line), one, other)

        assert self.parallel is not None
        alike = self.parallel.index_select(0, operators.bond) ^ (crosses * operators.exchanges)
        places = torch.cat([starts[:-1], first, second])
        up = torch.cat([self.bottom, operators.spin, operators.spin ^ alike ^ 1])
        time = torch.cat([0 * self.bottom, operators.time, operators.time]).double() / 2**self.bits
        spin, begins = time.new_empty(2, len(line)).index_copy_(
            1, places, torch.stack([2 * up - 1, time])
        )
        span = begins.roll(-1).index_fill_(0, starts[1:] - 1, 1.0) - begins
        at_zero = torch.zeros_like(spin).index_fill_(0, starts[:-1], 1.0)
        shares = torch.cat([at_zero[None], self.factors.index_select(1, line) * span]) * spin
        self.moments = torch.zeros_like(shares).index_add_(1, label, shares)
        self.owner = line // (self.lines // self.chains)
        return label, self.moments[-1]
