"""Strings for a user's own control variate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..magnets.lattice import Lattice
from .batch import concatenate
from .rsse import Sampler
from .topology.graph import Graph


@dataclass(frozen=True)
class Samples:
    """S operator strings, drawn with the probability |W| / sum |W|, on the CPU.

    W = sign (beta / 2)^n / n! 2^loops prod |J|. For any two normalized distributions q+ and q- on
    strings of at most `cutoff` operators, h = (q+ - q-) / |W| has the mean zero. Samples of one
    `chain` are correlated, and those of different chains are independent.
    """

    strings: Tensor  # int64 [S, L]: bonds, numbered as in `lattice.bonds`, then -1
    sign: Tensor  # float64 [S]
    order: Tensor  # int64 [S], the number n of operators
    loops: Tensor  # int64 [S]
    log_weight: Tensor  # float64 [S], ln |W|
    chain: Tensor  # int64 [S]
    lattice: Lattice
    beta: float
    cutoff: int
    seed: int

    def tensors(self) -> dict[str, Tensor]:
        """Return plain tensors for `torch.save`, which open again where only torch is installed."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def draw_samples(sampler: Sampler, count: int, thin: int, seed: int) -> Samples:
    """Draw one sample of each warm chain after every `thin` sweeps."""
    parts = []
    signs = []
    for _ in range(-(-count // sampler.chains)):
        sampler.sweep(thin)
        parts.append(sampler.strings().to("cpu", torch.int16))
        signs.append(sampler.sign.cpu())
    strings = concatenate(parts)[:count].long()
    graph = Graph(sampler.lattice)
    loops = graph.count_loops(strings)
    return Samples(
        strings,
        torch.cat(signs)[:count],
        (strings >= 0).sum(1),
        loops,
        graph.log_weight(strings, loops, sampler.beta),
        torch.arange(count) % sampler.chains,
        sampler.lattice,
        sampler.beta,
        sampler.cutoff,
        seed,
    )
