"""The random numbers of one sweep."""

import torch
from torch import Tensor

from .channels import blocks_of
from .wiring import Wiring


class Proposals:
    """The random numbers of one sweep.

    Each turn and then each slot, [turns + M, C], has the bond that it holds or else proposes,
    and a uniform number to decide by.
    """

    def __init__(self, wiring: Wiring, turns: Tensor, slots: Tensor) -> None:
        self.wiring = wiring
        self.turns = turns
        self.slots = slots
        self.bonds = torch.cat([turns, slots])
        self.uniform = torch.empty_like(self.bonds, dtype=torch.float32)
        ranges = torch.tensor(wiring.turns, dtype=torch.int32).view(-1, 2).to(slots.device)
        # Each turn's swaps are a range of the list.
        self.first = ranges[:, :1]
        self.count = ranges[:, 1:]
        self.edges: Tensor | None = None
        if len(set(wiring.strengths)) > 1:
            edges = torch.tensor([0.0, *wiring.strengths], dtype=torch.float64).cumsum(0)
            self.edges = (edges / edges[-1]).to(slots.device)

    def draw(self, generator: torch.Generator) -> None:
        """Draw new proposals in place, as a CUDA graph needs."""
        turns = len(self.turns)
        empty = self.wiring.bonds
        bonds = self.bonds[turns:]
        uniform = self.uniform[turns:]
        for block in blocks_of(self.slots):
            slots = self.slots[block]
            draws = torch.empty_like(slots, dtype=torch.float64).uniform_(generator=generator)
            proposed, uniform[block] = self._split(draws)
            full = torch.lt(slots, empty, out=torch.empty_like(slots))
            torch.addcmul(proposed, full, slots - proposed, out=bonds[block])
        if turns:
            draws = torch.empty_like(self.turns, dtype=torch.float64).uniform_(generator=generator)
            proposed = draws.mul_(self.count).int() + self.first
            self.bonds[:turns] = torch.where(self.turns == empty, proposed, self.turns)
            self.uniform[:turns] = draws.frac_()

    def _split(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Split each 53-bit draw into a bond, of probability |J| / sum |J|, and a uniform rest."""
        if self.edges is None:
            return draws.mul_(self.wiring.real).int(), draws.frac_()
        bond = torch.bucketize(draws, self.edges[1:-1], right=True, out_int32=True)
        low, high = (self.edges.index_select(0, x.view(-1)).view_as(x) for x in (bond, bond + 1))
        return bond, (draws - low) / (high - low)
