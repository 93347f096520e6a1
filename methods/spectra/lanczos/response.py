"""Lanczos where the moment is not conserved (docs/lanczos.md, "Anisotropy").

Each field has its own runs. For M and chi, the same vectors run again in a slightly stronger and
a slightly weaker field, and `derivatives` takes the differences.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....magnets.hamiltonian import mean_projections, probes_of, terms_of
from ....magnets.problem import Problem
from ....samplers.streams import make_generator
from . import quadrature
from .costs import expected_steps, is_double, largest_level
from .derivatives import Derivatives, Sampled, Stencil, derivatives
from .product import GroupOperator, Sector, parts_of
from .recursion import block_lanczos
from .solver import EARLIER, PAIR_STRICTNESS, LanczosRun, Solver
from .spectrum import DEGENERATE, deflate, ritz_pairs
from .traces import WITH_RESPONSE, ThermalGrid, Traces

# The step in the field shifts a level by at most STEP times the lowest temperature, which keeps the
# difference quotient within 3e-4. It is at least LEAST_STEP times |H|, to stay above the rounding.
STEP = 0.03
LEAST_STEP = 3e-6
GAPS_TRIED = 3  # from the highest down. The runs hardly ever disagree about more than the last
WIDEST_RANGE = 300  # of the temperatures that share a step. Hotter ones would drown in rounding


class InField(Solver):
    """The traces in one field, which H then holds."""

    # Chi gains less from each converged level than C does. In a trial on seven spins, a quarter
    # more steps than C asks for cut its variance by half.
    few_states = 0.035

    def __init__(
        self, problems: Sequence[Problem], wanted: Collection[str], device: torch.device
    ) -> None:
        super().__init__([replace(x, field=0.0) for x in problems], wanted, device)
        self.grid = ThermalGrid([replace(x, field=0.0) for x in problems], WITH_RESPONSE)
        lattice = self.lattice
        coldest = float(self.grid.betas[-1])
        self.zeeman = problems[0].zeeman
        self.probes = probes_of(lattice)[: 2 * is_double(lattice)]
        sizes = np.linalg.norm(probes_of(lattice), axis=2) @ lattice.halves / 2
        self.has_moment = problems[0].may_have_moment
        self.scale = largest_level(lattice) + abs(self.zeeman) * sizes[-1]
        self.shift = max(STEP / coldest, LEAST_STEP * self.scale)
        self.steps = (self.shift / sizes.clip(1e-100)).tolist()  # of the field, for each probe
        self.fewest_steps = expected_steps(lattice, coldest)
        self._nearby: dict[tuple[int, float], list[GroupOperator]] = {}

    def _parts(self, probe: int = 0, step: float = 0.0) -> list[GroupOperator]:
        if (probe, step) not in self._nearby:
            terms = terms_of(self.lattice, self.zeeman)
            terms = terms._replace(vectors=terms.vectors - step * probes_of(self.lattice)[probe])
            self._nearby[probe, step] = parts_of(self.lattice, self.device, terms)
        return self._nearby[probe, step]

    def forget(self) -> None:
        self._nearby.clear()

    def _columns(self, sums: Tensor) -> Tensor:
        if not self.has_moment:  # time reversal makes M vanish, and rounding must not say otherwise
            sums[:, 3::2] = 0
        return sums[:, [0, 1, 2, 0, 3, 4, -2, -1]]

    def sampled(
        self,
        twice_moment: int,
        vectors: int,
        seed: int,
        steps: int | None,
        strictness: float,
        out_of_time: Callable[[], bool],
    ) -> Traces:
        sector = Sector(self._parts(), twice_moment, vectors)
        strictness *= math.sqrt(PAIR_STRICTNESS) if len(self.probes) else 1
        run = self._converge(sector, twice_moment, seed, steps, strictness, out_of_time)
        nearby = [
            [self._beside(sector, seed, run, k, x) for x in (-self.steps[k], self.steps[k])]
            for k in range(len(self.probes))
        ]
        sector.parts = self._parts()
        found = self._sums(sector, seed, run)
        empty = Derivatives(*(x * x.new_tensor([1, 0, 0]) for x in found[1:4]))
        spin, *moment = self._derivatives(sector, twice_moment, run, nearby) if nearby else [empty]
        sums, pulls, drift = (
            torch.cat([x, y[..., 1:]], -1) for x, y in zip(spin, *moment or [spin], strict=True)
        )
        # No observable takes columns from both sides, so their errors need no common rows.
        found = found._replace(
            sums=torch.cat([found.sums, sums], 1),
            pulls=torch.stack(list(map(torch.block_diag, found.pulls, pulls))),
            drift=torch.cat([found.drift, drift], 1),
        )
        return self._finish(found, 0, sampled=True)

    def _beside(
        self, sector: Sector, seed: int, run: LanczosRun, probe: int, step: float
    ) -> LanczosRun:
        """Repeat a run in another field. If it had exhausted its space, the field may open more."""
        sector.parts = self._parts(probe, step)
        sector.at_home = True
        count = len(run.steps) * (1 if run.steps[-1].alive.all() else 3)
        steps = list(
            itertools.islice(block_lanczos(sector, make_generator(seed, self.device)), count)
        )
        ritz = ritz_pairs(steps, sector.size)
        fewer = len(run.before.vectors) // sector.vectors
        fewer = int(EARLIER * len(steps)) if count > len(run.steps) else fewer
        return LanczosRun(
            steps, deflate(ritz, sector.size), ritz_pairs(steps[: max(fewer, 1)], sector.size)
        )

    def _common_cut(
        self, size: int, runs: Sequence[LanczosRun]
    ) -> tuple[float, float, list[Tensor]]:
        """Find a gap beneath which all runs count the same converged states.

        Return its middle, an energy just under its upper edge, and each run's degeneracies.
        """
        spectrum = runs[0].spectrum
        levels = runs[0].spectrum.ritz.levels
        present, first_random = (
            levels[x > 1e-9] for x in (spectrum.weights, spectrum.random_weights)
        )
        is_wide = present.diff() > 4 * self.shift + 2 * DEGENERATE * self.scale
        gaps = present.unfold(0, 2, 1)[is_wide & (present[1:] <= first_random[0])].tolist()
        for below, above in reversed(gaps[-GAPS_TRIED:]):
            deflated = [deflate(x.spectrum.ritz, size, (below + above) / 2).deflated for x in runs]
            if len({x.shape[1] for x in deflated}) == 1:
                degeneracies = [x.square().sum(1) for x in deflated]
                return (below + above) / 2, above - 2 * self.shift, degeneracies
        return -math.inf, -math.inf, [0 * x.spectrum.weights for x in runs]

    def _derivatives(
        self, sector: Sector, number: int, run: LanczosRun, nearby: list[list[LanczosRun]]
    ) -> list[Derivatives]:
        """Return the derivatives of each probe, from its two `nearby` runs."""
        runs = [run, *itertools.chain(*nearby)]
        lowest = quadrature.lowest_of(run.spectrum)
        cut, tangent, degeneracies = self._common_cut(sector.size, runs)
        middle, *others = (
            Sampled(x.spectrum.ritz, x.before, counts)
            for x, counts in zip(runs, degeneracies, strict=True)
        )
        spins = mean_projections(self.lattice.halves, number, self.lattice.modulus)
        return [
            derivatives(
                [others[2 * k], middle, others[2 * k + 1]],
                float(probe[:, 2] @ spins) if self.has_moment else None,
                Stencil(
                    self.grid.betas, self.steps[k], self.shift, lowest, cut, tangent, self.scale
                ),
            )
            for k, probe in enumerate(self.probes)
        ]


class ByField:
    """An `InField` for each field and range of temperature. Together they act as a `Solver`."""

    def __init__(
        self, problems: Sequence[Problem], wanted: Collection[str], device: torch.device
    ) -> None:
        coldest = max(x.beta for x in problems)
        groups = dict[tuple[float, int], list[int]]()
        for number, x in enumerate(problems):
            band = int(math.log(coldest / x.beta, WIDEST_RANGE)) * is_double(x.lattice)
            groups.setdefault((x.field, band), []).append(number)
        numbers = list(groups.values())
        self.solvers = [InField([problems[k] for k in x], wanted, device) for x in numbers]
        self.order = torch.tensor(list(itertools.chain(*numbers))).argsort()

    @property
    def steps_taken(self) -> dict[int, int]:
        return max((x.steps_taken for x in self.solvers), key=lambda x: max(x.values(), default=0))

    def _each(self, work: Callable[[InField], Traces]) -> Traces:
        parts = []
        for solver in self.solvers:
            parts.append(work(solver).tensors)
            if len(self.solvers) > 2:
                solver.forget()
        return Traces(
            *(torch.cat(x)[self.order] for x in zip(*parts, strict=True)), columns=WITH_RESPONSE
        )

    def diagonalized(self, sector: int) -> Traces:
        return self._each(lambda x: x.diagonalized(sector))

    def sampled(
        self,
        sector: int,
        vectors: int,
        seed: int,
        steps: int | None,
        strictness: float,
        out_of_time: Callable[[], bool],
    ) -> Traces:
        return self._each(
            lambda x: x.sampled(sector, vectors, seed, steps, strictness, out_of_time)
        )
