"""How well --refine knows its errors, on made-up molecules and on the square lattice's series."""

import random
import tempfile
from functools import partial
from pathlib import Path

from ...commands import api
from ...magnets.units import Laboratory
from ...reports.report import Report
from .made_up import random_molecule
from .series import SERIES
from .workbench import Bench, Row, seed_of

PARTS, EACH = 4, 50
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


def refined_molecules(bench: Bench) -> None:
    """Random molecules with two or three couplings, each started 50% off."""

    def row(part: int) -> Row:
        draw, cases = random.Random(seed_of(f"molecules-{part}")), []
        for _ in range(bench.size(EACH, 1)):
            molecule = random_molecule(draw)
            start = {name: x * draw.choice((0.5, 1.5)) for name, x in molecule.couplings.items()}
            with tempfile.TemporaryDirectory() as folder:
                magnet = molecule.write(Path(folder), start, draw.getrandbits(32))
                curves = [magnet.with_name(x) for x in ("chi.csv", "m.csv")]
                report = api.measure(
                    lattice=magnet, measured=curves, refine=list(start), quiet=True
                )
            cases.append(_summary(report, molecule.couplings))
        return {"cases": cases}

    for part in range(bench.size(PARTS, 1)):
        bench.row("refined_molecules", f"part-{part}", partial(row, part))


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
