"""From traces to observables with their errors.

An observable is a function F of the traces t. Its error has three parts, added in quadrature: the
noise |A grad F| for the pulls A, the drift |d . grad F| over the last steps, and the rounding.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ....analysis.alerts import Alert
from ....analysis.uncertainty import few_bins_factor
from ....analysis.value import Estimate
from ....magnets.lattice import Lattice
from ....magnets.observables import OF_MOMENT
from ....magnets.problem import Problem
from ....magnets.symmetry import pair_orbits
from ..thermodynamics import thermal
from .costs import DENSE_STATES, largest_level, sampled_sectors
from .quadrature import LEVEL_ROUNDING
from .traces import WITH_RESPONSE, Traces

NAMES = (
    "energy",
    "specific_heat",
    "susceptibility",
    "magnetization",
    "entropy",
    *OF_MOMENT.values(),
)
DOUBLE_ROUNDING = 1e-14  # of a level from a diagonalization
COLDEST = 0.05  # beta times a level's rounding, past which degenerate levels weigh at random
LARGEST_DRIFT = 0.03  # of ln Z. Beyond it the drift no longer bounds what more steps would bring
UNCONVERGED_SHARE = 0.25  # the same of one observable, over its value
LEFT_OUT = 1e-7  # a share of Z that sectors of no relevance may be wrong by
VECTOR_ROUNDING = 2e-5  # of a deflated level's correlations
SUM_ROUNDING = 2e-15  # of a sum in float64, which is about ten roundings of a number
# A state converges as the root of a trace. This was calibrated on small magnets.
STATE_DOUBT = 0.03


def _rounding(lattice: Lattice) -> float:
    # An anisotropic magnet's sectors depend on what is asked of it.
    sampled = (
        2**lattice.bits > DENSE_STATES + 0.5 if lattice.anisotropy else sampled_sectors(lattice)
    )
    return largest_level(lattice) * (LEVEL_ROUNDING / 2 if sampled else DOUBLE_ROUNDING)


def resolvable(problems: Sequence[Problem]) -> list[Problem]:
    """Warm each problem to the lowest temperature that the rounding of the levels allows."""
    coldest = COLDEST / _rounding(problems[0].lattice)
    return [replace(x, beta=min(x.beta, coldest)) for x in problems]


class LanczosEstimates:
    """The observables of one problem, from `traces` of one row that so many `vectors` gave."""

    def __init__(self, problem: Problem, traces: Traces, vectors: int) -> None:
        [self.problem] = resolvable([problem])
        self.traces = traces
        self.vectors = vectors
        self.rounding = _rounding(problem.lattice)
        self.too_cold = self.problem.beta < problem.beta
        self.holds_field = traces.columns == WITH_RESPONSE  # whether its levels do
        sums = traces.sums[0]
        tiny = 1e-30  # a complex step gives a derivative with no cancellation
        moves = (
            self._totals(sums + 1j * tiny * torch.cat([traces.pulls[0], traces.drift])).imag / tiny
        )
        self.values = self._totals(sums)
        self.noise = moves[:-1].norm(dim=0)
        self.drift = moves[-1].abs()
        self.drift_of_z = abs(float(traces.drift[0, 0] / sums[0]))

    def _totals(self, sums: Tensor) -> Tensor:
        """Return F for each of the `NAMES`, for the whole magnet."""
        beta = self.problem.beta
        h = self.problem.zeeman
        log_scale = self.traces.log_scale[0]
        if self.holds_field:
            of_energy = sums[..., :3]
            of_probes = sums[..., 4:] * (sums[..., :1] / sums[..., 3:4])
        else:  # the energy is that of the exchange, less h M
            one, exchange, square, spin, spin_square, product = sums.unbind(-1)
            energy_square = square - 2 * h * product + h**2 * spin_square
            of_energy = torch.stack([one, exchange - h * spin, energy_square], -1)
            of_probes = sums[..., [3, 4, 3, 4]]
        found = thermal(torch.cat([of_energy, of_probes], -1), beta, log_scale)
        chi = found.susceptibility.unbind(-1)
        moment = found.magnetization.unbind(-1)
        values = found.energy, found.specific_heat, chi[0], moment[0], found.entropy
        return torch.stack([*values, chi[1], moment[1]], -1)

    def _floor(self) -> Tensor:
        """Bound the rounding's part of each error.

        Moving the levels by e changes a mean by at most beta e times its thermal spread, which is
        sqrt(C) T for the energy and sqrt(chi T) for M. The other terms are the cancellation in a
        variance, and the sectors that were too light to be converged.
        """
        beta = self.problem.beta
        h = self.problem.zeeman
        sums = self.traces.sums[0]
        h = h * (not self.holds_field)
        sums = sums.abs()
        shift = beta * self.rounding
        left_out = LEFT_OUT * bool(self.vectors)
        heat, chi = (max(float(x), 0.0) for x in self.values[1:3])
        square = sums[
            self.traces.columns.index("spin_squared" if self.holds_field else "moment_squared")
        ]
        cancelled = SUM_ROUNDING * float(sums[2] + h**2 * square) / float(sums[0])
        moment_squared = float(square / sums[0])
        floors = sums.new_tensor(
            [
                self.rounding * (1 + heat**0.5)
                + cancelled**0.5 * 1e-7
                + self.too_cold * float(self.values[NAMES.index("entropy")]) / beta,
                shift * (heat**0.5 + heat + shift) + beta**2 * cancelled + 100 * left_out,
                shift * chi + beta * (left_out + SUM_ROUNDING * moment_squared),
                (shift * (chi / beta) ** 0.5 + left_out + 1e-15 * moment_squared) * bool(h),
                shift * (heat**0.5 + shift) + 10 * left_out + 1e-7 * beta * cancelled**0.5 + 1e-14,
            ]
        )
        return torch.cat([floors, floors[2:4]])

    @property
    def warnings(self) -> list[Alert]:
        if self.drift_of_z > LARGEST_DRIFT:
            message = (
                "Lanczos has not converged at the coldest temperatures, which are withheld. "
                "Allow more --minutes, or more --lanczos-steps."
            )
            return [Alert("too_few_steps", message)]
        if self.too_cold:
            message = (
                f"Below T = {self.rounding / COLDEST:.1e}, rounding hides which levels are "
                "degenerate, so only the energy is given. That temperature stands for T = 0."
            )
            return [Alert("below_rounding", message)]
        return []

    def estimates(self, name: str) -> list[Estimate]:
        """Return the estimates, in the form of a `Source` of `analysis.observables`."""
        found = (
            self._in_space(name)
            if name in ("correlation", "structure_factor")
            else self._scalar(name)
        )
        codes = {x.code for x in self.warnings}
        if codes and not (name == "energy" and codes == {"below_rounding"}):
            return [Estimate()] * len(found)
        return found

    def _scalar(self, name: str) -> list[Estimate]:
        if name not in NAMES:
            return [Estimate()]
        parts = (self.values, self.noise, self.drift, self._floor())
        value, noise, drift, floor = (
            float(x[NAMES.index(name)]) / self.problem.lattice.sites for x in parts
        )
        if self.holds_field and self.vectors and name in (*OF_MOMENT, *OF_MOMENT.values()):
            noise *= few_bins_factor(self.vectors)  # since theirs is the vectors' own scatter
        if name != "energy" and drift > max(UNCONVERGED_SHARE * abs(value), 3 * floor, noise):
            return [Estimate()]
        return [Estimate(value, math.hypot(noise, drift, floor), uncorrected_mean=value)]

    def _in_space(self, name: str) -> list[Estimate]:
        """Return correlations or S(q), whose noise is the scatter of a ratio over the vectors."""
        lattice = self.problem.lattice
        z = self.traces.sums[0, 0]
        means = self.traces.pairs[0] / z
        (of_pairs, shared, of_z) = self.traces.scatter[0] / z**2
        noise = (of_pairs - 2 * means * shared + means**2 * of_z).clamp(min=0).sqrt()
        doubt = self.problem.beta * self.rounding + 1e-13
        if self.vectors:
            noise = noise * few_bins_factor(self.vectors)
            doubt += VECTOR_ROUNDING + STATE_DOUBT * self.drift_of_z**0.5
        size = sum(k * (k + 2) for k in lattice.halves) / (12 * lattice.sites)
        errors = noise.hypot(doubt * means.abs().clamp(min=size))
        factor = 1 if self.problem.one_component else 3
        orbits = int(pair_orbits(lattice)[1].max()) + 1
        rows = factor * torch.stack([means, errors], 1)
        rows = rows[:orbits] if name == "correlation" else rows[orbits:]
        return [Estimate(mean, error, uncorrected_mean=mean) for mean, error in rows.tolist()]
