"""How well --refine knows its errors, on made-up molecules and on the square lattice's series."""

import random
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from ...commands import api
from ...magnets.units import Laboratory
from ...reports.report import Report
from .made_up import random_molecule
from .series import SERIES
from .workbench import Bench, Row, seed_of

PARTS, EACH, KINDS = 4, 50, ("clean", "distorted")
J1, SERIES_J2, SERIES_MINUTES = 100.0, (0.1, 0.5), 3
SQUARE = """unit = "K"
cell = [[1, 0], [0, 1]]
couplings = {J1 = 150, J2 = 25}
site = [{position = [0, 0]}]
bond = [{distance = 1, J = "J1"}, {distance = 1.414, J = "J2"}]
"""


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


def refined_series(bench: Bench) -> None:
    """J1 and J2 of the square lattice, from the series' susceptibility as if it were measured."""

    def row(j2: float) -> Row:
        molar = Laboratory("K", 2.0, 1).molar("susceptibility") / J1
        points = [(J1 / x[2], *chi) for x, (_, chi) in SERIES.items() if x[:2] == ("square", j2)]
        lines = [f"{t},{molar * chi},{molar * error}" for t, chi, error in points]
        with tempfile.TemporaryDirectory() as folder:
            magnet, curve = Path(folder, "square.toml"), Path(folder, "chi.csv")
            magnet.write_text(SQUARE)
            curve.write_text("\n".join(["T (K),chi (cm3/mol),error", *lines]))
            report = api.measure(
                lattice=magnet, size="bulk", measured=curve, refine=["J1", "J2"], quiet=True,
                minutes=bench.size(SERIES_MINUTES, 0.5), seed=seed_of(f"refined-series-{j2}"),
            )  # fmt: skip
        return _summary(report, {"J1": J1, "J2": j2 * J1})

    for j2 in SERIES_J2[: bench.size(2, 1)]:
        bench.row("refined_series", f"{j2:g}", partial(row, j2))
