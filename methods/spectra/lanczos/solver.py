"""One sector's traces: by diagonalization if it is small, and else from one block of vectors."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ....magnets.hamiltonian import dense_sector, raised_in
from ....magnets.momenta import structure_weights
from ....magnets.problem import Problem
from ....magnets.symmetry import pair_orbits
from ....samplers.streams import make_generator
from . import quadrature
from .costs import MOST_STEPS, MOST_TO_LOCK, PAIR_BYTES, SMALL_BLOCK, copies, expected_steps
from .product import Part, Sector, parts_of
from .recursion import Step, block_lanczos
from .spectrum import Ritz, Spectrum, lock, ritz_pairs
from .traces import Grid, InSector, Traces

EARLIER = 0.8  # of the steps: the run that the whole one is compared with
FEWEST_STEPS = 8
PAIR_STRICTNESS = 30  # a vector converges only as the root of a trace does


class Run(NamedTuple):
    steps: list[Step]
    spectrum: Spectrum
    before: Ritz  # of a fifth fewer steps


class Solver:
    """For a magnet whose field only shifts the levels of its sectors."""

    few_states = 0.1  # a block's relative noise at which more converged levels beat more vectors

    def __init__(
        self, problems: Sequence[Problem], wanted: Collection[str], device: torch.device
    ) -> None:
        self.lattice, self.grid, self.device = problems[0].lattice, Grid(problems), device
        self.with_momenta = "structure_factor" in wanted
        self.with_pairs = self.with_momenta or "correlation" in wanted
        self.known_log_z = torch.full_like(self.grid.beta, -math.inf)  # of the sectors done so far
        self.steps_taken: dict[int, int] = {}
        self.fewest_steps = FEWEST_STEPS  # however late it is

    @cached_property
    def parts(self) -> list[Part]:
        return parts_of(self.lattice, self.device)

    def _reported(self, zz: Tensor) -> Tensor:
        """From [..., N, N] to the means by orbit, and then S(q)."""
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
        matrix, spins = dense_sector(self.lattice, raised_in(self.lattice, twice_moment))
        levels, vectors = (x.cpu() for x in torch.linalg.eigh(matrix.to(self.device)))
        values = quadrature.powers(levels, float(levels[0]), self.grid.betas)
        sums, pairs = values.sum(1), values[:, 0, :0]
        if self.with_pairs:
            by_state = self._reported(spins[:, :, None] * spins[:, None])
            pairs = values[:, :, 0] @ (vectors.abs().square().T @ by_state)
        none = 0 * sums
        found = InSector(
            float(levels[0]), sums, none[:, None], none, pairs, 0 * pairs[:, None].repeat(1, 3, 1)
        )
        return self._finish(found, twice_moment)

    def sampled(
        self,
        twice_moment: int,
        vectors: int,
        seed: int,
        steps: int | None,
        strictness: float,
        out_of_time: Callable[[], bool],
    ) -> Traces:
        """With so many `steps`, or until it has converged or is `out_of_time`."""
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
    ) -> Run:
        strictness *= PAIR_STRICTNESS if self.with_pairs else 1
        taken: list[Step] = []
        usual = expected_steps(self.lattice, float(self.grid.betas[-1])) // 3
        look = steps or self.steps_taken.get(twice_moment, max(usual, FEWEST_STEPS))
        before: Ritz | None = None
        for step in block_lanczos(sector, make_generator(seed, self.device)):
            taken.append(step)
            exhausted, late = not step.alive.any(), out_of_time() and not steps
            last = (
                exhausted
                or len(taken) == (steps or MOST_STEPS)
                or (late and len(taken) >= self.fewest_steps)
            )
            if not last and len(taken) < look:
                continue
            spectrum = lock(ritz_pairs(taken, sector.size), sector.size)
            if exhausted:
                before = spectrum.ritz
            elif before is None or len(taken) < look:
                before = ritz_pairs(taken[: int(EARLIER * len(taken))], sector.size)
            if last or self._enough(spectrum, before, twice_moment, strictness, len(taken)):
                break
            before, look = spectrum.ritz, math.ceil(len(taken) / EARLIER)
        assert before is not None
        self.steps_taken[twice_moment] = len(taken)
        return Run(taken, spectrum, before)

    def _sums(self, sector: Sector, seed: int, run: Run) -> InSector:
        _, spectrum, before = run
        betas, lowest = self.grid.betas, quadrature.lowest_of(spectrum)
        values = quadrature.powers(spectrum.ritz.levels, lowest, betas)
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
        grid, ritz, lowest = self.grid, spectrum.ritz, quadrature.lowest_of(spectrum)
        own = (quadrature.boltzmann(ritz.levels, lowest, grid.betas) @ spectrum.weights).log()
        may_reach = lowest - float(ritz.residuals[ritz.levels == lowest].norm())
        bound = own[grid.place] - grid.beta * may_reach + grid.beta_h.abs() * twice_moment / 2
        share = (bound - self.known_log_z).clamp(max=0).exp()
        relevance = torch.zeros_like(own).scatter_reduce_(0, grid.place, share, "amax")
        verdict = quadrature.judge(
            spectrum, before, grid.betas, relevance, strictness, self.few_states
        )
        size = copies(self.lattice) * self.lattice.sectors[twice_moment]
        can_lock = ritz.amplitudes.shape[1] >= SMALL_BLOCK and steps < MOST_TO_LOCK
        if not verdict.converged or not can_lock:
            return verdict.converged
        # A copy of a converged level, on its way there, keeps the levels around it from locking.
        has_lost = lock(before, size).locked.shape[1] > spectrum.locked.shape[1]
        return not (has_lost or verdict.worth_locking_more)

    def _pairs(
        self, sector: Sector, seed: int, spectrum: Spectrum, boltzmann: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From exp(-beta H / 2) times each vector, and from each locked level, built in a rerun."""
        count, vectors = len(boltzmann), sector.vectors
        if not self.with_pairs:
            return boltzmann.new_zeros(count, 0), boltzmann.new_zeros(count, 3, 0)
        thermal = (boltzmann.sqrt().T[:, :, None] * spectrum.amplitudes[:, None]).flatten(1)
        over_ritz = torch.cat([spectrum.locked, thermal], 1)
        norms = over_ritz.norm(dim=0)
        over_lanczos = spectrum.ritz.vectors @ (over_ritz / norms.clamp(min=1e-300))
        most = max(vectors, int(PAIR_BYTES / 4 / sector.size))
        means = torch.cat([self._rerun(sector, seed, x) for x in over_lanczos.split(most, 1)])

        locked, own = means.split([spectrum.locked.shape[1], count * vectors])
        z = norms[len(locked) :].square().view(count, vectors, 1)
        own = own.view(count, vectors, -1) * z
        total = boltzmann @ spectrum.locked.square() @ locked + own.sum(1)
        own, z = ((x - x.mean(1, keepdim=True)) for x in (own, z.expand_as(own)))
        scatter = torch.stack([(own * own).sum(1), (own * z).sum(1), (z * z).sum(1)], 1)
        return total, scatter * vectors / max(vectors - 1, 1)

    def _rerun(self, sector: Sector, seed: int, coefficients: Tensor) -> Tensor:
        """The means [columns, V] in the states with these coefficients [steps * R, columns]."""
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
