"""The sums hom(G) of all graphs, as one program whose steps they share.

A vertex with one neighbour is summed into a factor of that neighbour. One with two is summed into
a kernel between them, and kernels between the same two vertices multiply. What is left is a core,
in which every vertex has three neighbours or more. `methods/series/sums.py` runs the program.
"""

import itertools
from collections import defaultdict
from functools import cache, reduce
from typing import Any

import numpy as np

from ...magnets.anisotropy import Array
from ...methods.series.program import BOND, CHAIN, HANGING, ONE, PARALLEL, PRODUCT
from .graphs import Graph

# A kernel is (BOND, power), (CHAIN, kernel, factor, kernel) or (PARALLEL, kernel, kernel). A factor
# is (ONE,), (HANGING, kernel, factor, kernel) or (PRODUCT, factor, factor). The last entry of a
# hanging factor multiplies its first, and is (BOND, 0) if there is nothing to multiply by.
Node = tuple[Any, ...]
Links = dict[int, dict[int, Node]]


@cache
def edges(node: Node) -> int:
    return node[1] if node[0] == BOND else sum(map(edges, node[1:]))


@cache
def reach(kernel: Node) -> int:
    """Return the most bonds that can lie between the kernel's two sites."""
    if kernel[0] == BOND:
        return 1
    return (
        reach(kernel[1]) + reach(kernel[3]) if kernel[0] == CHAIN else min(map(reach, kernel[1:]))
    )


def _parts(node: Node, kind: int) -> list[Node]:
    return [x for part in node[1:] for x in _parts(part, kind)] if node[0] == kind else [node]


def _joined(kind: int, *nodes: Node) -> Node:
    """Multiply nodes in a standard order, so that equal products are found to be equal."""
    parts = [x for node in nodes for x in _parts(node, kind) if x != (ONE,)]
    if power := sum(x[1] for x in parts if x[0] == BOND):
        parts = [(BOND, power), *(x for x in parts if x[0] != BOND)]
    ordered = sorted(parts, key=lambda x: (edges(x), repr(x))) or [(ONE,)]
    return reduce(lambda x, y: (kind, x, y), ordered)


def _chained(first: Node, factor: Node, second: Node) -> Node:
    if second[0] == CHAIN:
        return _chained(_chained(first, factor, second[1]), second[2], second[3])
    return (CHAIN, first, factor, second)


def _hanging(kernel: Node, factor: Node) -> Node:
    if kernel[0] == CHAIN:
        return _hanging(kernel[1], _joined(PRODUCT, kernel[2], _hanging(kernel[3], factor)))
    first, second = kernel[1:] if kernel[0] == PARALLEL else (kernel, (BOND, 0))
    return (HANGING, first, factor, second)


def reduced(graph: Graph) -> tuple[Links, dict[int, Node]]:
    """Return the kernels of the core and the factors of its vertices. It may be a single vertex."""
    links: Links = defaultdict(dict)
    for u, v, count in graph:
        links[u][v] = links[v][u] = (BOND, count)
    factors: dict[int, Node] = dict.fromkeys(links, (ONE,))

    def cost(x: int) -> tuple[int, int]:
        return len(links[x]), sum(map(edges, [factors[x], *links[x].values()]))

    while len(links) > 1 and len(links[x := min(links, key=cost)]) <= 2:
        out = links.pop(x)
        factor = factors.pop(x)
        into = {u: links[u].pop(x) for u in out}
        for u in out:
            if len(out) == 1:
                factors[u] = _joined(PRODUCT, factors[u], _hanging(into[u], factor))
            for v in out.keys() - {u}:
                path = _chained(into[u], factor, out[v])
                links[u][v] = _joined(PARALLEL, links[u][v], path) if v in links[u] else path
    return links, factors


def ordered_core(links: Links) -> tuple[list[int], list[int]]:
    """Return the vertices from the root on, and how many bonds each may lie from the root.

    They are summed from the last to the first. The root is the one that makes that cheapest, if
    the sites within r bonds are taken to be 4 r^2.
    """
    options = []
    for root in links:
        radius = {x: 0 if x == root else 99 for x in links}
        for _, u in itertools.product(links, repeat=2):
            radius[u] = min(radius[u], *(radius[v] + reach(x) for v, x in links[u].items()))
        left = {u: set(links[u]) - {root} for u in links if u != root}
        order = []
        work = 0.0
        while left:
            sizes = {
                u: np.prod([4 * radius[x] ** 2 for x in (u, *left[u])])
                * 9 ** max(len(left[u]) - 2, 0)
                for u in left
            }
            order.append(x := min(sizes, key=sizes.__getitem__))
            work = work + sizes[x]
            neighbours = left.pop(x)
            for u in neighbours:
                left[u] = (left[u] | neighbours) - {u, x}
        options.append((work, [root, *order[::-1]], radius))
    _, order, radius = min(options, key=lambda x: x[0])
    return order, [radius[x] for x in order]


def compiled(weights: dict[Graph, Array], most_vertices: int) -> dict[str, Any]:
    """Return the arrays of the program, for `weights` [2, spins] in ln Z and in chi T."""
    numbers: dict[Node, int] = {}
    nodes: list[list[int]] = []  # kind, three operands, depth, and the fewest edges that need it
    terms: dict[tuple[int, ...], Array] = {}

    def number(node: Node, order: int) -> int:
        if node not in numbers:
            operands = [node[1]] if node[0] == BOND else [number(x, order) for x in node[1:]]
            depth = 0 if node[0] in (BOND, ONE) else 1 + max(nodes[x][4] for x in operands)
            numbers[node] = len(nodes)
            nodes.append([node[0], *(*operands, 0, 0, 0)[:3], depth, order])
        return numbers[node]

    for graph in sorted(weights, key=lambda x: sum(n for _, _, n in x)):
        order = sum(n for _, _, n in graph)
        (links, factors) = reduced(graph)
        vertices, radii = ordered_core(links) if len(links) > 1 else (list(links), [0])
        row = np.full((most_vertices + 1, most_vertices), -1)
        row[-1, : len(radii)] = radii
        for (i, u), (j, v) in itertools.combinations_with_replacement(enumerate(vertices), 2):
            if i == j or v in links[u]:
                row[i, j] = number(factors[u] if i == j else links[u][v], order)
        key = (order, *row.flatten().tolist())
        terms[key] = terms.get(key, 0) + weights[graph]
    return {
        "nodes": np.array(nodes, dtype=np.int32),
        "terms": np.array(list(terms), dtype=np.int32),
        "weights": np.array(list(terms.values())),
    }
