"""The weight of a graph: the product of its vertices' cumulants, averaged over the edges' order.

The cumulants of every spin follow from those of spin 1/2. A time-ordered exponential of spin
operators is a rotation, whose normalized trace is 1 + t for spin 1/2 and U_2S(1 + t) / (2S + 1) for
spin S, with Chebyshev's polynomial of the second kind. The logarithm of that is sum_j f_j t^j / j!,
so a cumulant is sum_j f_j(S) T_j. T_j sums the products of spin-1/2 traces over all partitions of
the legs into j blocks. One contraction with the index j left open therefore serves every spin.
"""

import itertools
import math
from functools import cache

import numpy as np

from ...magnets.anisotropy import Array
from .graphs import Graph, degrees, vertices, with_short_chains

SPINS = np.arange(1, 8) / 2
# S^x, i S^y and S^z, which keeps all real. The scalar product then has a minus sign.
MATRICES = np.array([[[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[1, 0], [0, -1]]]) / 2
METRIC = np.array([1, -1, 1])


@cache
def factors(blocks: int) -> Array:
    """Return f_j [spins], from the roots of Chebyshev's polynomial."""
    roots = (np.cos(np.pi * np.arange(1, 2 * s + 1) / (2 * s + 1)) for s in SPINS)
    sums = np.array([((1 - x) ** -float(blocks)).sum() for x in roots])
    return (-1) ** (blocks - 1) * math.factorial(blocks - 1) * sums


@cache
def partitioned(legs: int, blocks: int) -> Array:
    """Return T_j, with an axis of three components for each leg in the order of time."""
    if blocks == 1:
        word = np.eye(2)
        for _ in range(legs):
            word = word[..., None, :, :] @ MATRICES
        return np.asarray(np.trace(word, axis1=-2, axis2=-1) / 2)
    total = np.zeros((3,) * legs)
    for size in range(
        2, legs - 2 * blocks + 3
    ):  # of the first leg's block. One of a single leg is zero
        product = np.multiply.outer(partitioned(size, 1), partitioned(legs - size, blocks - 1))
        for others in itertools.combinations(range(1, legs), size - 1):
            axes = [0, *others, *(x for x in range(1, legs) if x not in others)]
            total += product.transpose(np.argsort(axes))
    return total


@cache
def train(legs: int) -> list[Array]:
    """Return the T_j as a tensor train [before, component, after], which ends in the index j."""
    rest = np.stack([partitioned(legs, j + 1) for j in range(legs // 2)], -1).reshape(1, -1)
    cores = []
    for _ in range(legs - 1):
        left, values, right = np.linalg.svd(rest.reshape(3 * len(rest), -1), full_matrices=False)
        kept = values > 1e-12 * values[0]
        cores.append(left[:, kept].reshape(len(rest), 3, -1))
        rest = values[kept, None] * right[kept]
    return [*cores, rest.reshape(len(rest), 3, -1)]


def _step(state: Array, u: int, v: int, first: Array, second: Array) -> Array:
    """Let one edge act: advance the trains of both its vertices, and sum over its component."""
    shape = list(state.shape)
    order = [u, *(k for k in range(state.ndim) if k not in (u, v)), v]
    halfway = state.transpose(order).reshape(-1, len(second)) @ second.transpose(1, 0, 2)
    joined = (first * METRIC[:, None]).transpose(2, 1, 0).reshape(first.shape[2], -1)
    shape[u] = first.shape[2]
    shape[v] = second.shape[2]
    found = (joined @ halfway.reshape(joined.shape[1], -1)).reshape([shape[k] for k in order])
    return found.transpose([order.index(k) for k in range(state.ndim)])


@cache
def _contracted(graph: Graph) -> Array:
    """Sum over the orders of the edges, as paths through the counts of those that have acted.

    The traces are cyclic, so an edge of the thinnest bundle may always act first.
    """
    whole = tuple(n for _, _, n in graph)
    trains = list(map(train, degrees(graph)))
    states = {(0,) * len(graph): np.ones((1,) * len(trains))}
    thinnest = whole.index(min(whole))
    for turn in range(sum(whole)):
        later: dict[tuple[int, ...], Array] = {}
        for done, state in states.items():
            at = [0] * len(trains)
            for (u, v, _), n in zip(graph, done, strict=True):
                at[u], at[v] = at[u] + n, at[v] + n
            for k, (u, v, n) in enumerate(graph):
                if done[k] < n and (turn or k == thinnest):
                    after = (*done[:k], done[k] + 1, *done[k + 1 :])
                    step = _step(state, u, v, trains[u][at[u]], trains[v][at[v]])
                    later[after] = later[after] + step if after in later else step
        states = later
    orders = math.factorial(sum(whole) - 1) * min(whole) / math.prod(map(math.factorial, whole))
    found = np.multiply.outer(np.ones(len(SPINS)), states[whole]) / orders
    for _ in trains:
        spins = np.array([factors(j + 1) for j in range(found.shape[1])])
        found = np.einsum("sj...,js->s...", found, spins)
    return found


def weight(graph: Graph) -> Array:
    """Return the weight for each of the `SPINS`. A further vertex on a chain adds S (S + 1) / 3."""
    short = with_short_chains(graph)
    return _contracted(short) * (SPINS * (SPINS + 1) / 3) ** (vertices(graph) - vertices(short))
