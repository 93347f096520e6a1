"""How many RSSE chains a budget gets."""

import math

from ... import limits
from ...estimators.interface import Allowance, Estimator
from ...magnets.problem import Problem
from ...runtime.device import GPU_SPEED
from ...samplers import rare
from ...samplers.sizes import is_traced, launch_seconds, most_chains, sweep_seconds
from ...samplers.tempering import ladder_for
from ...samplers.warm_up import least_sweeps

ROUND_SECONDS = 4.0  # a signal, a checkpoint and the clock all wait for a round
# This is the share of the time, for the warm-up and the calibration. More chains then sweep no
# faster.
START_SHARE = 0.35
HARDLY_LATER = 1.1  # than the soonest start. Where launches take the time, chains cost little
FEWEST = 48  # chains, which give the error bar its bins


def chains_for(estimator: Estimator, samples: float) -> int:
    """Choose the number of chains.

    Many share the cost of launches, but each pays for its warm-up.
    """
    setup = estimator.setup
    lattice = estimator.setup.problem.lattice
    balance = 20_000
    most = 1 << 18
    if setup.device.type == "cpu":  # where a sweep slows down once it leaves the cache
        balance = estimator.launches
        most = 8000
    ladder = ladder_for(lattice, setup.problem.beta, setup.problem.zeeman)
    # Replicas share the launches too, and a long warm-up makes each chain dearer.
    balance = max(1, int(balance / len(ladder.factors) / (1 + ladder.least_sweeps / 15)))
    room = min(most_chains(setup.problem), limits.SLOTS // 8 // setup.columns.count)
    prompt = ROUND_SECONDS / estimator.seconds_a_sample
    # With some hundred chains, a large lattice needs fewer sweeps to measure its relaxation.
    fewest = 64 if lattice.sites < 100 else 512
    if is_traced(lattice, setup.problem.field):  # whose sweep launches eight times the operators
        fewest = max(fewest, int(min(samples / 100, 1200)))
    fewest = min(fewest, room)

    def wanted(count: float) -> float:
        return max(fewest, 16, min(math.sqrt(balance * count), count / 16, most, room, prompt))

    return int(min(setup.chains(wanted, samples, estimator.footprint), max(samples, 1)))


def calibration_size(columns: int, chains: int, samples: float, hurried: bool) -> tuple[int, int]:
    """Return the extra chains and their rounds, on which the coefficients are fitted."""
    wanted = max(min(samples / 50, 20_000, 5e5 / columns), 2000)
    wanted = int(min(wanted, max(samples / 4, 500), 2e7 / columns))
    if hurried:
        extra = max(chains // 2, 32)
        return extra, min(-(-wanted // extra), 2)
    extra = min(max(wanted // 3, 64), max(chains // 4, 128))
    return extra, -(-wanted // extra)


def _start_seconds(problem: Problem, chains: int, hurried: bool, speed: float = 1) -> float:
    """Return the seconds of the sweeps before the second round, if the chains relax at once."""
    extra, rounds = calibration_size(1, chains, 1e4, hurried)
    ladder = ladder_for(problem.lattice, problem.beta, problem.zeeman)
    warm_up = max(least_sweeps(chains + extra, hurried), ladder.least_sweeps) + 1
    launch = launch_seconds(problem)
    sweep = sweep_seconds(problem) / speed
    calibration = (rounds + (rare.HURRIED_SWEEPS if hurried else rare.SWEEPS)) * (
        launch + extra * sweep
    )
    return warm_up * (launch + (chains + extra) * sweep) + calibration


def least_seconds(problem: Problem) -> float:
    return min(_start_seconds(problem, x, True) for x in (FEWEST, 2 * FEWEST))


def _speed(estimator: Estimator) -> float:
    return 1 if estimator.setup.device.type == "cpu" else GPU_SPEED


def is_hurried(estimator: Estimator, allowance: Allowance) -> bool:
    """Tell whether the usual start would take too much of the time."""
    chains = chains_for(estimator, allowance.expected(estimator.seconds_a_sample))
    seconds = _start_seconds(estimator.setup.problem, chains, False, _speed(estimator))
    return seconds > START_SHARE * allowance.seconds


def chains_within(estimator: Estimator, allowance: Allowance) -> int:
    """Return the most chains whose start leaves enough time, or else is about the soonest."""
    usual = chains_for(estimator, allowance.expected(estimator.seconds_a_sample))
    if not is_hurried(estimator, allowance):
        return usual

    def seconds(chains: int) -> float:
        start = _start_seconds(estimator.setup.problem, chains, True, _speed(estimator))
        return start + chains * estimator.cost / _speed(estimator)

    counts = [max(int(max(usual, 2 * FEWEST) * 0.8**k), FEWEST) for k in range(40)]
    allowed = max(START_SHARE * allowance.seconds, HARDLY_LATER * min(map(seconds, counts)))
    return int(min(max(x for x in counts if seconds(x) <= allowed), max(allowance.samples, 1)))
