"""The coefficients of the series: hom(G) of every graph, times its weight."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .network import TensorNetwork
from .program import BOND, CHAIN, HANGING, ONE, PARALLEL, GraphTerms, Program, program

CHUNK_ENTRIES = 1 << 19  # of a tensor that is worked on at once, which then stays in the cache
LETTERS = "abcdefg"  # for the vertices of a term


class SeriesCoefficients(NamedTuple):
    """The coefficients of beta^n from n = 0, per site."""

    log_z: list[float]
    susceptibility: list[float]  # of chi T


class LatticeSums:
    """The kernels and factors of one network, in units of its `scale`."""

    def __init__(self, network: TensorNetwork, steps: Program, device: torch.device) -> None:
        self.network = network
        self.device = device
        self.pairs = cache(lambda *sizes: network.pairs(*sizes).to(device))
        self.within = cache(network.within)
        kinds = steps.nodes[:, 0]
        is_kernel = kinds <= PARALLEL
        couplings = network.couplings.to(device) / network.scale
        self.place = is_kernel.cumsum(0).where(is_kernel, (~is_kernel).cumsum(0)).to(device) - 1
        self.kernels = couplings.new_empty(int(is_kernel.sum()), *couplings.shape)
        self.factors = couplings.new_ones(int((~is_kernel).sum()), network.sites)
        # The nodes of one depth and kind need only earlier ones, and are made together.
        for depth, kind in steps.nodes[:, [4, 0]].unique(dim=0).tolist():
            numbers = ((steps.nodes[:, 4] == depth) & (kinds == kind)).nonzero()[:, 0]
            for chunk in numbers.split(max(CHUNK_ENTRIES // network.entries, 1)):
                operands = steps.nodes[chunk, 1:4].T.to(device)
                places = self.place[chunk]
                if kind == BOND:
                    self.kernels[places] = couplings ** operands[0].view(-1, *[1] * couplings.dim())
                elif kind != ONE:
                    target = self.kernels if kind <= PARALLEL else self.factors
                    target[places] = self._made(kind, *self.place[operands])

    def _made(self, kind: int, first: Tensor, second: Tensor, third: Tensor) -> Tensor:
        kernels = self.kernels
        factors = self.factors
        if kind == CHAIN:
            return self.network.chained(kernels[first], factors[second], kernels[third])
        if kind == PARALLEL:
            return kernels[first] * kernels[second]
        if kind == HANGING:
            both = (kernels[first] * kernels[third])[..., None].flatten(3).sum(3)
            return (both @ factors[second][..., None])[..., 0]
        return factors[first] * factors[second]

    def hom(self, terms: GraphTerms) -> Tensor:
        """Return the sum of each term, per site."""
        sizes = list(map(self.within, terms.radii))
        chunk = max(CHUNK_ENTRIES // (self.network.sites * _largest(terms, sizes)[0]), 1)
        rows = torch.arange(len(terms.edges)).split(chunk)
        return torch.cat(
            [self._contracted({k: x[part] for k, x in terms.links.items()}, sizes) for part in rows]
        )

    def _contracted(self, links: dict[tuple[int, int], Tensor], sizes: list[int]) -> Tensor:
        """Put the first vertex on each site of a cell, and sum over the others from the last on.

        Each tensor is [terms, roots, ...], with an axis for each of the vertices that key it.
        """
        tensors: dict[str, Tensor] = {}

        def include(key: str, values: Tensor) -> None:
            tensors[key] = tensors[key] * values if key in tensors else values

        cells = self.network.entries // self.network.sites**2
        for (i, j), nodes in links.items():
            places = self.place[nodes][:, None, None, None]
            if i == j:
                values = self.factors[places, self.pairs(1, sizes[j]) // cells % self.network.sites]
            else:
                values = self.kernels.take(
                    places * self.network.entries + self.pairs(sizes[i], sizes[j])
                )
            key = "".join(LETTERS[k] for k in sorted({i, j} - {0}))
            include(key, values.view(*values.shape[:2], *(sizes[LETTERS.index(x)] for x in key)))
        for letter in LETTERS[len(sizes) - 1 : 0 : -1]:
            keys = sorted((x for x in tensors if letter in x), key=len)
            left = "".join(sorted(set("".join(keys)) - {letter}))
            formula = f"{','.join(f'tr{x}' for x in keys)}->tr{left}"
            include(left, torch.einsum(formula, *map(tensors.pop, keys)))
        return tensors[""].mean(1)


def _largest(terms: GraphTerms, sizes: list[int]) -> tuple[int, float]:
    """Return the entries of the largest tensor of one term and root, and roughly its seconds."""
    keys = {frozenset(pair) - {0} for pair in terms.links}
    entries = [math.prod(sizes[k] for k in x) for x in keys]
    products = 0
    for vertex in range(len(sizes) - 1, 0, -1):
        joined = frozenset().union(*(x for x in keys if vertex in x))
        keys = {x for x in keys if vertex not in x} | {joined - {vertex}}
        entries.append(math.prod(sizes[k] for k in joined - {vertex}))
        products += entries[-1] * sizes[vertex]
    return max(entries), 6e-9 * sum(entries) + 6e-11 * products


def cost(network: TensorNetwork, order: int) -> tuple[float, float]:
    """Return the rough seconds on a CPU core, and the bytes."""
    steps = program(order)
    kinds = steps.nodes[:, 0].bincount(minlength=6).tolist()
    kernels = sum(kinds[: PARALLEL + 1])
    each = 3e-8 + 1e-9 * network.sites if network.shape else 1e-10 * network.sites
    seconds = network.entries * (4e-9 * (kernels + kinds[HANGING]) + each * kinds[CHAIN])
    if (memory := 8.0 * network.entries * kernels) > 1e11 or network.entries > 5e6:
        return 2 * seconds, 2 * memory  # the distances alone would take long to find
    within = cache(network.within)
    largest = 0
    for terms in steps.terms:
        entries, work = _largest(terms, list(map(within, terms.radii)))
        seconds += 3e-4 + len(terms.edges) * network.sites * work
        largest = max(largest, entries)
    return seconds, memory + 40.0 * network.sites * largest


def coefficients(
    network: TensorNetwork, spin: float, order: int, device: torch.device
) -> SeriesCoefficients:
    """Return the coefficients of chi T to this `order`, and those of ln Z to the next."""
    steps = program(order)
    found = torch.zeros(order + 2, 2, dtype=torch.float64)
    sums = LatticeSums(network, steps, device)
    for terms in steps.terms:
        found.index_add_(
            0,
            terms.edges,
            terms.weights[:, :, round(2 * spin) - 1] * sums.hom(terms).cpu()[:, None],
        )
    found *= ((-network.scale) ** torch.arange(order + 2).double())[:, None]
    log_z, chi = (found[1:] + 0.0).T.tolist()
    return SeriesCoefficients([math.log(2 * spin + 1), *log_z], [spin * (spin + 1) / 3, *chi[:-1]])
