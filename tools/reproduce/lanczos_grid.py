"""Lanczos against exact diagonalization, on random and on degenerate magnets."""

import itertools
import math
import random
from functools import partial

from ...commands import api
from ...magnets.lattice import Lattice
from .workbench import Bench, Row, seed_of

SCALARS = ["specific_heat", "susceptibility", "magnetization", "entropy"]
FAMILIES = ("random", "mixed spins", "symmetric", "complete graph", "decoupled")
MAGNETS = 8  # of each


def magnet(family: str, draw: random.Random) -> Lattice:
    """Draw a magnet of 4,000 to 9,000 states, so that its large sectors are not diagonalized."""
    spins = [0.5] * draw.choice((12, 13))
    if family == "mixed spins" or (family != "random" and draw.random() < 0.3):
        spins = []
        kinds = (0.5, 1, 1.5, 2.5) if family == "mixed spins" else (1,)
        while not 5000 < math.prod(2 * x + 1 for x in spins) < 9000:
            spins = [draw.choice(kinds) for _ in range(draw.randint(5, 10))]
    sites = len(spins)
    pairs = list(itertools.combinations(range(sites), 2))
    if family == "complete graph":
        couplings = dict.fromkeys(pairs, draw.choice((1.0, 1.0, -0.3)))
    elif family == "decoupled":  # dimers or triangles, and perhaps a free spin
        size = draw.choice((2, 2, 3))
        couplings = {(i, j): 1.0 for i, j in pairs if i // size == j // size}
    elif family == "symmetric":  # a ring with further neighbours
        steps = {1: draw.choice((1.0, 1.0, -1.0)), draw.choice((2, 3, 4)): draw.choice((0.5, 1.0))}
        apart = {x: min(x[1] - x[0], sites - x[1] + x[0]) for x in pairs}
        couplings = {x: steps[apart[x]] for x in pairs if apart[x] in steps}
    else:
        couplings = {
            x: draw.gauss(0.5, 0.7) for x in draw.sample(pairs, min(2 * sites, len(pairs)))
        }
    return Lattice(family, sites, tuple(couplings), tuple(couplings.values()), spins=tuple(spins))


def cases(family: str, count: int) -> list[Row]:
    """Return the cases, each with the z of every value, or None for one that was withheld."""
    draw = random.Random(seed_of(f"lanczos-{family}"))
    found = []
    for number in range(count):
        temperatures = [10 ** (2 - 0.8 * (k + draw.random())) for k in range(5)] + [0.01]
        pairs = ["correlation"] if number % 4 == 0 else []
        report = api.measure(
            lattice=magnet(family, draw), method="lanczos", temperature=temperatures,
            field=[0, 4 * draw.random() ** 2], observables=SCALARS + pairs, quiet=True,
            vectors=draw.choice((8, 16) if pairs else (1, 2, 4, 8, 8, 24)),
            seed=draw.getrandbits(32),
        )  # fmt: skip
        for result in report.results:
            names = ["energy", *(x for x in SCALARS if result.field or x != "magnetization")]
            values = {x: result[x] for x in names}
            values |= {f"correlation {k}": x for k, x in enumerate(result.correlation[:2])}
            z = {k: x.deviation and round(x.deviation, 2) for k, x in values.items()}
            found.append({"T": 1 / result.beta, "vectors": result.record.own["vectors"], "z": z})
    return found


def lanczos_grid(bench: Bench) -> None:
    """Check Lanczos against diagonalization, from T = 100 J to 0.01 J."""

    def row(family: str) -> Row:
        return {"cases": cases(family, bench.size(MAGNETS, 1))}

    for family in FAMILIES:
        bench.row("lanczos_grid", family.replace(" ", "-"), partial(row, family))
