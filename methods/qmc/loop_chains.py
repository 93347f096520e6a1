"""The loop sampler as `Chains`, with its improved estimators and its control variates.

The energy is the mean number of operators n, as for RSSE. Averaged over the flips of the loops,
<M> is sum_l m_l t_l and <M^2> is sum_l m_l^2 (1 - t_l^2) + <M>^2, where loop l has the moment m_l
and t_l = tanh(beta h m_l). Three kinds of control variate have a mean of exactly zero: the noise
of the last flips, the balance of inserting and removing operators, and the earlier values of both.
Controls of chi from M^4 and from S(q) gained nothing more, since its autocorrelation limits it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import limits
from ...analysis.tally import Tally
from ...analysis.weighted import Controls, Weighted
from ...errors import SettingError
from ...estimators.interface import Allowance, Choices, Options, Setup
from ...estimators.plain import plain_because
from ...magnets.problem import Problem
from ...runtime.device import GPU_SPEED
from ...samplers.loop.graphs import graphs_of
from ...samplers.loop.sampler import LoopClusters, LoopSampler
from ...samplers.sizes import within_limits
from ...samplers.streams import Purpose
from ...samplers.warm_up import MOST_SWEEPS
from ..context import ChainPlan
from .chains import Chains

# Against the field a loop flips once in exp(beta h) sweeps. Past this, RSSE's tempering is needed.
STRONGEST_FIELD = 4.0
MOST_FROZEN = 8.0  # graphs that freeze, on one line. It then breaks free once in some 50 sweeps
BARRIER_TIMES = 10  # The warm-up lasts at least so many times as long as crossing a barrier takes.
FEWEST_CHAINS = 32  # Fewer run only if their strings would not fit into one sweep.
SECONDS_A_SEGMENT = 8e-8  # on a CPU core, roughly
LAUNCH_SECONDS = 1.5e-3  # of a round, however few its chains are
SEGMENTS = {"cpu": 130_000, "cuda": 1 << 24}  # of a sweep. More would leave the cache
# Hotter or smaller than this, a few rare strings would hold all that the energy's controls leave.
FEWEST_OPERATORS = 4.0
HOTTEST = 0.1
MOST_CONTROLS = 12  # two of the flips and four balances, each with its history
MEMORY = 0.5  # what a sweep leaves of the earlier controls, which is about what a chain remembers


def _segments(problem: Problem) -> float:
    """Estimate the segments of one chain. A rejected proposal costs as much as one."""
    return problem.beta * problem.lattice.total_coupling * 1.1 + sum(problem.lattice.halves)


def _has_controls(problem: Problem) -> bool:
    lattice = problem.lattice
    beta = problem.beta
    cold = beta * lattice.largest_coupling >= HOTTEST
    return cold and beta * lattice.total_coupling / 2 >= FEWEST_OPERATORS


def _has_barrier(problem: Problem) -> bool:
    """Tell whether loops must flip against the field, which a ferromagnet's never need to."""
    lattice = problem.lattice
    return bool(problem.field) and (lattice.has_tensors or max(lattice.couplings) > 0)


def _frozen(problem: Problem) -> float:
    """Return the number of frustrated graphs that may freeze one line. About half of them do."""
    lattice = problem.lattice
    return problem.beta * graphs_of(lattice).frozen if lattice.has_tensors else 0.0


def least_warm_up(problem: Problem) -> int:
    """Return the shortest safe warm-up, in sweeps.

    A spin flips rarely if it must turn against the field, or break free of a frozen cluster.
    """
    frozen = _frozen(problem)
    against_field = problem.beta * abs(problem.zeeman) if _has_barrier(problem) else 0.0
    if not (frozen or against_field):
        return Chains.least_sweeps
    sweeps = math.ceil(BARRIER_TIMES * math.exp(against_field + frozen / 2))
    return min(max(sweeps, Chains.least_sweeps), MOST_SWEEPS) if frozen else sweeps


def _stalls(problem: Problem) -> str:
    """Say why the loops would no longer flip, or return an empty text if they do."""
    if _has_barrier(problem) and problem.beta * abs(problem.zeeman) > STRONGEST_FIELD:
        return f"the field is over {STRONGEST_FIELD:g} times the temperature"
    if _frozen(problem) > MOST_FROZEN:
        return "the frustrated Ising part of the exchange freezes all loops together"
    return ""


