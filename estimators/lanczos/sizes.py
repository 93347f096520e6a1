"""How many steps, bytes and seconds Lanczos needs, by rough figures that ignore the machine."""

import math

from ...lattices.cover import cover
from ...lattices.lattice import Lattice

DENSE_STATES = 600  # a sector up to this size is diagonalized whole, which is no slower
BLOCK = (
    8  # vectors that go together. More would lock higher degeneracies, at a cost like their square
)
SMALL_BLOCK = 4  # the smallest that locks levels, and whose scatter gives correlations an error
MOST_STEPS, MOST_TO_LOCK = 400, 150
MOST_STATES = (1 << 31) - 64  # of a sector, whose rows are counted in int32
PAIR_BYTES = 1 << 30  # for the thermal states of one rerun
IDLE_BYTES = 7e8  # of a process with PyTorch, and of building the small matrices


def fewest_vectors(with_pairs: bool) -> int:
    return SMALL_BLOCK if with_pairs else 1


def largest_level(lattice: Lattice) -> float:
    """A bound on |H| with no field."""
    pairs = ((lattice.halves[i], lattice.halves[j]) for i, j in lattice.bonds)
    return sum(
        abs(x) * min(pair) * (max(pair) + 2) / 4
        for x, pair in zip(lattice.couplings, pairs, strict=True)
    )


def expected_steps(lattice: Lattice, beta: float) -> int:
    """Gauss's rule needs about the root of beta times the width, until the low levels are found."""
    return int(min(9 + 1.3 * math.sqrt(beta * largest_level(lattice)), 100))


def sampled_sectors(lattice: Lattice) -> dict[int, int]:
    return {twice: size for twice, size in lattice.sectors.items() if size > DENSE_STATES}


def sector_seconds(lattice: Lattice, states: int, vectors: int, steps: int) -> float:
    """On a CPU core. The last term is for the eigenvalues of the tridiagonal matrix."""
    groups = cover(lattice)
    each = 3e-9 + 1.5e-9 * len(groups) + 5e-11 * len(lattice.bonds)
    recursion = states * (vectors + 0.6) * (steps + 4) * each + 1e-3 * steps
    return recursion + 6e-10 * (vectors * steps) ** 3


def pass_seconds(lattice: Lattice, vectors: int, beta: float) -> float:
    """Of one block in every sector."""
    steps = expected_steps(lattice, beta)
    return sum(
        sector_seconds(lattice, x, vectors, steps) for x in sampled_sectors(lattice).values()
    )


def process_bytes(lattice: Lattice, vectors: int, with_pairs: bool) -> float:
    """Three buffers, the reorderings between the groups, and the groups' matrices."""
    groups, states = cover(lattice), max(lattice.sectors.values())
    sizes = (math.prod(lattice.halves[k] + 1 for k in x.sites) for x in groups)
    per_bond = 0.5 if lattice.spins is None else 1.6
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
