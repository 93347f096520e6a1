"""The calibration grid: random estimates of small magnets against exact diagonalization."""

import math
import random
from dataclasses import replace
from functools import partial

from ...commands import api
from ...magnets.lattice import Lattice
from ...methods.merging import merge_reports
from ...methods.spectra.exact import exact_values
from ...readers.names import make_lattice
from ...storage.run_folder import Run
from .published import MAGNETS, TETRAHEDRON
from .workbench import Bench, Row, seed_of

SCALARS = ["specific_heat", "susceptibility", "magnetization"]
# The networks train at beta J = 1 and 2. Each magnet's couplings are scaled by its J.
SCALES = {
    "triangle": 10, "tetrahedron": 1, "mixed": 0.01, "sawtooth": 1000, "ring": 0.3, "3x3": 1,
}  # fmt: skip
MIXED = Lattice(
    "mixed", 5, ((0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 0)), (1, -0.6, -1.4, 0.8, 0.03, 0.5)
)
SPINS = {
    "triangle": (1.5, 1, 2.5), "tetrahedron": (1,) * 4, "mixed": (0.5, 1, 1.5, 1, 0.5),
    "sawtooth": (0.5, 1) * 3, "ring": (0.5,) * 8, "3x3": (0.5,) * 9,
}  # fmt: skip
# Family: its estimator, the network, and how many estimates of each magnet.
FAMILIES = {
    "plain": ("plain", None, 70),
    "transformer": ("model", "transformer", 21),
    "loop": ("model", "loop", 40),
    "loopwise": ("loopwise", None, 34),
    "loop-sampler": ("plain", None, 20),
    "merged": ("loopwise", None, 6),
    "spins-plain": ("plain", None, 9),
    "spins-loopwise": ("loopwise", None, 9),
}
HOTTEST = 0.003  # beta J
FAINTEST = 2e-3  # the sign at which the grid ends


def magnet(name: str, larger_spins: bool) -> Lattice:
    described = MAGNETS.get(name, {"lattice": MIXED})
    lattice = make_lattice(described["lattice"])
    couplings = tuple(SCALES[name] * coupling for coupling in lattice.couplings)
    return replace(lattice, couplings=couplings, spins=SPINS[name] if larger_spins else None)


def _without_a_sign(lattice: Lattice, draw: random.Random) -> Lattice:
    """Draw a magnet with J > 0 between two random sublattices, and J < 0 within each."""
    side = [0, 1, *(draw.getrandbits(1) for _ in range(lattice.sites - 2))]
    bonds = zip(lattice.bonds, lattice.couplings, strict=True)
    return replace(
        lattice, couplings=tuple(abs(x) * (1 if side[i] != side[j] else -1) for (i, j), x in bonds)
    )


def _coldest(lattice: Lattice, scale: float) -> float:
    """Return the beta J at which the sign is lost. This only lays out the grid."""
    return next(
        (
            x
            for k in range(40)
            if exact_values(lattice, (x := 0.1 * 1.15**k) / scale).sign < FAINTEST
        ),
        20,
    )


def cases(family: str, name: str, count: int, run: Run | None, most: float = 1e5) -> list[Row]:
    """Return the cases, each with the z of every distinct value,
    or None for one that was withheld.
    """
    estimator, model, _ = FAMILIES[family]
    draw = random.Random(seed_of(f"grid-{family}-{name}"))
    scale = SCALES[name]
    lattice = magnet(name, family.startswith("spins"))
    if family == "loop-sampler":
        lattice = _without_a_sign(magnet(name, name in ("triangle", "mixed")), draw)
    coldest = _coldest(lattice, scale)
    found = []
    if estimator != "plain" and sum(lattice.halves) > 4:
        most = min(most, 1e4 if model else 3e4)  # for time's sake

    def between(low: float, high: float) -> float:
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    for index in range(count):
        beta = between(coldest / 8, coldest) if index % 2 else between(HOTTEST, coldest / 8)
        if model == "transformer" and index % 3:
            beta = between(0.91, 2.2)
        samples = round(between(1e3, most))
        field = 0.0
        if family.startswith("spins") and (index % 3 or not lattice.spins):
            field = scale * between(0.2, 12)
        if family == "loop-sampler":
            samples = min(samples, 20_000)
            field = (index % 3 == 2) * scale * between(0.1, 3.9) / beta
        pairs = ["correlation", "structure_factor"] if not model or samples < 2500 else []
        asked: Row = {"lattice": lattice, "beta": beta / scale, "field": field, "quiet": True}
        asked["observables"] = SCALARS[: 3 if field else 2] + pairs
        asked["sampler"] = "loop" if family == "loop-sampler" else None
        report = api.measure(
            run, **asked, samples=samples, estimator=estimator, seed=draw.getrandbits(32)
        )
        if family == "merged":
            plain = api.measure(**asked, samples=round(between(1e3, 10 * most)), seed=index)
            report = merge_reports([("loopwise", report), ("plain", plain)])
        [result] = report.results
        values = dict(result.observables)
        for kind in pairs:
            distinct = {round(x.exact, 12): x for x in getattr(result, kind)}
            values |= {f"{kind} {k}": x for k, x in enumerate(list(distinct.values())[:3])}
        if not lattice.frustrated:
            del values["sign"]
        z = {key: x.deviation and round(x.deviation, 2) for key, x in values.items()}
        warnings = [alert.code for alert in result.warnings]
        physics = {"beta": beta, "field": field / scale, "sign": result["sign"].exact}
        found.append(physics | {"samples": samples, "warnings": warnings, "z": z})
    return found


def grid(bench: Bench) -> None:
    """Check every observable and estimator against diagonalization,
    from very hot to a lost sign.
    """

    def row(family: str, name: str) -> Row:
        _, model, count = FAMILIES[family]
        run = None
        if model:
            physics: Row = {
                "lattice": magnet(name, False),
                "beta": [x / SCALES[name] for x in (1, 2)],
            }
            run = bench.train(f"grid-{model}-{name}", 0.25, model=model, **physics)
        return {"cases": cases(family, name, bench.size(count, 2), run, bench.size(1e5, 2e3))}

    for family in FAMILIES:
        for name in SCALES:
            bench.row("grid", f"{family}-{name}", partial(row, family, name))


def barely_resolved(bench: Bench) -> None:
    """Check the printed energies of the tetrahedron, where its sign is 3 to 6 errors from zero."""

    def row(part: int) -> Row:
        draw = random.Random(seed_of(f"barely-{part}"))
        found = []
        for _ in range(bench.size(260, 3)):
            [result] = api.measure(
                lattice=TETRAHEDRON, beta=4.4, samples=draw.randint(4000, 14_000),
                seed=draw.getrandbits(32), quiet=True,
            ).results  # fmt: skip
            sign = result["sign"]
            z = result["energy"].deviation
            found.append([round((sign.exact or 0) / (sign.error or 1), 2), z and round(z, 2)])
        return {"runs": found}

    for part in range(2):
        bench.row("barely_resolved", f"part-{part}", partial(row, part))
