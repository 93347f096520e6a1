"""What is recorded of each sample: quantities times the sign, whose means give the observables."""

from collections.abc import Collection

import torch
from torch import Tensor

from .. import limits
from ..lattices.lattice import Lattice
from ..lattices.momenta import momenta
from ..lattices.symmetry import pair_orbits
from ..samplers.batch import Batch
from ..topology.loops import alignment, trace_loops, winding


class Columns:
    """The scalar columns above, then s S_i.S_j averaged over each orbit of site pairs."""

    def __init__(
        self, lattice: Lattice, observables: Collection[str], device: torch.device
    ) -> None:
        self.sites = lattice.sites
        has_pairs = "correlation" in observables or "structure_factor" in observables
        self.needs_pairing = has_pairs or "susceptibility" in observables
        self.scalars = 4 if self.needs_pairing else 3
        self.orbits = 0
        if has_pairs:
            pairs, orbit = pair_orbits(lattice)
            self.orbits = int(orbit.max()) + 1
            remedy = "Leave out correlation and structure_factor."
            limits.check("The number of distinct pairs", self.orbits, limits.PAIR_ORBITS, remedy)
            if "structure_factor" in observables:
                terms = self.orbits * len(momenta(lattice))
                limits.check("Momenta times pairs", terms, limits.STRUCTURE_FACTOR_TERMS, remedy)
            self.pairs = pairs[:, orbit.argsort(stable=True)].to(device)  # orbit after orbit
            self.orbit, self.size = orbit.sort().values.to(device), orbit.bincount().to(device)
        self.count = self.scalars + self.orbits

    def __call__(self, batch: Batch) -> Tensor:
        """[S, Q] in float64."""
        parts = [torch.stack([torch.ones_like(batch.order), batch.order, batch.order**2], 1)]
        if self.needs_pairing:
            assert batch.pairing is not None
            chunk = max(1, (1 << 21) // (self.sites**2 if self.orbits else self.sites))
            parts.append(torch.cat([self._spins(part) for part in batch.pairing.split(chunk, 1)]))
        return torch.cat(parts, 1) * batch.sign[:, None]

    def _spins(self, pairing: Tensor) -> Tensor:
        loops = trace_loops(pairing)
        wound = winding(loops).double()[None] / self.sites
        if not self.orbits:
            return wound.T
        aligned = alignment(loops, self.pairs)
        sums = aligned.new_zeros(self.orbits, aligned.shape[1]).index_add_(0, self.orbit, aligned)
        return torch.cat([wound, 0.75 * sums.double() / self.size[:, None]]).T

    def draw_pairs(self, orbits: Tensor, uniform: Tensor) -> Tensor:
        """A pair of sites [count, 2, S] from each of `orbits`, picked by `uniform` [count, S]."""
        first = self.size.cumsum(0) - self.size
        return self.pairs[:, first[orbits] + (uniform * self.size[orbits]).long()].transpose(0, 1)
