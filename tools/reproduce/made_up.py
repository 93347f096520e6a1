"""Made-up curves of random molecules, by Kronecker products that share no code with ours."""

import itertools
import math
import random
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import constants

from ...magnets.anisotropy import Array

KELVIN_A_TESLA = constants.value("Bohr magneton in K/T")
EMU_A_BOHR = 1e3 * constants.Avogadro * constants.value("Bohr magneton")


def _kronecker(one: Array, other: Array) -> Array:
    return np.asarray(np.kron(one, other))


class MadeUpMolecule(NamedTuple):
    spins: list[float]
    bonds: dict[tuple[int, int], str]
    couplings: dict[str, float]  # in K, of H = +J S.S
    g: float

    def moment(self, temperature: Array, field: Array) -> Array:
        """Return the moment in Bohr magnetons."""
        sizes = [round(2 * s + 1) for s in self.spins]

        def on(site: int, matrix: Array) -> Array:
            return np.asarray(
                reduce(
                    _kronecker, [matrix if k == site else np.eye(n) for k, n in enumerate(sizes)]
                )
            )

        z = []
        up = []
        for site, spin in enumerate(self.spins):
            m = np.arange(-spin, spin + 1)
            z.append(on(site, np.diag(m)))
            up.append(on(site, np.diag(np.sqrt(spin * (spin + 1) - m * (m + 1))[:-1], -1)))
        terms = (
            self.couplings[name] * (z[i] @ z[j] + (up[i] @ up[j].T + up[j] @ up[i].T) / 2)
            for (i, j), name in self.bonds.items()
        )
        matrix = np.sum(list(terms), 0)
        total = np.sum(z, 0).diagonal()
        blocks = [(x, np.linalg.eigvalsh(matrix[total == x][:, total == x])) for x in set(total)]
        moments, levels = np.array([(x, level) for x, of_block in blocks for level in of_block]).T
        energy = levels - self.g * KELVIN_A_TESLA * field[:, None] * moments
        weight = np.exp(-(energy - energy.min(1, keepdims=True)) / temperature[:, None])
        return np.asarray(self.g * weight @ moments / weight.sum(1))

    def relabellings(self) -> list[dict[str, float]]:
        """Return the couplings in each order that gives the same curves."""
        probe = np.array([3.0, 20.0]), np.array([4.0, 9.0])
        orders = itertools.permutations(self.couplings.values())
        others = (
            self._replace(couplings=dict(zip(self.couplings, x, strict=True))) for x in orders
        )
        return [
            x.couplings
            for x in others
            if np.allclose(x.moment(*probe), self.moment(*probe), 1e-9, 0)
        ]

    def write(
        self, folder: Path, start: Mapping[str, float], seed: int, coldest: float = 2
    ) -> Path:
        """Write the magnet file with these couplings,
        beside chi.csv and m.csv with 0.5% of noise.
        """
        lines = ['unit = "K"', "[couplings]", *(f"{name} = {x}" for name, x in start.items())]
        lines += [f"[[site]]\nspin = {x}" for x in self.spins]
        lines += [f'[[bond]]\nsites = {list(x)}\nJ = "{name}"' for x, name in self.bonds.items()]
        (folder / "magnet.toml").write_text("\n".join(lines) + "\n")
        temperature = np.geomspace(coldest, 300, 40)
        field = np.linspace(0.5, 7, 14)
        chi = self.moment(temperature, np.full(40, 1e-4)) * EMU_A_BOHR
        curves = {
            "chi.csv": ("T (K),chi (cm3/mol)", [temperature], chi),
            "m.csv": (
                "T (K),B (T),M (muB)",
                [np.full(14, 4.0), field],
                self.moment(np.full(14, 4.0), field),
            ),
        }
        noise = np.random.default_rng(seed)
        for name, (head, axes, y) in curves.items():
            error = 0.005 * y + 0.001 * y.max() + 1e-4
            rows = np.column_stack([*axes, noise.normal(y, error), error])
            np.savetxt(folder / name, rows, delimiter=",", header=f"{head},error", comments="")
        return folder / "magnet.toml"


def random_molecule(draw: random.Random) -> MadeUpMolecule:
    """Draw three to five spins, with two or three couplings of 3 to 60 K, mostly positive."""
    spins = [2.5] * 9
    while math.prod(2 * x + 1 for x in spins) > 100:
        spins = [draw.choice((0.5, 0.5, 1, 1.5)) for _ in range(draw.randint(3, 5))]
    names = ["J1", "J2", "J3"][: draw.choice((2, 3))]
    pairs = [(k, k + 1) for k in range(len(spins) - 1)]
    others = [x for x in itertools.combinations(range(len(spins)), 2) if x not in pairs]
    pairs += draw.sample(others, draw.randint(1, min(2, len(others))))
    draw.shuffle(pairs)
    couplings = {x: draw.choice((1, 1, 1, -1)) * 3 * 20 ** draw.random() for x in names}
    return MadeUpMolecule(
        spins, dict(zip(pairs, itertools.cycle(names))), couplings, draw.uniform(1.95, 2.25)
    )
