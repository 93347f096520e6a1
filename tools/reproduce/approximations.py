"""Whether the errors of the series and of the continuation cover, on magnets new to both."""

import itertools
import random
import tempfile
from functools import partial
from pathlib import Path

from ...commands import api
from .no_sign import NAMES, OTHERS, UnfrustratedCrystal, values_of
from .workbench import Bench, Row, seed_of

LADDER = (1.4, 1.1, 0.9, 0.75, 0.62, 0.5, 0.4)  # over a crystal's own temperature
STRENGTHS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0)
FAMILIES = ("ring", "ferromagnetic ring", "zigzag", "ladder", "random network")


def series_errors(bench: Bench) -> None:
    """Check the series of crystals with no sign, against the loop sampler."""

    def row(name: str, crystal: UnfrustratedCrystal) -> Row:
        found = crystal.measure(
            temperature=[x * crystal.temperature for x in LADDER], method="series"
        )
        found = [x for x in found if any(x[k].mean for k in NAMES)][: bench.size(None, 1)]
        truths = crystal.measure(
            beta=[x.beta for x in found], minutes=len(found) / 15, seed=seed_of(name)
        )
        pairs = [[values_of(x), values_of(y)] for x, y in zip(found, truths, strict=True)]
        return {"axes": crystal.axes, "pairs": pairs}

    for name, crystal in list(OTHERS.items())[: bench.size(None, 1)]:
        bench.row("series_errors", name.replace("/", ":"), partial(row, name, crystal))


def frustrated_magnet(draw: random.Random, family: str, strength: float) -> str:
    """Return the file of a small magnet whose weak bonds have this `strength`, and frustrate it."""
    spin = draw.choice((0.5, 0.5, 1))
    sites = 8 if spin == 1 else 12
    first, second = ([(k, (k + n) % sites) for k in range(sites)] for n in (1, 2))
    if family.endswith("ring"):
        bonds = dict.fromkeys(first, 1.0 if family == "ring" else -1.0)
        bonds |= dict.fromkeys(second, strength)
    elif family == "zigzag":  # between the chains of the even and of the odd sites
        bonds = dict.fromkeys(second, 1.0) | dict.fromkeys(first, draw.choice((1, -1)) * strength)
    elif family == "ladder":
        rungs = [(k, k + 1) for k in range(0, sites, 2)]
        bonds = dict.fromkeys(second, 1.0) | dict.fromkeys(rungs, draw.uniform(0.7, 1.5))
        bonds |= {(k, (k + 2) % sites ^ 1): strength for k in range(sites)}
    else:
        colour = [draw.choice((1, -1)) for _ in range(sites)]
        others = [x for x in itertools.combinations(range(sites), 2) if 1 < x[1] - x[0] < sites - 1]
        draw.shuffle(others)
        sizes = dict.fromkeys(first + others[: sites // 2], -1.0)
        sizes |= dict.fromkeys(others[-sites:], strength)
        bonds = {
            (a, b): x * colour[a] * colour[b] * draw.uniform(0.7, 1.3)
            for (a, b), x in sizes.items()
        }
    lines = [f"[[bond]]\nsites = {list(ends)}\nJ = {x}\n" for ends, x in bonds.items()]
    return f"spin = {spin}\n" + "[[site]]\n" * sites + "".join(lines)


def continued_case(name: str, family: str, strength: float, seconds: float) -> Row:
    draw = random.Random(seed_of(name))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "magnet.toml")
        path.write_text(frustrated_magnet(draw, family, strength))
        temperature = 0.1 * 10 ** draw.random()
        measure = partial(
            api.measure, lattice=path, temperature=temperature, observables=NAMES, quiet=True
        )
        found = measure(method="continuation", minutes=seconds / 60, seed=seed_of(name))
        pair = [values_of(x.results[0]) for x in (found, measure(method="exact"))]
    return {"strength": strength, "temperature": temperature, "pairs": [pair]}


def continuation_errors(bench: Bench) -> None:
    """Check the continuation of small random magnets, against diagonalization."""
    cases = list(itertools.product(range(6), FAMILIES, STRENGTHS))
    for number, family, strength in cases[: bench.size(None, 1)]:
        name = f"{family} {strength} {number}"
        bench.row("continuation_errors", name, partial(continued_case, name, family, strength, 5))
