"""Tensors as sums of rotated Heisenberg bonds (docs/method.md, "Wilson loops")."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .anisotropy import IDENTITY, ROUNDING, Array, cleaned
from .turns import can_be_satisfied

# The diagonals of the identity and of the three half-turns, which sum to zero.
HALF_TURNS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
WEAK = 0.03  # the mean sin^2 of half the angle, up to which the loop-wise estimator keeps its gain


class Rotated(NamedTuple):
    """H = constant + sum c s.(R s') over every pair of spins 1/2 on the `ends` of each term.

    A term on one ion has each of its pairs once.
    """

    ends: list[tuple[int, int]]
    couplings: list[float]
    rotations: Array  # [terms, 3, 3]
    constant: float
    total_coupling: float

    @property
    def is_weak(self) -> bool:
        """Tell whether nearly all its weight is hardly rotated, so that most traces are near 2."""
        turned = (3 - np.einsum("kaa", self.rotations)) / 4  # sin^2 of half the angle
        return bool(turned @ np.abs(self.couplings) <= WEAK * np.abs(self.couplings).sum())


def _axes(tensor: Array) -> tuple[Array, Array, Array]:
    """Return proper U and V' with tensor = U diag(a) V', which are as alike as can be."""
    if not cleaned(tensor - tensor.T, abs(tensor).max()).any():
        values, axes = np.linalg.eigh(tensor)
        axes = axes * np.linalg.det(axes)
        return axes, values, axes.T
    left, values, right = np.linalg.svd(tensor)
    signs = np.sign([np.linalg.det(left), np.linalg.det(right)])
    return left * signs[0], values * signs.prod(), right * signs[1]


def _terms(
    tensor: Array, shift: float, on_one_ion: bool
) -> tuple[list[tuple[float, Array]], float]:
    """Return each c with its R, and what is left as a multiple of s.s', which is 1/4 on one ion."""
    left, values, right = _axes(tensor)
    shares = HALF_TURNS @ values / 4
    # Every shift between the two middle shares gives the least sum of |c|.
    low, high = np.sort(shares)[1:3]
    shares -= np.median(shares[1:]) if on_one_ion else low + shift * (high - low)
    rest = shares[0] * on_one_ion
    shares[0] -= rest
    turns = [left * x @ right for x in HALF_TURNS]
    kept = abs(shares) > ROUNDING * abs(values).max()
    return [
        (float(c), x) for c, x, is_kept in zip(shares, turns, kept, strict=True) if is_kept
    ], rest


def rotated_bonds(
    bonds: Sequence[tuple[int, int]],
    tensors: Array,
    single_ions: Array,
    halves: Sequence[int],
    shift: float,
) -> Rotated:
    """S.A.S is the bond 2 A between the spins 1/2 of its ion, and a quarter of tr A for each."""
    ends = []
    couplings = []
    rotations = [IDENTITY]
    total = 0.0
    constant = float(np.einsum("naa,n", single_ions, halves)) / 4
    ions = [(k, k) for k in np.flatnonzero(single_ions.any((1, 2))).tolist() if halves[k] > 1]
    known: dict[tuple[bytes, bool], tuple[list[tuple[float, Array]], float]] = {}
    whole = [*tensors, *(2 * single_ions[k] for k, _ in ions)]
    for (i, j), tensor in zip([*bonds, *ions], whole, strict=True):
        if (key := (tensor.tobytes(), i == j)) not in known:
            known[key] = _terms(tensor, shift, i == j)
        terms, rest = known[key]
        pairs = halves[i] * (halves[i] - 1) / 2 if i == j else halves[i] * halves[j]
        ends += [(i, j)] * len(terms)
        couplings += [c for c, _ in terms]
        rotations += [x for _, x in terms]
        total = total + pairs * sum(abs(c) for c, _ in terms)
        constant = constant + pairs * rest / 4
    return Rotated(ends, couplings, np.array(rotations)[1:], float(constant), total)


def within_ion(single_ion: Array) -> Array:
    """Return the diagonal of a bond between its spins 1/2,
    less enough of s.s' to be ferromagnetic.
    """
    diagonal = 2 * single_ion.diagonal()
    return np.asarray(diagonal - max((diagonal[0] + diagonal[1]) / 2, diagonal[2]))


def has_sign(
    bonds: Sequence[tuple[int, int]], tensors: Array, single_ions: Array, halves: Sequence[int]
) -> bool:
    """Tell, for diagonal tensors, whether no quarter turns of the sites about z make -H non-
    negative.

    Turning the two sites by a and b multiplies an exchange by i^(a - b), and a flip of both by
    i^(a + b).
    """
    rules = []
    ions = [(k, k) for k, count in enumerate(halves) if count > 1]
    diagonals = [*tensors.diagonal(0, 1, 2), *(within_ion(single_ions[k]) for k, _ in ions)]
    for (i, j), (x, y, z) in zip([*bonds, *ions], np.array(diagonals).tolist(), strict=True):
        for sign in (1, -1):
            if abs(element := x + sign * y) > ROUNDING * max(abs(x), abs(y), abs(z)):
                rules.append((i, j, sign, 2 * (element > 0)))
    return not can_be_satisfied(len(halves), rules, modulus=4)
