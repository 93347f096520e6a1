"""Channels in a field, where a loop of winding w weighs 2 cosh(beta h w / 2)."""

import math

import torch
from torch import Tensor

from .walks import STRAGGLERS, Walks
from .wiring import Wiring


def log_cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x) - math.log(2)


class FieldWalks(Walks):
    """Walks both arcs that the bond's four legs are joined by, and counts how they wind."""

    def __init__(self, wiring: Wiring, chains: int, fixed_shapes: bool, beta_h: Tensor) -> None:
        """The chains are in equal groups, each with its own `beta_h` [K, 1]."""
        super().__init__(wiring, chains, fixed_shapes)
        sites, device = wiring.sites, wiring.ends.device
        point = torch.arange(4 * sites + 4, device=device)
        # At time 0, a loop that enters the prefix goes up, and one that enters the suffix down.
        crossing = ((point // (2 * sites) == 1) * (1 - 2 * (point % 2))).int()
        self.crossing = torch.cat([crossing.new_zeros(self.SINKS), crossing.repeat(chains)])
        windings = torch.arange(-sites, sites + 1, device=device, dtype=torch.float64)
        self.log_weights = log_cosh(beta_h / 2 * windings).view(-1)
        self.table = (
            torch.arange(chains, device=device) // (chains // len(beta_h)) * len(windings)
        ).int()

    def _ending(self, at: Tensor) -> Tensor:
        """Both walks go down. On an antiparallel loop, the second goes all the way round."""
        at = torch.cat([at, self.points[3] ^ self.one])
        ends, wound = self._doubled(at) if self.fixed_shapes else self._wound(at, 6)
        end, (a, b) = ends[: self.chains], wound.view(2, -1)
        b = torch.where(end == 2, -a - b, b)
        windings = (
            torch.stack([a, b, a + b, a - b])
            .add_(self.sites)
            .clamp_(0, 2 * self.sites)
            .add_(self.table)
        )
        first, second, total, difference = self.log_weights.index_select(0, windings.view(-1)).view(
            4, -1
        )
        swaps = torch.zeros_like(end) if self.swaps is None else self.swaps
        merges, splits = end == 0, end + swaps == 2
        joined = torch.where(merges & (swaps == 1), total, difference)
        change = torch.where(splits, first + second, joined) - torch.where(
            merges, first + second, total
        )
        self.bias = change.clamp_(-60, 60).float().exp_()
        return end

    def _doubled(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """The sink and the winding on the way to it, by doubling all hops."""
        hop, crossing = self.hop, self.crossing
        for _ in range((2 * self.sites - 1).bit_length()):
            crossing = crossing + crossing.index_select(0, hop)
            hop = hop.index_select(0, hop)
        return hop.index_select(0, at), crossing.index_select(0, at)

    def _wound(self, at: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The same by `count` hops, after which the unfinished walks go on alone."""
        if len(at) <= STRAGGLERS // 2 and at.is_cpu:
            return self._wound_one_by_one(at)
        path = [at]
        for _ in range(count):
            path.append(self.hop.index_select(0, path[-1]))
        at = path.pop()
        winding = self.crossing.index_select(0, torch.cat(path)).view(count, -1)
        winding = winding.sum(0, dtype=torch.int32)
        going = (at >> 2).nonzero().view(-1)
        if len(going):
            ends, more = self._wound(at.index_select(0, going), min(2 * count, 24))
            at.scatter_(0, going, ends)
            winding.scatter_add_(0, going, more)
        return at, winding

    def _wound_one_by_one(self, at: Tensor) -> tuple[Tensor, Tensor]:
        hop, crossing, ends, windings = self.hop.numpy().data, self.crossing.numpy().data, [], []
        for point in at.tolist():
            winding = 0
            while point >= self.SINKS:
                point, winding = hop[point], winding + crossing[point]
            ends.append(point)
            windings.append(winding)
        return at.new_tensor(ends), at.new_tensor(windings)
