"""The levels of one ion in its crystal field, with their states and g tensors."""

import numpy as np

from ...magnets.anisotropy import IDENTITY, Array, square
from ...magnets.lattice import Lattice
from ...magnets.spin_operators import Complex, spin_matrices
from ...reports.report import Ion, IonLevel
from .multiplets import DEGENERATE

LEAST_WEIGHT = 0.01  # of a component that is listed
MOST_COMPONENTS = 4


def _level(energy: float, states: Complex, spins: Complex, g: Array) -> IonLevel:
    """Describe the level of the `states` [d, degeneracy], by its state of the largest J_z."""
    within = states.conj().T @ spins @ states
    leading = states @ np.linalg.eigh(within[2])[1][:, -1]
    weights = abs(leading) ** 2
    order = np.argsort(-weights.round(9), kind="stable")[:MOST_COMPONENTS]
    m = spins[2].diagonal().real
    components = [[float(m[k]), float(weights[k])] for k in order if weights[k] >= LEAST_WEIGHT]
    if states.shape[1] != 2:
        return IonLevel(energy, states.shape[1], components)
    # The doublet is a spin 1/2, and splits by mu_B sqrt(B.G.B) in a field.
    moments = np.tensordot(g, within, 1)
    squares, axes = np.linalg.eigh(2 * np.einsum("aij,bji->ab", moments, moments).real)
    return IonLevel(energy, 2, components, np.sqrt(squares.clip(0)).tolist(), axes.T.tolist())


def _levels(lattice: Lattice, site: int) -> list[IonLevel]:
    assert lattice.anisotropy is not None
    energies, vectors = np.linalg.eigh(lattice.ion_matrices[site])
    g = square(lattice.anisotropy.g)[site] if lattice.anisotropy.g else IDENTITY
    g = g * (lattice.laboratory.g if lattice.laboratory else 2.0)
    # Published parameters have few digits, but a symmetry's degeneracies are exact all the same.
    starts = np.flatnonzero(np.diff(energies) > DEGENERATE * np.ptp(energies)) + 1
    return [
        _level(
            float(energies[members[0]] - energies[0]),
            vectors[:, members],
            spin_matrices(len(energies) - 1),
            g,
        )
        for members in np.split(np.arange(len(energies)), starts)
    ]


def ion_levels(lattice: Lattice, count: int) -> list[Ion]:
    """List the lowest levels of each kind of ion that has terms of its own, without its bonds."""
    found: list[Ion] = []
    spectra: list[Array] = []
    for site, matrix in lattice.ion_matrices.items():
        spectrum = np.linalg.eigvalsh(matrix).astype(float)
        is_new = not any(len(x) == len(spectrum) and np.allclose(x, spectrum) for x in spectra)
        if is_new and np.ptp(spectrum) > DEGENERATE * abs(spectrum).max():
            spectra.append(spectrum)
            label = lattice.labels[site].partition("[")[0] if lattice.labels else str(site)
            found.append(Ion(label, lattice.halves[site] / 2, _levels(lattice, site)[:count]))
    return found
