"""The graphs of the series and their weights, as the program that `tools/series` has stored.

Its nodes are kernels K(x, y) and factors f(x) on the sites, each made of earlier ones:

    BOND      J(x, y)^n                      ONE       1
    CHAIN     sum_z A(x, z) f(z) B(z, y)     HANGING   sum_y A(x, y) B(x, y) f(y)
    PARALLEL  A(x, y) B(x, y)                PRODUCT   f(x) g(x)

A term has a factor on each of its vertices and kernels between them, and is summed over all sites.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FILE = Path(__file__).with_name("graphs.npz")
FORMAT = 1
ORDER = 10  # of chi. That of ln Z is one higher
CORE_VERTICES = 7  # the most that a term of 11 edges has
BOND, CHAIN, PARALLEL, ONE, HANGING, PRODUCT = range(6)


class GraphTerms(NamedTuple):
    """The terms of the graphs of one shape.

    Each vertex lies within its radius, in bonds, of the first.
    """

    radii: list[int]
    links: dict[tuple[int, int], Tensor]  # the nodes [terms]: a factor if both ends are the same
    edges: Tensor  # [terms]
    weights: Tensor  # [terms, 2, spins], in ln Z and in chi T


class Program(NamedTuple):
    nodes: Tensor  # [nodes, 5]: the kind, three operands, and the depth
    terms: list[GraphTerms]


@cache
def program(order: int) -> Program:
    """Return the part that chi to this order needs, and ln Z to the next."""
    with np.load(FILE) as stored:
        nodes, terms, weights = (stored[x] for x in ("nodes", "terms", "weights"))
    # The graphs of the last order are needed only for ln Z.
    kept = (terms[:, 0] <= order) | ((terms[:, 0] == order + 1) & weights[:, 0].any(1))
    edges = terms[kept, 0]
    rows = terms[kept, 1:]
    weights = weights[kept]
    rows = rows.reshape(len(rows), CORE_VERTICES + 1, CORE_VERTICES)
    shapes = np.c_[rows[:, -1], (rows[:, :-1] >= 0).reshape(len(rows), -1)].astype(np.int8)
    members: dict[bytes, list[int]] = {}
    for number, shape in enumerate(shapes):
        members.setdefault(shape.tobytes(), []).append(number)
    found = []
    for chosen in members.values():
        first = rows[chosen[0]]
        table = torch.tensor(rows[chosen]).long()
        links = {(i, j): table[:, i, j] for i, j in np.argwhere(first[:-1] >= 0).tolist()}
        radii = first[-1][first[-1] >= 0].tolist()
        found.append(
            GraphTerms(
                radii, links, torch.tensor(edges[chosen]).long(), torch.tensor(weights[chosen])
            )
        )
    return Program(torch.tensor(nodes[nodes[:, 5] <= order + 1, :5]).long(), found)
