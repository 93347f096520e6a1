"""The cells into which each bond's time axis is cut."""

import torch
from torch import Tensor

from ... import limits
from ...samplers.wiring import Wiring
from ..tracks import pick

MARKERS = 3  # cells for each of the strongest bonds, whose points only measure the energy


class Cells:
    """All cells have one weight w = (beta |J| / 2) d tau, so a bond's last one may jut past time 1.

    P columns list the cells of the chords, bond after bond, and then those of the markers.
    """

    def __init__(self, wiring: Wiring, beta: float, weight: float, markers: bool) -> None:
        rates = beta / 2 * torch.tensor(wiring.strengths, dtype=torch.float64)
        self.rate = float(rates.sum())
        device = wiring.ends.device
        # The bonds that hold most of the weight get a whole number of cells.
        ordered = rates.sort().values
        typical = float(ordered[ordered.cumsum(0) >= self.rate / 2][0])
        each = max(round(typical / weight), 1)
        self.weight = typical / each
        self.marker_weight = typical / min(MARKERS, each)
        density = torch.cat([rates / self.weight, rates / self.marker_weight * markers])
        counts = (density * (1 - 1e-9)).ceil().long()
        limits.check("The number of cells", int(counts.sum()), limits.CELLS, "Use a larger --cell.")
        first = counts.cumsum(0) - counts
        owner = torch.repeat_interleave(counts)
        self.toggled = int(counts[: len(rates)].sum())  # how many columns are chords
        self.jut = bool((counts - density > 1e-6).any())
        self.low = ((torch.arange(len(owner)) - first[owner]) / density[owner]).float().to(device)
        self.width = density[owner].reciprocal().float().to(device)
        bond = (owner % len(rates)).to(device)
        self.sites = wiring.ends[:, bond].int()
        self.swap = wiring.swap[bond].int()
        self.is_marker = (owner >= len(rates)).int().to(device)
        self._first = first[: len(rates)].to(device)
        self._density = density[: len(rates)].to(device)
        self._last = (counts[: len(rates)] - 1).to(device)

    def __len__(self) -> int:
        return len(self.low)

    def of(self, bond: Tensor, time: Tensor) -> Tensor:
        """Return the column of each operator."""
        within = (time * pick(self._density, bond)).long().minimum(pick(self._last, bond))
        return pick(self._first, bond) + within

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Return a uniform time [count, P] in each cell."""
        uniform = self.low.new_empty(count, len(self)).uniform_(generator=generator)
        return torch.addcmul(self.low, uniform, self.width, out=uniform)
