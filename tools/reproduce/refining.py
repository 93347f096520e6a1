"""How well --refine knows its errors, on made-up molecules and crystals."""

import itertools
import random
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...commands import api
from ...errors import SettingError
from ...magnets.units import Laboratory
from ...reports.report import Report
from . import solved
from .made_up import random_molecule
from .no_sign import CHAIN, DIAGONALS, SQUARE, bravais
from .workbench import Bench, Row, seed_of

PARTS = 4
EACH = 50
KINDS = ("clean", "distorted")
Offsets = Sequence[Sequence[int]]
SIZES = {1: "48", 2: "12x12"}
COLDEST = {1: 0.3, 2: 0.4}  # of the data, over the mean-field temperature
COLDEST_FERROMAGNET = 0.9  # the same in a plane, below which its correlations outgrow the torus
SHELLS: dict[int, list[tuple[Offsets, Offsets]]] = {
    1: [(CHAIN, [(2,)])],
    2: [(SQUARE, DIAGONALS), (SQUARE[:1], SQUARE[1:])],
}
CRYSTALS = ("Heisenberg chain", "Heisenberg plane", "XY chain in fields", "XXZ plane in fields")
TUNED = 18  # The draws with lower numbers have shaped the fit, and so cannot test it.
FIT_MINUTES = 0.5
ANISOTROPIC_MINUTES = 1.5  # since no series gives those a start


def _summary(report: Report, truths: dict[str, float]) -> Row:
    assert report.refinement is not None
    values = {
        name: [x, report.refined[name].mean, report.refined[name].error]
        for name, x in truths.items()
    }
    rivals = sum(x.is_plausible for x in report.refinement.minima[1:])
    return {
        "values": values,
        "warnings": [x.code for x in report.refinement.warnings],
        "rivals": rivals,
    }


def _distort(path: Path, draw: random.Random) -> None:
    """Bend a curve smoothly by 1%, and make its error column up to 100 times wrong."""
    head = path.read_text().split("\n")[0]
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    phase = draw.uniform(1, 2.5) * np.log(table[:, -3]) + draw.uniform(0, 2 * np.pi)
    table[:, -2] *= 1 + 0.01 * 2**0.5 * np.sin(phase)
    table[:, -1] *= 10 ** draw.uniform(-2, 1)
    np.savetxt(path, table, delimiter=",", header=head, comments="")


def _molecule(draw: random.Random, is_distorted: bool) -> Row:
    molecule = random_molecule(draw)
    start = {name: draw.choice((-1, 1)) * 100 ** draw.random() for name in molecule.couplings}
    with tempfile.TemporaryDirectory() as folder:
        magnet = molecule.write(Path(folder), start, draw.getrandbits(32))
        curves = [magnet.with_name(x) for x in ("chi.csv", "m.csv")]
        if is_distorted:
            for path in curves:
                _distort(path, draw)
        report = api.measure(lattice=magnet, measured=curves, refine=list(start), quiet=True)
    assert report.refinement is not None
    best = report.refinement.minima[0].couplings
    truths = min(molecule.relabellings(), key=lambda x: sum((x[k] - best[k]) ** 2 for k in x))
    return _summary(report, truths)


def refined_molecules(bench: Bench) -> None:
    """Fit random molecules with two or three couplings, from starts of any sign and size."""

    def row(name: str) -> Row:
        draw = random.Random(seed_of(name))
        return {"cases": [_molecule(draw, "distorted" in name) for _ in range(bench.size(EACH, 1))]}

    for name in (f"{kind}-{part}" for part in range(bench.size(PARTS, 1)) for kind in KINDS):
        bench.row("refined_molecules", name, partial(row, name))


def _fitted(
    name: str, text: str, tables: Mapping[str, Sequence[Sequence[object]]], names: Sequence[str]
) -> Report:
    """Fit a crystal to some tables, by their heads. It may not use Monte Carlo, which made them."""
    flags: Row = {"minutes": FIT_MINUTES}
    if "Jx" in text:
        flags = {"minutes": ANISOTROPIC_MINUTES, "direction": "z"}
    with tempfile.TemporaryDirectory() as folder:
        magnet = Path(folder, "crystal.toml")
        magnet.write_text(f'unit = "K"\n{text}')
        paths = [Path(folder, f"{k}.csv") for k in range(len(tables))]
        for path, (head, rows) in zip(paths, tables.items(), strict=True):
            path.write_text("\n".join([head, *(",".join(map(str, x)) for x in rows)]))
        return api.measure(
            lattice=magnet, size="bulk", measured=paths, refine=names, background="none",
            chains_above=1e9, seed=seed_of(name), quiet=True, **flags,
        )  # fmt: skip


