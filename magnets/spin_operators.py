"""The matrices of one spin, among its states from the lowest S^z to the highest."""

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]


def spin_matrices(halves: int) -> Complex:
    """Return S^x, S^y and S^z of the spin `halves` / 2, as [3, d, d]."""
    spin = halves / 2
    m = np.arange(halves + 1) - spin
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[:-1] * (m[:-1] + 1)), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])
