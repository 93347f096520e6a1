"""What is recorded of each sample."""

from collections.abc import Collection

import torch
from torch import Tensor

from .. import limits
from ..analysis.layout import COLUMNS, EQUAL_TIME, OF_OWN_MOMENT
from ..magnets.halves import split_spins
from ..magnets.momenta import momenta
from ..magnets.problem import Problem
from ..magnets.symmetry import pair_orbits
from ..samplers.batch import Batch
from ..samplers.topology.loops import loop_sums, trace_loops


class Columns:
    """The columns of `analysis.layout`, for one problem."""

    def __init__(
        self, problem: Problem, observables: Collection[str], device: torch.device
    ) -> None:
        lattice = problem.lattice
        self.sites = lattice.sites
        self.beta_h = problem.beta * problem.zeeman
        has_pairs = "correlation" in observables or "structure_factor" in observables
        self.needs_pairing = has_pairs or "susceptibility" in observables or bool(self.beta_h)
        self.wanted = tuple(observables)
        self.scalars = 6 if self.beta_h else 4 if self.needs_pairing else 3
        self.names = COLUMNS[: self.scalars]
        self.orbits = 0
        self.names += OF_OWN_MOMENT[: self.scalars - 3] * lattice.has_own_moment
        if has_pairs and lattice.has_tensors:
            self.names += (EQUAL_TIME,)
        self.components = 1 if problem.one_component else 3
        if has_pairs:
            remedy = "Leave out correlation and structure_factor."
            limits.check("The sum of 2S", sum(lattice.halves), limits.PAIR_SITES, remedy)
            pairs, orbit = pair_orbits(lattice)
            self.orbits = int(orbit.max()) + 1
            limits.check("The number of distinct pairs", self.orbits, limits.PAIR_ORBITS, remedy)
            if "structure_factor" in observables:
                terms = self.orbits * len(momenta(lattice))
                limits.check("Momenta times pairs", terms, limits.STRUCTURE_FACTOR_TERMS, remedy)
            # For two spins 1/2, the orbit of their ions. Within one ion it is one past the last.
            of_ions = torch.full((self.sites, self.sites), self.orbits)
            of_ions[pairs[0], pairs[1]] = of_ions[pairs[1], pairs[0]] = orbit
            ion = torch.tensor(split_spins(lattice).ion)
            table = of_ions[ion][:, ion]
            pairs = (table < self.orbits).triu().nonzero().T
            self.orbit, order = (x.to(device) for x in table[pairs[0], pairs[1]].sort(stable=True))
            self.pairs = pairs.to(device)[:, order]  # orbit after orbit
            self.orbit_table = table.to(device)
            self.size = orbit.bincount().to(device)
        self.count = len(self.names) + self.orbits

    def __call__(self, batch: Batch) -> Tensor:
        """Return the columns [S, Q] in float64."""
        order = batch.order
        columns = [torch.ones_like(order), order, order**2]
        if not self.needs_pairing:
            return torch.stack(columns, 1) * batch.sign[:, None]
        assert batch.pairing is not None
        chunk = max(1, (1 << 21) // (len(self.orbit) * 2 if self.orbits else len(batch.pairing)))
        spins = torch.cat([self._spins(part) for part in batch.pairing.split(chunk, 1)], 1)
        columns += [spins[0], spins[1], order * spins[1]][: self.scalars - 3]
        return torch.cat([torch.stack(columns), spins[2:]]).T * batch.sign[:, None]

    def _spins(self, pairing: Tensor) -> Tensor:
        """Return 4 M^2 / N, M / N and the correlations, as [2 + P, S]."""
        loops = trace_loops(pairing)
        winding = loop_sums(loops, loops.direction).double()
        square = winding.square().sum(0)
        moment = torch.zeros_like(winding[0])
        polarized = None
        if self.beta_h:
            lean = (self.beta_h / 2 * winding).tanh()
            moment = (winding * lean).sum(0) / 2
            square += 4 * moment**2 - (winding * lean).square().sum(0)
            polarized = lean.gather(0, loops.label) * loops.direction
        scalars = torch.stack([square, moment]) / self.sites
        if not self.orbits:
            return scalars
        sums = self.pair_sums(loops.label, loops.direction, polarized)
        return torch.cat([scalars, self.correlations(sums)])

    def pair_sums(self, label: Tensor, direction: Tensor, polarized: Tensor | None) -> Tensor:
        """Return the sum of 4 S^z_i S^z_j over each orbit [P, S], from three tensors [spins 1/2,
        S].

        Spins on one loop follow their directions. Others are independent, and `polarized`.
        """
        first, second = (label.float().index_select(0, end) for end in self.pairs)
        same = torch.eq(first, second, out=first)
        values = direction.index_select(0, self.pairs[0]).mul_(
            direction.index_select(0, self.pairs[1])
        )
        values *= same
        if polarized is not None:
            apart = polarized.index_select(0, self.pairs[0]).mul_(1 - same)
            values = apart.mul_(polarized.index_select(0, self.pairs[1])).add_(values)
        return (
            values.new_zeros(self.orbits, values.shape[1])
            .index_add_(0, self.orbit, values)
            .double()
        )

    def correlations(self, sums: Tensor) -> Tensor:
        """Convert `pair_sums` to S_i.S_j, or to its one component."""
        return 0.25 * self.components * sums / self.size[:, None]

    def draw_pairs(self, orbits: Tensor, uniform: Tensor) -> Tensor:
        """Draw a pair of sites [count, 2, S] from each of `orbits`,
        picked by `uniform` [count, S].
        """
        first = self.size.cumsum(0) - self.size
        return self.pairs[:, first[orbits] + (uniform * self.size[orbits]).long()].transpose(0, 1)
