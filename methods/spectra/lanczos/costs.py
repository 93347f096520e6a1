"""How many steps, bytes and seconds Lanczos needs.

The figures were fitted to timings on one CPU core. They plan a run before it starts, and use no
clock, so that a seed gives the same result on any machine.
"""

import math
from functools import lru_cache

import numpy as np

from ....magnets.hamiltonian import probes_of
from ....magnets.lattice import Lattice
from .cover import cover

DENSE_STATES = 600  # a sector up to this size is diagonalized whole, which is no slower
BLOCK = 8  # vectors that run together. More would resolve higher degeneracies, at a quadratic cost
SMALL_BLOCK = 4  # the smallest that deflates levels, and whose scatter gives correlations an error
# Past these steps the projected matrix costs more than the recursion: in all, and for deflation.
MOST_STEPS = 400
MOST_TO_DEFLATE = 150
MOST_STATES = (1 << 31) - 64  # of a sector, whose rows are counted in int32
PAIR_BYTES = 1 << 30  # for the thermal states of one rerun
IDLE_BYTES = 7e8  # of a process with PyTorch, and of building the small matrices


def fewest_vectors(lattice: Lattice, with_pairs: bool) -> int:
    """Return the smallest block. Errors that come from the vectors' scatter need several."""
    return SMALL_BLOCK if with_pairs or not lattice.conserves_moment else 1


def is_double(lattice: Lattice) -> bool:
    """Tell whether M and chi are differences between runs at nearby fields, which need float64."""
    return not lattice.conserves_moment and bool(probes_of(lattice).any())


def copies(lattice: Lattice) -> int:
    """Count the real numbers that each state takes in a vector."""
    return 2 if lattice.anisotropy and not lattice.anisotropy.is_real else 1


def effort(lattice: Lattice, fields: int, with_pairs: bool) -> float:
    """Count the runs that one block takes, where a run in float64 counts double."""
    runs = 3 if with_pairs else 1
    return 2.0 * fields * (runs + 2 + 2 * lattice.has_own_moment) if is_double(lattice) else runs


@lru_cache(maxsize=32)
def largest_level(lattice: Lattice) -> float:
    """Return a bound on |H| with no field."""
    if lattice.anisotropy:
        spins = np.array(lattice.halves) / 2
        bonds = (
            np.linalg.norm(lattice.tensors, "nuc", (1, 2)) @ spins[np.array(lattice.bonds)].prod(-1)
            if lattice.bonds
            else 0
        )
        if lattice.has_multipoles:
            return float(bonds + sum(np.linalg.norm(x, 2) for x in lattice.ion_matrices.values()))
        return float(bonds + np.linalg.norm(lattice.single_ions, 2, (1, 2)) @ (spins * (spins + 1)))
    pairs = ((lattice.halves[i], lattice.halves[j]) for i, j in lattice.bonds)
    return sum(
        abs(x) * min(pair) * (max(pair) + 2) / 4
        for x, pair in zip(lattice.couplings, pairs, strict=True)
    )


def expected_steps(lattice: Lattice, beta: float) -> int:
    """Return the steps of Gauss's rule: about the root of beta times the width,
    until the low levels are found.
    """
    return int(min(9 + 1.3 * math.sqrt(beta * largest_level(lattice)), 100))


def sampled_sectors(lattice: Lattice) -> dict[int, int]:
    return {twice: size for twice, size in lattice.sectors.items() if size > DENSE_STATES}


def _elements(lattice: Lattice) -> int:
    """Return a bond's matrix elements in one row, relative to those of an isotropic bond."""
    return copies(lattice) * (1, 4, 2)[lattice.modulus]


def sector_seconds(lattice: Lattice, states: int, vectors: int, steps: int) -> float:
    """Time one block in one sector. The last term is for diagonalizing the projected matrix."""
    groups = cover(lattice)
    each = 3e-9 + 1.5e-9 * len(groups) + 5e-11 * _elements(lattice) * len(lattice.bonds)
    recursion = copies(lattice) * states * (vectors + 0.6) * (steps + 4) * each + 1e-3 * steps
    return recursion + 6e-10 * (vectors * steps) ** 3


def pass_seconds(lattice: Lattice, vectors: int, beta: float) -> float:
    """Time one block in every sector."""
    steps = expected_steps(lattice, beta)
    return sum(
        sector_seconds(lattice, x, vectors, steps) for x in sampled_sectors(lattice).values()
    )


def process_bytes(lattice: Lattice, vectors: int, with_pairs: bool) -> float:
    """Add up the three buffers, the reorderings between the groups, and the groups' matrices."""
    groups = cover(lattice)
    states = copies(lattice) * max(lattice.sectors.values())
    sizes = (math.prod(lattice.halves[k] + 1 for k in x.sites) for x in groups)
    per_bond = (0.5 if lattice.spins is None else 1.6) * _elements(lattice) * copies(lattice)
    vectors, per_bond = (2 * vectors, 8 * per_bond) if is_double(lattice) else (vectors, per_bond)
    matrices = sum(
        8 * size * (3 + per_bond * len(x.bonds)) for size, x in zip(sizes, groups, strict=True)
    )
    thermal = max(min(PAIR_BYTES, 4e3 * states), 4 * states * vectors) * with_pairs
    return (
        IDLE_BYTES
        + matrices
        + thermal
        + 4 * states * (3 * vectors + (4 if vectors == BLOCK else 2) * (len(groups) - 1))
    )
