"""The legs of a string's slots, as its world lines pair them.

Each slot is a vertex with four legs, on the bond that it holds or will propose. They are numbered
so that it joins (0, 1) and (2, 3) as a sweep finds it, and (0, 2) and (1, 3) once it is toggled.
Leg k of vertex v in chain c has the place (4 v + k) C + c.
"""

import torch
from torch import Tensor

from .channels import blocks_of
from .wiring import Wiring

# The legs below and above the bond's two sites in an empty slot, and what a full one adds to them.
EMPTY = ((0, 2), (1, 3))
FULL = ((0, -1), (1, 0))


class Legs:
    def __init__(self, wiring: Wiring, chains: int) -> None:
        self.wiring = wiring
        self.chains = chains
        device = wiring.ends.device
        self.chain = torch.arange(chains, dtype=torch.int32, device=device)
        self.lines = (wiring.ends * chains).int()
        self.swap = wiring.swap.int()
        numbers = chains * torch.tensor([EMPTY, FULL], dtype=torch.int32)[:, :, None, :, None]
        self.empty, self.full = numbers.to(device)

    def paired(self, bonds: Tensor, full: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the place of each leg's partner, [8 M or more, C], and each line's first and last
        leg.

        The rows from 4 M on are spare. An idle line has one place there for both its ends.
        """
        chains = self.chains
        count = 4 * len(bonds)
        sites = self.wiring.sites
        legs = bonds.new_empty(4 * max(2 * len(bonds), len(bonds) + (sites + 3) // 4), chains)
        flat = legs.view(-1)
        vertices = legs.view(-1, 4, chains)[: len(bonds)]
        first = flat[count * chains : (count + sites) * chains]
        last = torch.arange(count * chains, (count + sites) * chains, out=first).clone()
        for block in blocks_of(bonds):
            bond = bonds[block].reshape(-1)
            in_block = vertices[block]
            lines = bond.new_empty(2, len(bond))
            for table, line in zip(self.lines, lines, strict=True):
                torch.index_select(table, 0, bond, out=line)
            lines = lines.view(2, -1, chains).add_(self.chain).transpose(0, 1)
            places = lines.to(torch.long, memory_format=torch.contiguous_format)
            below, above = self._own(bond, full[block], block.start)
            before = in_block[:, :2].flatten(1)
            for place, found, leg in zip(places.flatten(1), before, above, strict=True):
                torch.index_select(last, 0, place, out=found)
                last.scatter_(0, place, leg)
            # Any leg but the first may be the second site's lower one. The upper ones come later.
            in_block[:, 2 : 4 if self.wiring.has_swaps else 3] = in_block[:, 1:2]
            flat.scatter_(0, places.copy_(in_block[:, :2]).view(-1), below.view(-1))
        first = first.clone()
        flat.scatter_(0, first.long(), last).scatter_(0, last.long(), first)
        return legs, first, last

    def _own(self, bond: Tensor, full: Tensor, start: int) -> Tensor:
        """Return the places [2, V, 2 C] of the legs below and above,
        of the vertices from `start` on.
        """
        step = 4 * self.chains
        zero = torch.arange(start * step, (start + len(full)) * step, step, out=bond.new_empty(0))
        targets = (zero[:, None, None] + self.empty + self.chain).addcmul_(full[:, None], self.full)
        if self.wiring.has_swaps:  # a swap crosses the lines, where a projector turns them around
            below, above = targets[:, :, 1]
            change = (above - below).mul_(self.swap.index_select(0, bond).view_as(full))
            below.add_(change)
            above.sub_(change)
        return targets.flatten(2)