class LoopChains(Chains):
    name = "loop"
    kind = LoopSampler

    @classmethod
    def check(cls, problem: Problem, options: Options, plan: ChainPlan) -> None:
        if problem.lattice.frustrated:
            raise SettingError(
                f"{problem.lattice.name} is frustrated. The loop sampler never changes the sign, "
                "so it would be wrong. Use --sampler rsse, or --method auto."
            )
        if cause := _stalls(problem):
            raise SettingError(
                f"At {problem}, {cause}, where "
                "loops no longer flip. Use --sampler rsse, or --method auto."
            )
        if plan.cutoff:
            raise SettingError("The loop sampler has no --cutoff. Leave it out.")
        reach = problem.beta * problem.lattice.total_coupling
        limits.check("beta times the sum of |J|", reach, limits.LOOP_ORDER, "Use a smaller beta.")
        held = (plan.chains or 1) * _segments(problem)
        limits.check("Chains times segments", held, 1.2 * limits.LOOP_ORDER, "Use fewer --chains.")

    @classmethod
    def preferred(cls, problem: Problem, options: Options, plan: ChainPlan) -> bool:
        if problem.lattice.frustrated or _stalls(problem) or plan.cutoff:
            return False
        if problem.lattice.has_tensors:  # on which RSSE would have a sign
            return True
        return _has_controls(problem) or not within_limits(problem.lattice, problem.beta)

    @classmethod
    def least_seconds(cls, problem: Problem, options: Options) -> float:
        return 0.3 + (150 + cls.frozen_warm_up(problem)) * cls.sweep_seconds(problem)

    @classmethod
    def frozen_warm_up(cls, problem: Problem) -> int:
        """Return the extra warm-up that frozen clusters need, in sweeps summed over the chains."""
        if not _frozen(problem):
            return 0
        return FEWEST_CHAINS * (least_warm_up(problem) - Chains.least_sweeps)

    @classmethod
    def sweep_seconds(cls, problem: Problem) -> float:
        return SECONDS_A_SEGMENT * _segments(problem) * (3 if problem.lattice.has_tensors else 1)

    @classmethod
    def choose(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        return plain_because(
            "This magnet is unfrustrated: its sign is exactly 1, and it needs no model."
        )

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup, choices)
        self.problem = setup.problem
        self.columns = setup.columns
        self.has_controls = _has_controls(self.problem)
        self.least_sweeps = least_warm_up(self.problem)
        self.may_stick = self.problem.lattice.has_tensors or _has_barrier(self.problem)
        if frozen := _frozen(self.problem):
            self.hidden_relaxation = math.exp(frozen / 2)
        self.sampler: LoopSampler

    @property
    def seconds_a_sample(self) -> float:
        seconds = self.sweep_seconds(self.problem) * self.setup.options.thin
        seconds += 2e-9 * sum(self.problem.lattice.halves) ** 2 * bool(self.columns.orbits)
        return seconds if self.setup.device.type == "cpu" else seconds / GPU_SPEED

    def count_for(self, allowance: Allowance) -> int:
        """Take as many chains as fill a sweep, unless their warm-ups cost more than that saves."""
        room = SEGMENTS[self.setup.device.type] / (_segments(self.problem) + self.columns.count)
        samples = allowance.expected(self.seconds_a_sample)
        warm_up = self.least_sweeps * self.sweep_seconds(self.problem)
        worth = min(max(math.sqrt(samples * LAUNCH_SECONDS / warm_up), FEWEST_CHAINS), samples)
        worth = (
            worth if self.setup.device.type == "cpu" else max(worth, samples / self.least_sweeps)
        )
        return max(1, int(min(room, worth, limits.CHAINS)))

    def create(self, count: int) -> None:
        problem = self.problem
        setup = self.setup
        seed = setup.stream(Purpose.TEST)
        self.sampler = self.kind(
            problem.lattice, problem.beta, problem.zeeman, count, seed, setup.device
        )
        self.flip_noise = self.sampler.rates.new_zeros(count, 2)
        self.history = self.flip_noise[:, :1].clone()
        self.used_controls = MOST_CONTROLS

    def sweep(self) -> None:
        self.sampler.sweep()

    def measure(self, count: int, overdue: Callable[[], bool]) -> tuple[Weighted, Tensor]:
        with self.timed():
            loops = self.sampler.loops
            order = loops.order
            values = [loops.order**0, loops.order, loops.order**2]
            controls = []
            if self.columns.needs_pairing:
                square, moment, polarized = self._moments(loops)
                values += [square, moment, order * moment][: self.columns.scalars - 3]
                controls += self._noise_of_last_flips(square, moment)
                values += self._correlations(loops, polarized) if self.columns.orbits else []
            if self.has_controls and not self.problem.field:
                controls += self._balances(loops)
            columns = torch.stack(values, 1)[:count]
            kept = columns[:, :0]
            if controls and self.has_controls:
                kept = self._with_history(torch.stack(controls, 1))[:count, : self.used_controls]
            return Weighted(columns, Controls(kept, torch.zeros_like(order[:count]))), order[:count]

    def _moments(self, loops: LoopClusters) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return 4 M^2 / N and M / N as means over all flips, and in a field each line's 2 S^z."""
        share = loops.direction.double() * loops.winding
        sites = self.columns.sites
        if not self.columns.beta_h:
            return share.sum(1) / sites, torch.zeros_like(loops.order), None
        polarized = (self.columns.beta_h / 2 * loops.winding.double()).tanh() * loops.direction
        moment = polarized.sum(1) / 2
        square = (share * (1 - polarized**2)).sum(1) + 4 * moment**2
        return square / sites, moment / sites, polarized

    def _noise_of_last_flips(self, square: Tensor, moment: Tensor) -> list[Tensor]:
        """Return how far M^2 and M came out from their means over the flips, one sweep ago.

        That has a mean of zero, and the loops of the present sweep have inherited part of it.
        """
        twice = self.sampler.bottom.view(len(square), -1).sum(1).double()
        twice = 2 * twice - self.sampler.lines // len(square)
        sites = self.columns.sites
        before = self.flip_noise
        self.flip_noise = torch.stack([twice**2 / sites - square, twice / 2 / sites - moment], 1)
        return list(before.unbind(1)[: 2 if self.columns.beta_h else 1])

    def _balances(self, loops: LoopClusters) -> list[Tensor]:
        """Return the number of operators less their rate of insertion, and the same times n.

        Detailed balance makes each mean zero. Inserting an operator within a loop splits it and
        doubles the weight, and one between two loops halves it. The operators that lie between two
        loops are those that the first kind inserts, so they have a balance of their own.
        """
        one, other = (loops.slices.index_select(1, end) for end in self.sampler.ends)
        same = torch.eq(one, other, out=one).sum(2, dtype=torch.int32)
        rates = self.sampler.rates
        within = (same.double() @ rates) / one.shape[2]
        order = loops.order
        pairs = [(order, rates.sum() / 2 + 1.5 * within), (loops.between, 2 * within)]
        return [
            control
            for count, rate in pairs
            for control in (count - rate, count * (order - 1) - rate * order)
        ]

    def _with_history(self, controls: Tensor) -> Tensor:
        """Append a fading sum of the earlier controls, with which a sample is correlated too."""
        before = self.history
        self.history = MEMORY * self.history + controls
        return torch.cat([controls, before.expand_as(controls)], 1)

    def _correlations(self, loops: LoopClusters, polarized: Tensor | None) -> list[Tensor]:
        label = loops.label.T.unique(return_inverse=True)[1]  # small enough for a float
        sums = self.columns.pair_sums(
            label, loops.direction.T, None if polarized is None else polarized.T
        )
        return list(self.columns.correlations(sums))

    def rare_sample(self, usual: Tensor) -> Tensor:
        """Return a sample with one excitation across a gap of J, and so beta J operators fewer."""
        order = float(usual[self.names.index("order")])
        fewer = min(self.problem.beta * self.problem.lattice.largest_coupling, order)
        rare = usual.clone()
        rare[self.names.index("order")] -= fewer
        rare[self.names.index("order_squared")] -= fewer * (2 * order - fewer + 1)
        return rare

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        """RSSE's keys stay, for programs that read them."""
        sweeps = self.sampler.sweeps * self.sampler.chains
        return {
            "sweeps": sweeps,
            "cutoff": None,
            "reached_cutoff": False,
            "proposed": {},
            "acceptance": {},
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler.state_dict(),
            "luck": self.flip_noise.cpu(),
            "echo": self.history.cpu(),
            "controls": self.used_controls,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.create(len(state["luck"]))
        self.sampler.load_state_dict(state["sampler"])
        self.flip_noise = state["luck"].to(self.setup.device)
        self.used_controls = state.get("controls", MOST_CONTROLS)
        if state.get("echo") is not None:
            self.history = state["echo"].to(self.setup.device)
        else:  # the oldest checkpoints have coefficients only for the flips and for two balances
            self.used_controls = 2 if self.problem.field else 2 + self.columns.needs_pairing
