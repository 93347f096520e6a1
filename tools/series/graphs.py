"""The connected multigraphs with no bridge, each once."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from functools import cache

import igraph

Bundle = tuple[int, int, int]  # two vertices, and the number of edges between them
Graph = tuple[Bundle, ...]


def vertices(graph: Graph) -> int:
    return 1 + max(max(u, v) for u, v, _ in graph)


def degrees(graph: Graph) -> list[int]:
    return [sum(n for u, v, n in graph if x in (u, v)) for x in range(vertices(graph))]


def canonical(bundles: Iterable[Bundle]) -> tuple[Graph, int]:
    """Return the graph in its standard numbering, and the number of its symmetries."""
    counts = Counter[tuple[int, int]]()
    for u, v, n in bundles:
        counts[min(u, v), max(u, v)] += n
    index = {x: k for k, x in enumerate(sorted({x for pair in counts for x in pair}))}
    # Each bundle becomes a vertex, coloured by its number of edges.
    links = [(index[x], len(index) + k) for k, pair in enumerate(counts) for x in pair]
    colours = [0] * len(index) + list(counts.values())
    simple = igraph.Graph(len(colours), links)
    simple.vs["old"] = range(len(colours))
    order = simple.permute_vertices(simple.canonical_permutation(color=colours)).vs["old"]
    rank = {old: k for k, old in enumerate(x for x in order if x < len(index))}
    renamed = ((rank[index[u]], rank[index[v]], n) for (u, v), n in counts.items())
    symmetries = simple.count_automorphisms(color=colours)
    return (
        tuple(sorted((min(u, v), max(u, v), n) for u, v, n in renamed)),
        symmetries * math.prod(map(math.factorial, counts.values())),
    )


def without_edge(graph: Graph, bundle: int) -> list[Bundle]:
    return [(u, v, n - (k == bundle)) for k, (u, v, n) in enumerate(graph) if n - (k == bundle)]


@cache
def bridgeless(edges: int) -> dict[Graph, int]:
    """Return each such graph with its symmetries.

    Every one comes from a smaller one by adding an edge, by putting a vertex on an edge, or by
    hanging a new vertex on two edges.
    """
    if edges <= 2:
        return dict([canonical([(0, 1, 2)])]) if edges == 2 else {}
    made = []
    for graph in bridgeless(edges - 1):
        new = vertices(graph)
        made += [[*graph, (u, v, 1)] for u, v in itertools.combinations(range(new), 2)]
        made += [
            [*without_edge(graph, k), (u, new, 1), (v, new, 1)] for k, (u, v, _) in enumerate(graph)
        ]
    for graph in bridgeless(edges - 2):
        made += [[*graph, (u, vertices(graph), 2)] for u in range(vertices(graph))]
    return dict(sorted(map(canonical, made)))


def with_short_chains(graph: Graph) -> Graph:
    """Shorten each chain of vertices of degree two to one vertex, as far as that makes no loop."""
    degree = degrees(graph)
    for k, (u, v, n) in enumerate(graph):
        if n == 1 and degree[u] == degree[v] == 2:
            rest = without_edge(graph, k)
            return with_short_chains(
                canonical((u if a == v else a, u if b == v else b, m) for a, b, m in rest)[0]
            )
    return graph
