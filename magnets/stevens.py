"""The terms of one ion beyond S.A.S: a static field, and Stevens operators of rank 4 and 6.

Their coefficients form one row of `multipoles`: those of S^x, S^y and S^z, and then those of O_kq
for each rank k, with q from -k to k. Rank 2 is the same as a traceless S.A.S, and is kept as that.

For q > 0, O_kq = (P X + X P) / 4 with X = S+^q + S-^q, and O_k,-q has X = (S+^q - S-^q) / i. Here
P is the polynomial in S^z that is O_k0 itself for q = 0. These are the extended Stevens operators.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from .spin_operators import Complex, spin_matrices

Array = NDArray[np.float64]
RANKS = {1: slice(0, 3), 4: slice(3, 12), 6: slice(12, 25)}  # their places in a row
COUNT = 25
# The q of each entry. A negative one is imaginary, as S^y is.
ORDERS = np.array([1, -1, 0, *range(-4, 5), *range(-6, 7)])
RANK_TWO = {
    -2: np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
    -1: np.array([[0, 0, 0], [0, 0, 0.5], [0, 0.5, 0]]),
    0: np.diag([-1, -1, 2]),
    1: np.array([[0, 0, 0.5], [0, 0, 0], [0.5, 0, 0]]),
    2: np.diag([1, -1, 0]),
}
SMALLEST_HALVES = 6  # of a spin on which no operator of rank 6 vanishes


def _polynomial(rank: int, q: int, z: Array, x: float) -> Array:
    """Return P at the values `z` of S^z, for x = S (S + 1)."""
    if rank - q < 2:
        return z ** (rank - q)
    table = {
        (2, 0): [3, -x],
        (4, 0): [35, 25 - 30 * x, 3 * x**2 - 6 * x],
        (4, 1): [7, -3 * x - 1],
        (4, 2): [7, -x - 5],
        (6, 0): [231, 735 - 315 * x, 105 * x**2 - 525 * x + 294, -5 * x**3 + 40 * x**2 - 60 * x],
        (6, 1): [33, 15 - 30 * x, 5 * x**2 - 10 * x + 12],
        (6, 2): [33, -18 * x - 123, x**2 + 10 * x + 102],
        (6, 3): [11, -3 * x - 59],
        (6, 4): [11, -x - 38],
    }
    return np.asarray(np.polyval(table[rank, q], z**2) * z ** ((rank - q) % 2))


def stevens_operator(halves: int, rank: int, q: int) -> Complex:
    """Return O_kq of the spin `halves` / 2, from its lowest S^z to its highest."""
    along_x, along_y, along_z = spin_matrices(halves)
    square = halves * (halves + 2) / 4
    polynomial = np.diag(_polynomial(rank, abs(q), along_z.diagonal().real, square))
    raising = np.linalg.matrix_power(along_x + 1j * along_y, abs(q))
    ladder = raising + raising.T if q >= 0 else (raising - raising.T) / 1j
    return np.asarray((polynomial @ ladder + ladder @ polynomial) / 4)


@cache
def multipole_operators(halves: int) -> Complex:
    """Return the matrix [COUNT, d, d] of each entry of a row."""
    higher = [stevens_operator(halves, k, q) for k in (4, 6) for q in range(-k, k + 1)]
    return np.array([*spin_matrices(halves), *higher])


def ion_matrix(halves: int, tensor: Array, multipoles: Array) -> Complex:
    """Return all that H has on one site in no field: S.A.S, and its multipoles."""
    spins = spin_matrices(halves)
    quadratic = np.einsum("ab,aij,bjk->ik", tensor, spins, spins)
    return np.asarray(quadratic + np.tensordot(multipoles, multipole_operators(halves), 1))


@lru_cache(maxsize=256)
def _turning(entries: tuple[float, ...]) -> Array:
    from scipy.spatial.transform import Rotation

    frame = np.reshape(entries, (3, 3))
    axis = Rotation.from_matrix(frame * np.linalg.det(frame)).as_rotvec()
    angles, vectors = np.linalg.eigh(np.tensordot(axis, spin_matrices(SMALLEST_HALVES), 1))
    unitary = vectors * np.exp(-1j * angles) @ vectors.conj().T
    operators = multipole_operators(SMALLEST_HALVES)
    rows = operators.reshape(COUNT, -1).conj()
    images = (unitary @ operators @ unitary.conj().T).reshape(COUNT, -1)
    overlaps = (images @ rows.T).real / (abs(rows) ** 2).sum(1)  # The operators are orthogonal.
    found = np.zeros((COUNT, COUNT))
    for place in RANKS.values():
        found[place, place] = overlaps[place, place]
    return found


def rounded_off(rows: Array, beside: Array, share: float) -> Array:
    """Drop each entry that is below a `share` of the largest one of its rank in `beside`."""
    found = rows.copy()
    for place in RANKS.values():
        size = abs(beside[..., place]).max(-1, keepdims=True)
        found[..., place] *= abs(rows[..., place]) > share * size
    return found + 0.0


def turned_multipoles(rows: Array, frame: Array) -> Array:
    """Return `rows` [..., COUNT] in the axes that are the rows of `frame`."""
    return rounded_off(rows @ _turning(tuple(frame.flatten().tolist())), rows, 1e-11)
