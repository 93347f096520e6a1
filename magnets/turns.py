"""Whether the sites can be turned so that every bond is satisfied."""

from collections.abc import Sequence

import numpy as np

Rule = tuple[int, int, int, int]  # the sites i and j, a sign and a step


def can_be_satisfied(sites: int, rules: Sequence[Rule], modulus: int) -> bool:
    """Tell whether the sites have turns t with t_j = sign t_i + step, within the `modulus`.

    A graph has a node for each site and each of its turns, and the rules are its edges. A choice of
    one site's turn forces those of its whole connected component. It is free of contradiction if
    that component holds no other turn of the same site.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not rules:
        return True
    first, second, sign, step = np.array(rules).T[:, :, None]
    turns = np.arange(modulus)
    starts = (first * modulus + turns).ravel()
    ends = (second * modulus + (sign * turns + step) % modulus).ravel()
    graph = coo_array((np.ones(len(starts)), (starts, ends)), (sites * modulus,) * 2)
    component = connected_components(graph.tocsr(), directed=False)[1].reshape(sites, modulus)
    sharing = (component[:, :, None] == component[:, None, :]).sum(2)
    return bool((sharing == 1).any(1).all())
