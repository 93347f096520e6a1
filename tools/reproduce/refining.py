"""How well --refine knows its errors, on made-up molecules and crystals."""

import itertools
import random
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...commands import api
from ...magnets.units import Laboratory
from ...reports.report import Report
from .made_up import random_molecule
from .no_sign import CHAIN, DIAGONALS, PLANE, SQUARE, UP, bravais
from .workbench import Bench, Row, seed_of

PARTS, EACH, KINDS = 4, 50, ("clean", "distorted")
Offsets = Sequence[Sequence[int]]
SIZES = {1: "48", 2: "12x12", 3: "6x6x6"}
COLDEST = {1: 0.3, 2: 0.4, 3: 0.8}  # of the data, over the mean-field temperature
SHELLS: dict[int, list[tuple[Offsets, Offsets]]] = {
    1: [(CHAIN, [(2,)])],
    2: [(SQUARE, DIAGONALS), (SQUARE[:1], SQUARE[1:])],
    3: [(PLANE, UP), (UP, PLANE)],
}


def _summary(report: Report, truths: dict[str, float]) -> Row:
    assert report.refinement is not None
    values = {
        name: [x, report.refined[name].mean, report.refined[name].error]
        for name, x in truths.items()
    }
    return {"values": values, "warnings": [x.code for x in report.refinement.warnings]}


def _distort(path: Path, draw: random.Random) -> None:
    """Bend a curve smoothly by 1%, and make its error column up to 100 times wrong."""
    head, table = path.read_text().split("\n")[0], np.loadtxt(path, delimiter=",", skiprows=1)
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
        for path in curves * is_distorted:
            _distort(path, draw)
        report = api.measure(lattice=magnet, measured=curves, refine=list(start), quiet=True)
    assert report.refinement is not None
    best = report.refinement.minima[0].couplings
    truths = min(molecule.relabellings(), key=lambda x: sum((x[k] - best[k]) ** 2 for k in x))
    return _summary(report, truths)


def refined_molecules(bench: Bench) -> None:
    """Random molecules with two or three couplings, from starts of any sign and size."""

    def row(name: str) -> Row:
        draw = random.Random(seed_of(name))
        return {"cases": [_molecule(draw, "distorted" in name) for _ in range(bench.size(EACH, 1))]}

    for name in (f"{kind}-{part}" for part in range(bench.size(PARTS, 1)) for kind in KINDS):
        bench.row("refined_molecules", name, partial(row, name))


def _crystal(name: str, axes: int) -> Row:
    draw, spin = random.Random(seed_of(name)), (0.5, 0.5, 1, 1.5)[seed_of(name) % 4]
    first = draw.choice((1, 1, -1)) * 5 * 10 ** draw.random()
    shells = draw.choice(SHELLS[axes])
    # A second neighbour on the same sublattice must be ferromagnetic, or it would frustrate.
    is_free = np.linalg.matrix_rank([*shells[0], *shells[1]]) > np.linalg.matrix_rank(shells[0])
    second = abs(first) * draw.uniform(0.1, 0.6) * (draw.choice((1, -1)) if is_free else -1)
    crystal, g = bravais(spin, (first, shells[0]), (second, shells[1])), draw.uniform(1.95, 2.25)
    mean_field = 2 / 3 * spin * (spin + 1) * sum(abs(x[3]) for x in crystal.bonds)
    temperatures = (mean_field * np.geomspace(COLDEST[axes], 5, 10)).tolist()
    results = crystal.measure(
        size=SIZES[axes], temperature=temperatures, minutes=0.1, seed=seed_of(name)
    )
    molar = Laboratory("K", g, 1).molar("susceptibility")
    rows = [(1 / x.beta, x["susceptibility"].scaled(molar)) for x in results]
    names = ["J1"] * len(shells[0]) + ["J2"] * len(shells[1])
    with tempfile.TemporaryDirectory() as folder:
        magnet, curve = Path(folder, "crystal.toml"), Path(folder, "chi.csv")
        magnet.write_text(f'unit = "K"\n{crystal.text(names)}couplings = {{J1 = 10, J2 = 1}}\n')
        lines = [f"{t},{chi.mean},{chi.error}" for t, chi in rows]  # the noise is the sampler's
        curve.write_text("\n".join(["T (K),chi (cm3/mol),error", *lines]))
        report = api.measure(
            lattice=magnet, size="bulk", measured=curve, refine=["J1", "J2"], background="none",
            chains_above=1e9, minutes=0.2, seed=seed_of(name), quiet=True,
        )  # fmt: skip
    assert report.refinement is not None
    # The two directions of a rectangular lattice may trade their names.
    best, truths = report.refinement.minima[0].couplings, [(first, second)]
    truths += [(second, first)] * bool(is_free and axes == 2)
    j1, j2 = min(truths, key=lambda x: abs(x[0] - best["J1"]))
    return {"axes": axes} | _summary(report, {"J1": j1, "J2": j2})


def refined_crystals(bench: Bench) -> None:
    """Two couplings of crystals with no sign, fitted without it to the loop sampler's chi."""
    for number, axes in list(itertools.product(range(20), SIZES))[: bench.size(None, 1)]:
        name = f"crystal-{axes}-{number}"
        bench.row("refined_crystals", name, partial(_crystal, name, axes))