def _heisenberg(axes: int, name: str) -> Row:
    draw = random.Random(seed_of(name))
    spin = (0.5, 0.5, 1, 1.5)[seed_of(name) % 4]
    first = draw.choice((1, 1, -1)) * 5 * 10 ** draw.random()
    shells = draw.choice(SHELLS[axes])
    # A second neighbour on the same sublattice must be ferromagnetic, or it would frustrate.
    is_free = np.linalg.matrix_rank([*shells[0], *shells[1]]) > np.linalg.matrix_rank(shells[0])
    second = abs(first) * draw.uniform(0.1, 0.6) * (draw.choice((1, -1)) if is_free else -1)
    crystal = bravais(spin, (first, shells[0]), (second, shells[1]))
    g = draw.uniform(1.95, 2.25)
    mean_field = 2 / 3 * spin * (spin + 1) * sum(abs(x[3]) for x in crystal.bonds)
    coldest = COLDEST_FERROMAGNET if axes == 2 and max(first, second) < 0 else COLDEST[axes]
    temperatures = (mean_field * np.geomspace(coldest, 5, 10)).tolist()
    results = crystal.measure(
        size=SIZES[axes], temperature=temperatures, samples=4000, seed=seed_of(name)
    )
    molar = Laboratory("K", g, 1).molar("susceptibility")
    rows = [(1 / x.beta, x["susceptibility"].scaled(molar)) for x in results]
    names = ["J1"] * len(shells[0]) + ["J2"] * len(shells[1])
    table = {"T (K),chi (cm3/mol),error": [(t, chi.mean, chi.error) for t, chi in rows]}
    report = _fitted(
        name, f"{crystal.text(names)}couplings = {{J1 = 10, J2 = 1}}", table, ["J1", "J2"]
    )
    assert report.refinement is not None
    # The two directions of a rectangular lattice may trade their names.
    best = report.refinement.minima[0].couplings
    truths = [(first, second)]
    if is_free and axes == 2:
        truths.append((second, first))
    j1, j2 = min(truths, key=lambda x: abs(x[0] - best["J1"]))
    return _summary(report, {"J1": j1, "J2": j2})


def _xy_chain(name: str) -> Row:
    """Free fermions give C in no field and in two fields, and an isotherm, with 0.5% of noise."""
    draw = random.Random(seed_of(name))
    along_x = 2 * 10 ** draw.random()
    along_y = along_x * draw.uniform(-0.7, 0.7)
    chain = solved.xy_chain(along_x, along_y)
    units = Laboratory("K", draw.uniform(1.95, 2.25), 1)

    def row(temperature: float, field: float, key: str) -> tuple[float, ...]:
        value = chain.values(temperature, field * units.kelvin_a_tesla)[key] * units.molar(key)
        return temperature, field, value * draw.gauss(1, 0.005)

    temperatures = (along_x * np.geomspace(0.12, 2, 12)).tolist()
    tables = {
        "T (K),B (T),C (J/(mol K))": [
            row(t, b * along_x, "specific_heat") for b in (0, 0.3, 0.7) for t in temperatures
        ],
        "T (K),B (T),M (muB)": [
            row(temperatures[1], k * along_x / 10, "magnetization") for k in range(1, 11)
        ],
    }
    text = 'cell = [[1]]\nsite = [{position = [0]}]\nbond = [{distance = 1, J = ["Jx", "Jy", 0]}]\n'
    report = _fitted(name, text + "couplings = {Jx = 10, Jy = 1}", tables, ["Jx", "Jy"])
    assert report.refinement is not None
    best = report.refinement.minima[0].couplings
    # Turning every second spin about z changes both signs, and turning all exchanges x and y.
    images = [(k * x, k * y) for k in (1, -1) for x, y in ((along_x, along_y), (along_y, along_x))]
    x, y = min(images, key=lambda z: abs(z[0] - best["Jx"]) + abs(z[1] - best["Jy"]))
    return _summary(report, {"Jx": x, "Jy": y})


def _xxz_plane(name: str) -> Row:
    """The loop sampler gives M(T) of the square lattice in a weak field and in a strong one."""
    draw = random.Random(seed_of(name))
    along_z = 2 * 10 ** draw.random()
    across = along_z * draw.uniform(0.4, 1.6)
    text = "cell = [[1, 0], [0, 1]]\nsite = [{position = [0, 0]}]\n"
    text += 'bond = [{distance = 1, J = ["Jxy", "Jxy", "Jz"]}]\n'
    size = max(along_z, across)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "crystal.toml")
        path.write_text(
            f'unit = "K"\ng = 2.1\n{text}couplings = {{Jxy = {across}, Jz = {along_z}}}'
        )
        results = api.measure(
            lattice=path, size="8x8", temperature=(size * np.geomspace(0.7, 4, 6)).tolist(),
            field=[0.4 * size, 1.2 * size], samples=4000, seed=seed_of(name), quiet=True,
        ).results  # fmt: skip
    moments = [
        (1 / x.beta, x.field, x["molar_magnetization"])
        for x in sorted(results, key=lambda x: x.field)
    ]
    table = {"T (K),B (T),M (muB),error": [(t, b, x.mean, x.error) for t, b, x in moments]}
    report = _fitted(name, text + "couplings = {Jxy = 6, Jz = 7}", table, ["Jxy", "Jz"])
    assert report.refinement is not None
    # On a square lattice, no curve in a field along z tells the sign of Jxy.
    sign = 1 if report.refinement.minima[0].couplings["Jxy"] > 0 else -1
    return _summary(report, {"Jxy": sign * across, "Jz": along_z})


def _crystal(kind: str, name: str) -> Row:
    makers = (partial(_heisenberg, 1), partial(_heisenberg, 2), _xy_chain, _xxz_plane)
    try:
        return {"kind": kind} | makers[CRYSTALS.index(kind)](name)
    except SettingError:  # Too few points were within reach, so both couplings count as withheld.
        return {"kind": kind, "values": {x: [None] * 3 for x in "12"}, "warnings": [], "rivals": 0}


def refined_crystals(bench: Bench) -> None:
    """Fit two couplings and g of crystals, from data that another method has made."""
    for number, kind in list(itertools.product(range(TUNED, TUNED + 25), CRYSTALS))[
        : bench.size(None, 1)
    ]:
        name = f"{kind} {number}"
        bench.row("refined_crystals", name, partial(_crystal, kind, name))
