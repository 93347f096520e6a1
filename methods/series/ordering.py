"""The temperature below which a crystal may order, by the random-phase approximation.

    T = (S (S + 1) / 3) / < 1 / (J(q) - min J) >,

with the mean over all momenta and bands of the couplings' Fourier transform (Tyablikov). That mean
diverges in one and two dimensions, and for the flat bands of the most frustrated lattices, so none
of those orders. On the cubic lattice it gives 0.99 J for spins 1/2.
"""

import numpy as np

from .network import TensorNetwork

# The approximation leaves out part of the fluctuations, and values are also unsure just above a
# transition. This factor is a margin for both. It was chosen, and not measured.
MARGIN = 1.2
MOMENTA = 16  # along each axis


def mean_field_temperature(network: TensorNetwork, spin: float) -> float:
    """Return that at which mean-field theory orders. Below it, correlations may grow fast."""
    axes = tuple(range(2, 2 + len(network.shape)))
    by_momentum = np.fft.fftn(network.couplings.numpy(), axes=axes)
    lowest = np.linalg.eigvalsh(np.moveaxis(by_momentum, (0, 1), (-2, -1))).min()
    return float(-spin * (spin + 1) / 3 * lowest)


def ordering_temperature(network: TensorNetwork, spin: float) -> float:
    """Return the temperature below which the magnet may order, with its margin, or zero."""
    offsets = np.array([x[2] for x in network.bonds])
    if len(network.shape) < 3 or np.linalg.matrix_rank(offsets) < 3:
        return 0.0
    side = MOMENTA if network.sites <= 16 else MOMENTA // 2
    grid = np.indices((side,) * 3).reshape(3, -1).T / side

    def bands(momenta: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(momenta), network.sites, network.sites), dtype=complex)
        for (a, b, _, coupling), phase in zip(network.bonds, offsets @ momenta.T, strict=True):
            matrix[:, a, b] += coupling * np.exp(2j * np.pi * phase)
        return np.asarray(np.linalg.eigvalsh(matrix + matrix.conj().mT))

    # The mean is taken between the points of the grid, which holds the usual orders.
    between = bands(grid + np.array([0.5, 0.25, 0.125]) / side)
    above = between - min(bands(grid).min(), between.min())
    above = np.sort(above.flatten())[1:].clip(1e-12 * network.scale)
    return float(MARGIN * spin * (spin + 1) / 3 / (1 / above).mean())
