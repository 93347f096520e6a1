"""Finite-temperature Lanczos by QuSpin, which runs in an environment of its own.

Its arguments are the bonds as JSON, the vectors, the steps and beta. It prints E and chi per site.
"""

import json
import sys

import numpy as np
from quspin.basis import spin_basis_1d
from quspin.operators import hamiltonian
from quspin.tools.lanczos import lanczos_iter

if __name__ == "__main__":
    bonds, vectors, steps, beta = map(json.loads, sys.argv[1:])
    sites = 1 + int(np.max(bonds))
    terms = [[1.0, i, j] for i, j in bonds]
    halves = [[0.5, i, j] for i, j in bonds]
    draw = np.random.default_rng(1)
    sums = np.zeros(3)
    for up in range(sites // 2 + 1):
        basis = spin_basis_1d(sites, Nup=up, pauli=False)
        matrix = hamiltonian(
            [["zz", terms], ["+-", halves], ["-+", halves]], [], basis=basis, dtype=np.float64,
            check_symm=False, check_herm=False, check_pcon=False,
        )  # fmt: skip
        if basis.Ns <= 600:
            spectra = [(matrix.eigvalsh(), np.ones(basis.Ns))]
        else:
            runs = (
                lanczos_iter(matrix, draw.normal(size=basis.Ns), steps, False)
                for _ in range(vectors)
            )
            spectra = [(levels, modes[0] ** 2 * basis.Ns / vectors) for levels, modes in runs]
        for levels, weights in spectra:
            weights = weights * np.exp(-beta * levels) * (1 if 2 * up == sites else 2)
            sums += [weights.sum(), weights @ levels, beta * weights.sum() * (up - sites / 2) ** 2]
    print(*(sums[1:] / sums[0] / sites))
