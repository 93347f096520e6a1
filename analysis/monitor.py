"""Statistics that show whether an error bar can be trusted, kept in constant memory."""

import math
from typing import Any

import torch
from torch import Tensor

from .autocorrelation import autocorrelation

BLOCKS = 8
TRACE_STEPS = 512
TRACE_CHAINS = 512
TAIL = 1000
SHORTEST_TAIL = 20  # below which the shape of a tail is mere noise
FEWEST_GRID_POINTS = 30  # of the quadrature over the Pareto law's parameter


class ChainMonitor:
    """A monitor of the drift, R-hat and autocorrelation of a few named series [C] of
    every chain.
    """

    def __init__(self, names: list[str], chains: int, device: torch.device) -> None:
        self.names = names
        self.steps = 0
        self.block_length = 1
        # Sums and sums of squares by stretch of time. When all are full, neighbours are joined.
        self.blocks = torch.zeros(BLOCKS, 2, len(names), chains, dtype=torch.float64, device=device)
        self.trace = torch.zeros(TRACE_STEPS, len(names), min(chains, TRACE_CHAINS), device=device)

    def add(self, values: Tensor) -> None:
        """Record one step [names, C] of all chains."""
        if self.steps == BLOCKS * self.block_length:
            joined = self.blocks[0::2] + self.blocks[1::2]
            self.blocks = torch.cat([joined, torch.zeros_like(joined)])
            self.block_length *= 2
        self.blocks[self.steps // self.block_length] += torch.stack([values, values**2])
        if self.steps < TRACE_STEPS:
            self.trace[self.steps] = values[:, :TRACE_CHAINS]
        self.steps += 1

    def summary(self) -> dict[str, Any]:
        """Return for each series its `drift` between the halves in errors,
        split `r_hat` and time `tau`.
        """
        half = self.steps // self.block_length // 2
        length = half * self.block_length
        chains = self.blocks.shape[-1]
        if length < 2:
            return {}
        halves = torch.stack([self.blocks[:half].sum(0), self.blocks[half : 2 * half].sum(0)], 2)
        means, squares = (halves / length).cpu()  # each [names, 2, C]
        within = (squares - means**2).mean((1, 2)).clamp(min=0) * length / (length - 1)
        r_hat = ((length - 1) / length + means.flatten(1).var(1) / within).sqrt()
        trace = self.trace[: self.steps].cpu()
        times = torch.tensor([autocorrelation(series).time for series in trace.unbind(1)])
        change = means[:, 1] - means[:, 0]
        variance = change.var(1) if chains >= 32 else 4 * times * within / length
        drift = change.mean(1) / (variance / chains).sqrt()
        found = {"drift": drift, "r_hat": r_hat, "tau": times}
        return {"half_length": length} | {
            key: dict(zip(self.names, map(finite, values.tolist()), strict=True))
            for key, values in found.items()
        }


class TailMonitor:
    """The largest deviations of the improved sign, which are what its error bar rests on."""

    def __init__(self, device: torch.device) -> None:
        self.largest = torch.zeros(TAIL, dtype=torch.float64, device=device)
        self.squares = self.largest.new_zeros(())
        self.count = 0

    def add(self, deviations: Tensor) -> None:
        self.largest = torch.cat([self.largest, deviations.abs()]).topk(TAIL).values
        self.squares = self.squares + deviations.square().sum()
        self.count += len(deviations)

    def summary(self) -> dict[str, Any]:
        """Return the Pareto shape of the tail, the largest deviation,
        and its share of the variance.
        """
        tail = self.largest[: min(TAIL, self.count // 5, int(3 * self.count**0.5))].cpu()
        share = float(self.largest[0] ** 2 / self.squares)
        found = {
            "pareto_k": pareto_shape(tail),
            "largest": float(self.largest[0]),
            "largest_share": share,
        }
        return {name: finite(value) for name, value in found.items()}


def pareto_shape(tail: Tensor) -> float:
    """Estimate k-hat of a generalized Pareto law for the largest values, by Zhang and Stephens
    (2009).

    The variance exists for k < 1/2, and the mean for k < 1.
    """
    if len(tail) < SHORTEST_TAIL:
        return math.nan
    excess = (tail - tail.min()).sort().values[1:]
    quartile = excess[len(excess) // 4]
    if not quartile > 1e-9 * tail.max():  # a few distinct values, as with the plain sign
        return math.nan
    points = FEWEST_GRID_POINTS + int(len(excess) ** 0.5)
    grid = torch.arange(0.5, points, dtype=torch.float64)
    theta = 1 / excess[-1] + (1 - (points / grid).sqrt()) / (3 * quartile)
    shape = torch.log1p(-theta[:, None] * excess).mean(1)
    likelihood = len(excess) * ((-theta / shape).log() - shape - 1)
    return float(torch.log1p(-(likelihood.softmax(0) @ theta) * excess).mean())


def finite(value: float) -> float | None:
    """Return None in place of NaN or infinity, which strict JSON does not have."""
    return value if math.isfinite(value) else None
