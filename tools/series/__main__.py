"""Make methods/series/graphs.npz anew, in some ten minutes: python -m ncv_torch.tools.series."""

from collections import defaultdict
from typing import Any

import numpy as np

from ...magnets.anisotropy import Array
from ...methods.series.program import CORE_VERTICES, FILE, FORMAT, ORDER
from .graphs import Graph, bridgeless, canonical, without_edge
from .program import compiled
from .weights import SPINS, weight


def program(order: int) -> dict[str, Any]:
    """Return the program for chi to this order, and for ln Z to the next.

    The sum of <S_i.S_j> over all pairs is the slope of ln Z by a coupling between every two
    distinct sites. That takes one edge out of a graph, less the case that its two ends coincide.
    """
    weights: dict[Graph, Array] = defaultdict(lambda: np.zeros((2, len(SPINS))))
    for edges in range(2, order + 2):
        for graph, symmetries in bridgeless(edges).items():
            weights[graph][0] += (value := weight(graph) / symmetries)
            for k, (u, v, count) in enumerate(graph):
                rest = without_edge(graph, k)
                weights[canonical(rest)[0]][1] += 2 / 3 * count * value
                if count == 1:  # or else merging the ends would join a site to itself
                    merged = ((u if a == v else a, u if b == v else b, n) for a, b, n in rest)
                    weights[canonical(merged)[0]][1] -= 2 / 3 * value
    # Many weights vanish, by a symmetry that reverses the order at one vertex alone.
    needed = {graph: x for graph, x in weights.items() if abs(x[:, -1]).max() > 1e-9}
    return compiled(needed, CORE_VERTICES) | {"format": FORMAT}


if __name__ == "__main__":
    np.savez_compressed(FILE, **program(ORDER))
