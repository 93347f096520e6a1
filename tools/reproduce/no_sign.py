"""Crystals with no sign problem, on which the loop sampler gives the truth at any temperature."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...commands import api
from ...reports.report import Result
from .workbench import Row

NAMES = ("energy", "specific_heat", "susceptibility")
Bond = tuple[int, int, Sequence[int], float]
SIDES = {1: "128", 2: "20x20", 3: "10x10x10"}


class UnfrustratedCrystal(NamedTuple):
    spin: float
    bonds: Sequence[Bond]

    @property
    def axes(self) -> int:
        return len(self.bonds[0][2])

    @property
    def sites(self) -> int:
        return 1 + max(max(x[:2]) for x in self.bonds)

    @property
    def temperature(self) -> float:
        """Return the temperature at which neighbours become correlated.

        It is J for a square lattice of spins 1/2.
        """
        squares = 2 * sum(x[3] ** 2 for x in self.bonds) / self.sites
        return float(2 / 3 * self.spin * (self.spin + 1) * squares**0.5)

    def text(self, names: Sequence[str] = ()) -> str:
        """Return its magnet file. `names` stand in place of the couplings."""
        places = ", ".join(f"{{position = {[k / 7] * self.axes}}}" for k in range(self.sites))
        values = [f'"{x}"' for x in names] or [str(x[3]) for x in self.bonds]
        bonds = ", ".join(
            f"{{sites = [{a}, {b}], offset = {list(offset)}, J = {value}}}"
            for (a, b, offset, _), value in zip(self.bonds, values, strict=True)
        )
        cell = np.eye(self.axes).tolist()
        return f"spin = {self.spin}\ncell = {cell}\nsite = [{places}]\nbond = [{bonds}]\n"

    @contextmanager
    def file(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "crystal.toml").write_text(self.text())
            yield Path(folder, "crystal.toml")

    def measure(self, **flags: Any) -> list[Result]:
        with self.file() as path:
            flags.setdefault("size", SIDES[self.axes])
            return api.measure(lattice=path, observables=NAMES, quiet=True, **flags).results


def bravais(spin: float, *shells: tuple[float, Sequence[Sequence[int]]]) -> UnfrustratedCrystal:
    return UnfrustratedCrystal(
        spin, [(0, 0, offset, j) for j, offsets in shells for offset in offsets]
    )


def two_sites(spin: float, couplings: Sequence[float]) -> UnfrustratedCrystal:
    """Build an alternating chain, the honeycomb or the diamond lattice,
    by the number of couplings.
    """
    offsets = np.eye(len(couplings), dtype=int)[:, 1:].tolist()
    return UnfrustratedCrystal(
        spin, [(0, 1, x, j) for x, j in zip(offsets, couplings, strict=True)]
    )


def values_of(result: Result) -> Row:
    return {name: [result[name].mean, result[name].total_error] for name in NAMES}


CHAIN = [(1,)]
SQUARE = [(1, 0), (0, 1)]
DIAGONALS = [(1, 1), (1, -1)]
PLANE = [(1, 0, 0), (0, 1, 0)]
UP = [(0, 0, 1)]
TUNED_ON = {
    "chain": bravais(0.5, (1, CHAIN)),
    "chain of spins 5/2": bravais(2.5, (1, CHAIN)),
    "square": bravais(0.5, (1, SQUARE)),
    "ferromagnetic square": bravais(0.5, (-1, SQUARE)),
    "honeycomb of spins 1": two_sites(1, [1, 1, 1]),
    "stripes of spins 1": bravais(1, (1, SQUARE[:1]), (-1, SQUARE[1:])),
    "cubic": bravais(0.5, (1, PLANE + UP)),
    "ferromagnetic cubic of spins 1": bravais(1, (-1, PLANE + UP)),
}
OTHERS = {
    "alternating chain": two_sites(0.5, [1, 0.4]),
    "chain of both signs": two_sites(0.5, [1, -2]),
    "chain of spins 1": bravais(1, (1, CHAIN)),
    "ferromagnetic chain": bravais(0.5, (-1, CHAIN)),
    "ferromagnetic chain of spins 3/2": bravais(1.5, (-1, CHAIN)),
    "chain with J2 = -0.5": bravais(0.5, (1, CHAIN), (-0.5, [(2,)])),
    "ladder": UnfrustratedCrystal(0.5, [(0, 0, (1,), 1), (1, 1, (1,), 1), (0, 1, (0,), 1)]),
    "honeycomb": two_sites(0.5, [1, 1, 1]),
    "coupled chains": bravais(0.5, (1, SQUARE[:1]), (0.2, SQUARE[1:])),
    "square with J2 = -0.5": bravais(0.5, (1, SQUARE), (-0.5, DIAGONALS)),
    "square of spins 3/2": bravais(1.5, (1, SQUARE)),
    "ferromagnetic triangular": bravais(0.5, (-1, SQUARE + DIAGONALS[:1])),
    "ferromagnetic honeycomb of spins 1": two_sites(1, [-1, -1, -1]),
    "stripes": bravais(0.5, (1, SQUARE[:1]), (-1, SQUARE[1:])),
    "stripes of spins 2": bravais(2, (0.5, SQUARE[:1]), (-1, SQUARE[1:])),
    "zigzag honeycomb of spins 3/2": two_sites(1.5, [1, -1, -1]),
    "square of spins 1 with J2 = -0.3": bravais(1, (1, SQUARE), (-0.3, DIAGONALS)),
    "diamond": two_sites(0.5, [1, 1, 1, 1]),
    "body-centred cubic": bravais(0.5, (1, [*PLANE, *UP, (1, 1, 1)])),
    "layers": bravais(0.5, (1, PLANE), (0.1, UP)),
    "ferromagnetic layers": bravais(0.5, (-1, PLANE), (0.3, UP)),
    "ferromagnetic cubic": bravais(0.5, (-1, PLANE + UP)),
    "cubic of spins 3/2": bravais(1.5, (1, PLANE + UP)),
}
