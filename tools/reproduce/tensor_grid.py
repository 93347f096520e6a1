"""The calibration grid's magnets with random tensors, for the chains and for Lanczos."""

import itertools
import math
import random
from functools import partial

import numpy as np

from ...commands import api
from ...magnets.anisotropy import IDENTITY, Anisotropy, flat
from ...magnets.lattice import Lattice
from ...magnets.units import Laboratory
from ...reports.report import Result
from .workbench import Bench, Row, seed_of

SCALARS = ["specific_heat", "susceptibility", "magnetization"]
# Family: its estimator, and the size of the random part of a tensor beside J = 1.
FAMILIES = {
    "tensors": ("plain", 0.6),
    "tensors-loopwise": ("loopwise", 0.12),
    "tensors-no-sign": ("plain", 0.6),
}
PARTS = 5
EACH = 14
LANCZOS_PARTS = 6
LANCZOS_EACH = 3


def magnet(draw: random.Random, spins: list[float], size: float, form: str) -> Lattice:
    """Draw a magnet with exchange, single ions and g tensors, in kelvin.

    The `form` is any, diagonal, axial, or XXZ on a bipartite graph with no sign.
    """
    noise = np.random.default_rng(draw.getrandbits(32))
    sites = len(spins)
    pairs = [(k, (k + 1) % sites) for k in range(sites - (form == "no sign" and sites % 2))]
    others = [
        x for x in itertools.combinations(range(sites), 2) if x[1] - x[0] not in (1, sites - 1)
    ]
    others = [(i, j) for i, j in others if form != "no sign" or (j - i) % 2]
    pairs += draw.sample(others, min(len(others), sites // 2))

    def tensors(count: int, size: float) -> np.ndarray:
        found = size * noise.normal(size=(count, 3, 3))
        if form in ("axial", "no sign"):
            found[:, 1, 1] = found[:, 0, 0] = found[:, 0, 0].clip(-0.9)
        return found if form == "any" else found * IDENTITY

    ions = tensors(sites, size / 4)
    direction = (0.0, 0.0, 1.0) if form != "any" and draw.random() < 0.7 else noise.normal(size=3)
    if form == "no sign":
        direction = draw.choice(((0.0, 0.0, 1.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    anisotropy = Anisotropy(
        flat(tensors(len(pairs), size)),
        flat(ions + ions.mT),
        flat(IDENTITY + tensors(sites, 0.12)) if draw.random() < 0.5 else (),
        tuple((np.array(direction) / np.linalg.norm(direction)).tolist()),
    )
    units = Laboratory("K", 2.0, sites)
    return Lattice(
        form,
        sites,
        tuple(pairs),
        (1.0,) * len(pairs),
        None,
        tuple(spins),
        None,
        units,
        anisotropy=anisotropy,
    )


def _z(result: Result, lattice: Lattice) -> Row:
    names = ["energy", *SCALARS[: 3 if result.field else 2]]
    names += [f"molar_{x}" for x in names[2:] if lattice.has_own_moment]
    values = {x: result[x] for x in names}
    values |= {f"correlation {k}": x for k, x in enumerate(result.correlation[:2])}
    values |= {f"structure_factor {k}": x for k, x in enumerate(result.structure_factor[:2])}
    return {key: x.deviation and round(x.deviation, 2) for key, x in values.items()}


def chain_cases(family: str, part: int, count: int, most: float) -> list[Row]:
    """Return cases like those of the isotropic grid. Their sign is the estimated one."""
    (estimator, size) = FAMILIES[family]
    draw = random.Random(seed_of(f"grid-{family}-{part}"))
    found = []
    for index in range(count):
        spins = [draw.choice((0.5, 0.5, 0.5, 1, 1.5)) for _ in range(draw.randint(3, 5))]
        form = "no sign" if family.endswith("sign") else draw.choice(("any", "any", "axial"))
        lattice = magnet(draw, spins, size, form)
        # The number of operators is about this, from very hot to a sign that is nearly lost.
        order = 0.02 * 100 ** draw.random() if index % 3 == 0 else 2 * 6 ** draw.random()
        beta = order * (4 if form == "no sign" else 1) / (0.4 * lattice.total_coupling)
        field = (index % 2 and estimator == "plain") * 2.2 * draw.random() / beta / 1.35
        samples = round(1e3 * (most / 1e3) ** draw.random())
        [result] = api.measure(
            lattice=lattice, beta=beta, field=field, samples=samples, estimator=estimator,
            observables=[*SCALARS, "correlation", "structure_factor"] if index % 4 < 2 else SCALARS,
            seed=draw.getrandbits(32), quiet=True,
        ).results  # fmt: skip
        physics = {"beta": beta, "field": field, "sign": result["sign"].mean or 0.0}
        warnings = [alert.code for alert in result.warnings]
        found.append(physics | {"samples": samples, "warnings": warnings, "z": _z(result, lattice)})
    return found


def tensor_grid(bench: Bench) -> None:
    """Check the chains on random tensors against diagonalization. It joins the table of `grid`."""

    def row(family: str, part: int) -> Row:
        return {"cases": chain_cases(family, part, bench.size(EACH, 2), bench.size(3e4, 2e3))}

    for part, family in itertools.product(range(bench.size(PARTS, 1)), FAMILIES):
        bench.row("grid", f"{family}-{part}", partial(row, family, part))


def lanczos_tensors(bench: Bench) -> None:
    """Check Lanczos on random tensors against diagonalization.

    It joins the table of `lanczos_grid`.
    """

    def row(part: int) -> Row:
        draw = random.Random(seed_of(f"lanczos-tensors-{part}"))
        found = []
        for form in ("any", "diagonal", "axial")[: bench.size(LANCZOS_EACH, 1)]:
            spins = [0.5]
            while not 640 < math.prod(2 * x + 1 for x in spins) <= 1024:
                spins = [draw.choice((0.5, 0.5, 1, 1.5)) for _ in range(draw.randint(6, 10))]
            lattice = magnet(draw, spins, 0.3, form)
            report = api.measure(
                lattice=lattice, method="lanczos", field=[0, 2 * draw.random() ** 2],
                temperature=[10 ** (2 - 0.8 * (k + draw.random())) for k in range(5)] + [0.01],
                observables=[*SCALARS, "correlation"] if part == 0 else SCALARS, quiet=True,
                vectors=draw.choice((8, 16) if part == 0 else (4, 4, 8, 8, 24)),
                direction=[draw.gauss(0, 1) for _ in range(3)], seed=draw.getrandbits(32),
            )  # fmt: skip
            found += [
                {"T": 1 / x.beta, "vectors": x.record.own["vectors"], "z": _z(x, report.lattice)}
                for x in report.results
            ]
        return {"cases": found}

    for part in range(bench.size(LANCZOS_PARTS, 1)):
        bench.row("lanczos_grid", f"tensors-{part}", partial(row, part))
