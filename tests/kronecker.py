"""Anisotropic magnets by Kronecker products, which share no code with the methods."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import constants
from scipy.special import logsumexp

KELVIN_A_TESLA = constants.value("Bohr magneton in K/T")
EMU_A_BOHR = 1e3 * constants.Avogadro * constants.value("Bohr magneton")


def spin_matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m * (m + 1))[1:], 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


class Magnet(NamedTuple):
    """In kelvin. `bonds` has a tensor for each pair, and `ions` and `g` one for each site."""

    spins: list
    bonds: dict
    ions: np.ndarray
    g: np.ndarray

    def text(self):
        lines = ['unit = "K"']
        for spin, ion, g in zip(self.spins, self.ions, self.g, strict=True):
            lines += [
                "[[site]]",
                f"spin = {spin}",
                f"single_ion = {ion.tolist()}",
                f"g = {g.tolist()}",
            ]
        for pair, tensor in self.bonds.items():
            lines += ["[[bond]]", f"sites = {list(pair)}", f"J = {tensor.tolist()}"]
        return "\n".join(lines)

    def write(self, folder, name="magnet.toml"):
        (folder / name).write_text(self.text())
        return folder / name

    def turned(self, turn):
        bonds = {pair: turn @ x @ turn.T for pair, x in self.bonds.items()}
        return Magnet(self.spins, bonds, turn @ self.ions @ turn.T, turn @ self.g @ turn.T)

    def operators(self):
        """H with no field, and the spins [N, 3, D, D]."""
        units = [np.eye(round(2 * x + 1)) for x in self.spins]
        s = np.array(
            [
                [reduce(np.kron, [*units[:k], x, *units[k + 1 :]]) for x in spin_matrices(spin)]
                for k, spin in enumerate(self.spins)
            ]
        )
        terms = [*self.bonds.items(), *(((k, k), x) for k, x in enumerate(self.ions))]
        return sum((s[i] @ np.tensordot(x, s[j], 1)).sum(0) for (i, j), x in terms), s

    def values(self, temperature, field, direction):
        """By the result's keys. M and chi are difference quotients of ln Z."""
        (h, s) = self.operators()
        n = np.array(direction) / np.linalg.norm(direction)
        beta = 1 / temperature
        along = np.tensordot(s, n, (1, 0))
        moment = np.tensordot(n @ self.g, s, 2)
        h = h - KELVIN_A_TESLA * field * moment
        count = len(self.spins)
        levels, vectors = np.linalg.eigh(h)
        weights = np.exp(-beta * levels - logsumexp(-beta * levels))

        def response(operator):
            step = 2e-3 * temperature
            logs = [
                logsumexp(-beta * np.linalg.eigvalsh(h - k * step * operator)) for k in range(-2, 3)
            ]
            first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ logs / 12
            return first * temperature / step, second * temperature / step**2

        (spin, chi) = response(along.sum(0))
        (molar, molar_chi) = response(moment)
        density = vectors * weights @ vectors.conj().T
        return {
            "energy": weights @ levels / count,
            "specific_heat": beta**2 * (weights @ (levels - weights @ levels) ** 2) / count,
            "magnetization": spin / count,
            "susceptibility": chi / count,
            "molar_magnetization": molar,
            "molar_susceptibility": molar_chi * KELVIN_A_TESLA * EMU_A_BOHR / 1e4,
            "correlation": np.einsum("iab,jba->ij", density @ along, along).real,
        }


def random_magnet(seed, spins=(0.5, 1, 0.5), mask=1.0, ring=False):
    """With every kind of term, or with the entries that a `mask` [3, 3] keeps."""
    draw = np.random.default_rng(seed)
    count = len(spins)
    pairs = [(i, j) for i in range(count) for j in range(i) if not ring or i - j in (1, count - 1)]
    bonds = {x: mask * (0.5 * np.eye(3) + 0.4 * draw.normal(size=(3, 3))) for x in pairs}
    ions = mask * 0.15 * draw.normal(size=(count, 3, 3))
    return Magnet(
        list(spins),
        bonds,
        ions + ions.mT,
        2 * np.eye(3) + mask * 0.3 * draw.normal(size=(count, 3, 3)),
    )
