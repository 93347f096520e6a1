"""Warm-up for as long as the measured relaxation demands.

All chains start alike, so a bias left by a short warm-up does not average out over them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batch
from .rsse import Sampler
from .sizes import cutoff_for
from .topology.loops import trace_loops, winding

FEWEST_SWEEPS = 12
MOST_SWEEPS = 4000
# Chains times sweeps behind a measured relaxation time. They show a correlation of 0.06, and those
# of a hurried warm-up one of 0.15.
OBSERVATIONS = 4000
HURRIED_OBSERVATIONS = 750
WATCHED_CHAINS = 1024
ERROR_OVER_BIAS = 30  # The bias of the start may be a thirtieth of the error.
FAINTEST = 0.05  # the least correlation that a relaxation time is read from
MOST_TO_OBSERVE = 400  # sweeps that few chains must make before their relaxation is judged
REMEMBERED = 3.0  # the errors past which a difference between chains or times is no chance
FEW_CHAINS = 8  # Up to so many, their common drift counts toward the relaxation time.


@dataclass(frozen=True)
class WarmUp:
    sweeps: int
    relaxation: float  # the slowest exponential time seen, in sweeps
    complete: bool  # whether the sweeps were enough for that time
    is_stuck: bool = False  # whether even the longest warm-up was not enough


def relaxation_time(series: Tensor) -> float:
    """Return the exponential time of series [sweeps, C],
    from the lags where correlation beats noise.
    """
    is_many = series.shape[1] > FEW_CHAINS
    centred = series - (series.mean(1, keepdim=True) if is_many else series.mean())
    variance = float(centred.square().mean())
    if variance <= (1e-12 * float(series.abs().max())) ** 2:  # a constant, whose rounding may last
        return 0.5
    noise = max(FAINTEST, 4 / series.numel() ** 0.5)
    slowest = 0.0
    for lag in range(1, len(series) // 2 + 1):
        correlation = abs(float((centred[lag:] * centred[:-lag]).mean())) / variance
        if correlation > noise:
            slowest = max(slowest, -lag / math.log(min(correlation, 0.999)))
        elif lag > 2:  # the order often swings about its mean, so one small value says little
            break
    return max(slowest, 0.5)


def remembers_start(series: Tensor) -> bool:
    """Tell whether series [sweeps, C] have yet to forget how they began.

    They have not if they move together from their second quarter to their later half, or if the odd
    chains differ there from the even ones. The errors come from the scatter between the chains.
    """
    sweeps, chains = series.shape
    if chains <= FEW_CHAINS:
        return False
    late = series[sweeps // 2 :].mean(0)
    drift = series[sweeps // 4 : sweeps // 2].mean(0) - late
    between_starts = late[1::2] - late[:-1:2]
    rounding = 1e-12 * series.abs().max()
    return any(
        x.mean().abs() > REMEMBERED * x.std() / len(x) ** 0.5 + rounding
        for x in (drift, between_starts)
    )


def least_sweeps(chains: int, hurried: bool) -> int:
    """Return the fewest sweeps of a warm-up.

    The relaxation is measured on the later half of them.
    """
    observations = HURRIED_OBSERVATIONS if hurried else OBSERVATIONS
    return max(FEWEST_SWEEPS, min(2 * observations // chains, MOST_TO_OBSERVE))


def warm_up(
    sampler: Sampler,
    samples: float = 1e6,
    sweeps: int | None = None,
    stop: Callable[[], bool] = lambda: False,
    hurried: bool = False,
    watch: Callable[[Batch], Tensor] | None = None,
) -> WarmUp:
    """Sweep until the start's bias is a small part of the error of any run that follows.

    The cutoff grows on the way, to hold so many `samples`. `sweeps` fixes the length instead, and
    `stop` can end it early. No clock does: a late result is better than a wrong one. `watch` gives
    one more number for each string, which must relax too.
    """
    history: list[Tensor] = []
    done = 0
    grown = 0
    relaxation = 0.0
    needed = math.inf
    next_look = max(least_sweeps(sampler.chains, hurried), sampler.ladder.least_sweeps)
    last = MOST_SWEEPS if sweeps is None else sweeps
    while done < last and not (stop() or (sweeps is None and done >= needed)):
        sampler.sweep()
        done += 1
        order = sampler.order
        wound = winding(trace_loops(sampler.pairing(WATCHED_CHAINS)))
        watched = [watch(sampler.batch().part(0, WATCHED_CHAINS)).float()] if watch else []
        history.append(torch.stack([order[:WATCHED_CHAINS].float(), wound, *watched]))
        recent = torch.stack(history[-min(done // 4 + 1, 64) :])[:, 0]
        mean = float(recent[-max(1, 256 // sampler.chains) :].mean())
        spread = max(float(recent.std(correction=0)) if done > 8 else 0.0, mean**0.5)
        wanted = max(cutoff_for(mean, spread, samples), int(order.max()) + 3)
        if wanted > sampler.cutoff:
            grown = done if bool(sampler.reached_cutoff()) else grown
            sampler.grow(wanted + 1 + wanted // 100)
        if done >= min(next_look, last):
            late = torch.stack(history[done // 2 :])
            relaxation = max(map(relaxation_time, late.unbind(1)))
            # The start is mean / spread deviations away.
            distance = max(mean / (spread or 1.0), 1.0)
            # The first round is the worst case: later ones dilute its bias faster than the error
            # falls.
            needed = grown + relaxation * math.log(ERROR_OVER_BIAS * distance * sampler.chains**0.5)
            next_look = max(done + 1, min(math.ceil(needed), 2 * done))
    return WarmUp(done, relaxation, done >= needed)
