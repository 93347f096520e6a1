"""The bonds that frustrate a magnet."""

import numpy as np

from .anisotropy import Array, Mask
from .lattice import Lattice


def two_colouring(lattice: Lattice) -> Array:
    """Return +1 or -1 for each site, such that most bonds are satisfied.

    The colours satisfy a spanning tree of the strongest bonds. Then single sites change their
    colour while that lowers the classical energy. The best colouring of all is NP-hard to find.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    (first, second) = np.array(lattice.bonds).T
    spins = np.array(lattice.halves)
    sizes = np.array(lattice.couplings) * spins[first] * spins[second]
    shape = (lattice.sites,) * 2
    couplings = coo_array(
        (np.r_[sizes, sizes], (np.r_[first, second], np.r_[second, first])), shape
    ).tocsr()
    rank = 1.0 + np.argsort(np.argsort(-abs(sizes), kind="stable"))
    ends = first.astype(np.int32), second.astype(np.int32)
    tree = minimum_spanning_tree(coo_array((rank, ends), shape))
    colour = np.zeros(lattice.sites)
    while (left := np.flatnonzero(colour == 0)).size:
        (root, *order), parent = breadth_first_order(tree, left[0], directed=False)
        colour[root] = 1
        for site, coupling in zip(
            order, couplings[order, parent[order]] if order else (), strict=True
        ):
            colour[site] = -np.sign(coupling) * colour[parent[site]]
    while (gains := colour * (couplings @ colour)).max() > 1e-9 * abs(sizes).max():
        colour[gains.argmax()] *= -1
    return colour


def unsatisfied(lattice: Lattice) -> Mask:
    """Tell for each bond whether a good two-colouring of the sites leaves it unsatisfied."""
    products = two_colouring(lattice)[np.array(lattice.bonds)].prod(1)
    return np.asarray(np.array(lattice.couplings) * products > 0)
