"""One sector's traces: by diagonalization if it is small, and else from one block of vectors."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....magnets.hamiltonian import raised_in
from ....magnets.momenta import structure_weights
from ....magnets.problem import Problem
from ....magnets.symmetry import pair_orbits
from ....samplers.streams import make_generator
from ..diagonalization import diagonalize
from ..thermodynamics import boltzmann, energy_terms, thermal_sums
from . import quadrature
from .costs import MOST_STEPS, MOST_TO_DEFLATE, PAIR_BYTES, SMALL_BLOCK, copies, expected_steps
from .product import GroupOperator, Sector, parts_of
from .recursion import Step, block_lanczos
from .spectrum import Ritz, Spectrum, deflate, ritz_pairs
from .traces import InSector, ThermalGrid, Traces

# A run is compared with this share of its steps, so it overshoots by a quarter at most.
EARLIER = 0.8
FEWEST_STEPS = 8  # with fewer, that comparison would span a single step
PAIR_STRICTNESS = 30  # a vector converges only as the root of a trace does


class LanczosRun(NamedTuple):
    steps: list[Step]
    spectrum: Spectrum
    before: Ritz  # of a fifth fewer steps


class Solver:
    """The traces of a magnet whose moment is conserved, so that one run serves every field."""

    zeeman = 0.0  # the field that the levels hold
    few_states = 0.1  # a block's relative noise at which more converged levels beat more vectors

    def __init__(
        self, problems: Sequence[Problem], wanted: Collection[str], device: torch.device
    ) -> None:
        self.lattice = problems[0].lattice
        self.grid = ThermalGrid(problems)
        self.device = device
        self.with_momenta = "structure_factor" in wanted
        self.with_pairs = self.with_momenta or "correlation" in wanted
        self.known_log_z = torch.full_like(self.grid.beta, -math.inf)  # of the sectors done so far
        self.steps_taken: dict[int, int] = {}
        self.fewest_steps = FEWEST_STEPS  # however late it is

    @cached_property
    def parts(self) -> list[GroupOperator]:
        return parts_of(self.lattice, self.device)

    def _reported(self, zz: Tensor) -> Tensor:
        """Turn correlations [..., N, N] into their mean over each orbit of pairs, and S(q)."""
        pairs, orbit = pair_orbits(self.lattice)
        sums = zz.new_zeros(*zz.shape[:-2], int(orbit.max()) + 1)
        means = sums.index_add_(-1, orbit, zz[..., pairs[0], pairs[1]]) / orbit.bincount()
        if not self.with_momenta:
            return means
        on_site = zz.diagonal(0, -2, -1).mean(-1, keepdim=True)
        return torch.cat([means, on_site + means @ self._structure_weights.T], -1)

    @cached_property
    def _structure_weights(self) -> Tensor:
        return structure_weights(self.lattice, *pair_orbits(self.lattice))

    def _finish(self, found: InSector, twice_moment: int, sampled: bool = False) -> Traces:
        traces = self.grid.traces(found, twice_moment / 2)
        if sampled:
            traces = replace(traces, log_scale=traces.log_scale - math.log(copies(self.lattice)))
        self.known_log_z = self.known_log_z.maximum(traces.log_z)
        return traces

    def diagonalized(self, twice_moment: int) -> Traces:
        """Return the exact traces of a small sector."""
        levels = diagonalize(self.lattice, twice_moment, self.zeeman, self.with_pairs, self.device)
        betas = self.grid.betas
        lowest = float(levels.energies[0])
        sums = thermal_sums(levels, lowest, betas)
        pairs = sums[:, :0]
        if levels.zz is not None:
            pairs = boltzmann(levels.energies, lowest, betas) @ self._reported(levels.zz)
        sums = self._columns(sums)
        scatter = 0 * pairs[:, None].repeat(1, 3, 1)
        found = InSector(lowest, sums, 0 * sums[:, None], 0 * sums, pairs, scatter)
        return self._finish(found, twice_moment)

    def _columns(self, sums: Tensor) -> Tensor:
        """Pick those of `thermal_sums` that the grid takes. It adds a conserved moment itself."""
        return sums[:, :3]

    def sampled(
        self,
        twice_moment: int,
        vectors: int,
        seed: int,
        steps: int | None,
        strictness: float,
        out_of_time: Callable[[], bool],
    ) -> Traces:
        """Run one block for so many `steps`, or until it has converged or is `out_of_time`."""
        sector = Sector(self.parts, raised_in(self.lattice, twice_moment), vectors)
        run = self._converge(sector, twice_moment, seed, steps, strictness, out_of_time)
        return self._finish(self._sums(sector, seed, run), twice_moment, sampled=True)

    def _converge(
        self,
        sector: Sector,
        twice_moment: int,
        seed: int,
        steps: int | None,
        strictness: float,
        out_of_time: Callable[[], bool],
    ) -> LanczosRun:
        strictness *= PAIR_STRICTNESS if self.with_pairs else 1
        taken: list[Step] = []
        usual = expected_steps(self.lattice, float(self.grid.betas[-1])) // 3
        look = steps or self.steps_taken.get(twice_moment, max(usual, FEWEST_STEPS))
        before: Ritz | None = None
        for step in block_lanczos(sector, make_generator(seed, self.device)):
            taken.append(step)
            exhausted = not step.alive.any()
            late = out_of_time() and not steps
            last = (
                exhausted
                or len(taken) == (steps or MOST_STEPS)
                or (late and len(taken) >= self.fewest_steps)
            )
            if not last and len(taken) < look:
                continue
            spectrum = deflate(ritz_pairs(taken, sector.size), sector.size)
            if exhausted:
                before = spectrum.ritz
            elif before is None or len(taken) < look:
                before = ritz_pairs(taken[: int(EARLIER * len(taken))], sector.size)
            if last or self._enough(spectrum, before, twice_moment, strictness, len(taken)):
                break
            before = spectrum.ritz
            look = math.ceil(len(taken) / EARLIER)
        assert before is not None
        self.steps_taken[twice_moment] = len(taken)
        return LanczosRun(taken, spectrum, before)

    def _sums(self, sector: Sector, seed: int, run: LanczosRun) -> InSector:
        _, spectrum, before = run
        betas = self.grid.betas
        lowest = quadrature.lowest_of(spectrum)
        values = energy_terms(spectrum.ritz.levels, lowest, betas)
        return InSector(
            lowest,
            spectrum.weights @ values,
            quadrature.pulls(spectrum, values, spectrum.noisy_states),
            quadrature.drift(spectrum.ritz, before, lowest, betas),
            *self._pairs(sector, seed, spectrum, values[:, :, 0]),
        )

    def _enough(
        self, spectrum: Spectrum, before: Ritz, twice_moment: int, strictness: float, steps: int
    ) -> bool:
        """Tell whether to stop. A sector counts only where it has a share of Z."""
        grid = self.grid
        ritz = spectrum.ritz
        lowest = quadrature.lowest_of(spectrum)
        log_z = (boltzmann(ritz.levels, lowest, grid.betas) @ spectrum.weights).log()
        may_reach = lowest - float(ritz.residuals[ritz.levels == lowest].norm())
        bound = log_z[grid.place] - grid.beta * may_reach + grid.beta_h.abs() * twice_moment / 2
        share = (bound - self.known_log_z).clamp(max=0).exp()
        relevance = torch.zeros_like(log_z).scatter_reduce_(0, grid.place, share, "amax")
        convergence = quadrature.convergence_of(
            spectrum, before, grid.betas, relevance, strictness, self.few_states
        )
        size = copies(self.lattice) * self.lattice.sectors[twice_moment]
        can_deflate = ritz.amplitudes.shape[1] >= SMALL_BLOCK and steps < MOST_TO_DEFLATE
        if not convergence.converged or not can_deflate:
            return convergence.converged
        # A copy of a converged level, on its way there, keeps the levels around it from deflating.
        has_lost = deflate(before, size).deflated.shape[1] > spectrum.deflated.shape[1]
        return not (has_lost or convergence.worth_deflating_more)

    def _pairs(
        self, sector: Sector, seed: int, spectrum: Spectrum, factors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the traces of the correlations, and their scatter over the vectors.

        They are means in the states exp(-beta H / 2) r, and in the deflated levels. The recursion
        keeps no vectors, so a second run builds those states.
        """
        count = len(factors)
        vectors = sector.vectors
        if not self.with_pairs:
            return factors.new_zeros(count, 0), factors.new_zeros(count, 3, 0)
        thermal = (factors.sqrt().T[:, :, None] * spectrum.amplitudes[:, None]).flatten(1)
        over_ritz = torch.cat([spectrum.deflated, thermal], 1)
        norms = over_ritz.norm(dim=0)
        over_lanczos = spectrum.ritz.vectors @ (over_ritz / norms.clamp(min=1e-300))
        most = max(vectors, int(PAIR_BYTES / 4 / sector.size))
        means = torch.cat([self._rerun(sector, seed, x) for x in over_lanczos.split(most, 1)])

        deflated, sampled = means.split([spectrum.deflated.shape[1], count * vectors])
        z = norms[len(deflated) :].square().view(count, vectors, 1)
        sampled = sampled.view(count, vectors, -1) * z
        total = factors @ spectrum.deflated.square() @ deflated + sampled.sum(1)
        sampled, z = ((x - x.mean(1, keepdim=True)) for x in (sampled, z.expand_as(sampled)))
        scatter = torch.stack([(sampled * sampled).sum(1), (sampled * z).sum(1), (z * z).sum(1)], 1)
        return total, scatter * vectors / max(vectors - 1, 1)

    def _rerun(self, sector: Sector, seed: int, coefficients: Tensor) -> Tensor:
        """Return the means [columns, V] in states with these coefficients [steps * R, columns]."""
        states = torch.zeros(
            sector.size, coefficients.shape[1], device=self.device, dtype=sector.dtype
        )
        by_step = coefficients.split(sector.vectors)

        def visit(step: int, x: Tensor, unit: Tensor) -> None:
            states.addmm_(x, (unit @ by_step[step]).to(self.device, sector.dtype))

        sector.at_home = True
        steps = block_lanczos(sector, make_generator(seed, self.device), visit)
        list(itertools.islice(steps, len(by_step)))
        norms = states.square_().sum(0, dtype=torch.float64).cpu().clamp(min=1e-300)
        return self._reported(sector.pair_sums(states)) / norms[:, None]
