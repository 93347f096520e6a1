"""The bonds between spins 1/2 that a string's operators sit on, as tensors."""

from functools import cached_property

import torch

from ..magnets.halves import split_spins
from ..magnets.lattice import Lattice
from .triangles import Triangles


class Wiring:
    """`ends` [2, B + 1] and `swap` [B + 1] have one more entry, for an empty slot."""

    def __init__(self, lattice: Lattice, device: torch.device) -> None:
        self.lattice = lattice
        halves = split_spins(lattice)
        self.sites = len(halves.ion)
        self.bonds = len(halves.bonds)
        self.real = halves.real
        self.turns = halves.turns
        self.has_swaps = min(halves.couplings, default=0) < 0
        self.strengths = [abs(coupling) for coupling in halves.couplings[: halves.real]]
        self.ends = torch.tensor([*halves.bonds, (0, 0)]).T.contiguous().to(device)
        self.swap = torch.tensor([int(x < 0) for x in [*halves.couplings, -1]]).to(device)

    @cached_property
    def triangles(self) -> Triangles:
        return Triangles(self.lattice, self.ends.device)
