"""--size bulk on random crystals that are known exactly, at random temperatures and budgets."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ...commands import api
from ...methods.bulk.by_mps import ByMps
from ...methods.bulk.sources import SOURCES
from . import solved
from .solved import Solved
from .workbench import Bench, Row, seed_of

# A draw takes between these many seconds. Most are short, where errors matter most.
SHORTEST = 5.0
LONGEST = 120.0
TEMPERATURES = 8
# The draws with lower numbers have shaped the rules for the errors, and so cannot test them.
TUNED = 13
TUNED_CHAINS = 300


@dataclass(frozen=True)
class Draw:
    crystal: Solved
    temperatures: list[float]
    field: float = 0.0


def _log_uniform(
    random: Generator, low: float, high: float, count: int = TEMPERATURES
) -> list[float]:
    return [float(f"{x:.3g}") for x in np.exp(random.uniform(math.log(low), math.log(high), count))]


def _signed(random: Generator, low: float, high: float) -> float:
    return float(random.choice([-1, 1])) * _log_uniform(random, low, high, 1)[0]


def _field(random: Generator, highest: float) -> float:
    return round(random.uniform(0, highest), 3) if random.random() < 0.6 else 0.0


def _ising_plane(bonds: int, is_even: bool, random: Generator) -> Draw:
    first = float(random.choice([-1, 1]))
    others = [first if is_even else _signed(random, 0.2, 1) for _ in range(bonds - 1)]
    return Draw(solved.ising_plane([first, *others, 0.0][:3]), _log_uniform(random, 0.1, 4))


def _xy_chain(random: Generator) -> Draw:
    crystal = solved.xy_chain(float(random.choice([-1, 1])), round(random.uniform(-1, 1), 2))
    return Draw(crystal, _log_uniform(random, 0.02, 3), _field(random, 1.5))


def _transverse_chain(random: Generator) -> Draw:
    field = 0.5 if random.random() < 0.3 else round(random.uniform(0.05, 1), 3)
    crystal = solved.xy_chain(float(random.choice([-1, 1])), 0)
    return Draw(crystal, _log_uniform(random, 0.02, 3), field)


def _ising_chain(random: Generator) -> Draw:
    spin = float(random.choice([0.5, 0.5, 1, 1.5, 2, 2.5]))
    crystal = solved.ising_chain(spin, float(random.choice([-1, 1])))
    return Draw(
        crystal, _log_uniform(random, 0.15 * spin**2, 12 * spin**2), _field(random, 2.5 * spin)
    )


def _bethe(random: Generator) -> Draw:
    field = float(random.choice([0, 0, 1, 1.9]))
    return Draw(solved.heisenberg_chain(), [t for h, t in solved.BETHE if h == field], field)


def _majumdar_ghosh(random: Generator) -> Draw:
    return Draw(solved.majumdar_ghosh(), _log_uniform(random, 0.002, solved.MAJUMDAR_GHOSH_COLD, 3))


def _molecules(random: Generator) -> Draw:
    rows = [
        (
            float(random.choice([0.5, 1])),
            [_signed(random, 0.2, 1) for _ in range(random.integers(1, 4))],
        )
        for _ in range(2)
    ]
    return Draw(solved.molecules(rows), _log_uniform(random, 0.01, 10), _field(random, 2))


PLANES: dict[str, Callable[[Generator], Draw]] = {
    "square Ising": partial(_ising_plane, 2, True),
    "rectangular Ising": partial(_ising_plane, 2, False),
    "triangular Ising": partial(_ising_plane, 3, True),
    "uneven triangular Ising": partial(_ising_plane, 3, False),
    "molecules": _molecules,
}
CHAINS: dict[str, Callable[[Generator], Draw]] = {
    "XY chain": _xy_chain,
    "transverse-field chain": _transverse_chain,
    "Ising chain": _ising_chain,
    "Bethe ansatz": _bethe,
    "Majumdar-Ghosh": _majumdar_ghosh,
}


@contextmanager
def without_mps() -> Iterator[None]:
    """Leave a chain to its rings, which makes it a test of the size error."""
    place = SOURCES.index(ByMps)
    del SOURCES[place]
    try:
        yield
    finally:
        SOURCES.insert(place, ByMps)


def drawn(family: str, name: str) -> tuple[Draw, float]:
    """Return the draw of this name, and its minutes."""
    random = np.random.default_rng(seed_of(name))
    draw = (PLANES | CHAINS)[family](random)
    return draw, SHORTEST * (LONGEST / SHORTEST) ** (random.random() ** 4) / 60


def compared(draw: Draw, **settings: Any) -> list[Row]:
    """Return each known value with ours, which is None if it is withheld."""
    truths = {t: draw.crystal.values(t, draw.field) for t in draw.temperatures}
    names = [x for x in truths[draw.temperatures[0]] if draw.field or x != "magnetization"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "crystal.toml")
        path.write_text(draw.crystal.text)
        settings |= {"temperature": list(truths), "field": draw.field, "observables": names[1:]}
        report = api.measure(None, lattice=path, size="bulk", quiet=True, **settings)
    rows = []
    for result in report.results:
        temperature = min(truths, key=lambda x: abs(x * result.beta - 1))
        for name in names:
            found = result[name]
            error = (
                None
                if found.mean is None
                else math.hypot(found.total_error or 0, draw.crystal.error)
            )
            rows.append({"T": temperature, "name": name, "truth": truths[temperature][name]})
            rows[-1] |= {
                "mean": found.mean,
                "error": error,
                "is_limited": (found.total_error or 0) < draw.crystal.error,
            }
    return rows


def _row(family: str, name: str, has_mps: bool, settings: Row) -> Row:
    draw, minutes = drawn(family, name)
    settings = (settings or {"minutes": minutes}) | {"seed": seed_of(name)}
    if has_mps:
        values = compared(draw, **settings)
    else:
        with without_mps():
            values = compared(draw, **settings)
    # Eight digits of a mean would not resolve its error, so the difference is kept.
    table = [
        [
            x["T"],
            x["name"],
            x["truth"],
            x["error"] and x["mean"] - x["truth"],
            x["error"],
            x["is_limited"],
        ]
        for x in values
    ]
    return {"family": family, "has_mps": has_mps, "settings": settings, "values": table}


def exact_crystals(bench: Bench) -> None:
    """Check every family with all sources, and the chains also without the matrix product state."""
    cases = [(x, True) for x in PLANES | CHAINS] + [(x, False) for x in CHAINS]
    for number in range(TUNED, TUNED + bench.size(6, 1)):
        for family, has_mps in cases[: bench.size(None, 1)]:
            name = f"{family} {number}" if has_mps else f"{family} {number} by rings"
            bench.row("exact_crystals", name, partial(_row, family, name, has_mps, {}))


def exact_chains(bench: Bench) -> None:
    """Check --method mps alone, after a few rounds or many."""
    families = list(CHAINS)[:3]
    for number in range(TUNED_CHAINS, TUNED_CHAINS + bench.size(300, 1)):
        family = families[number % len(families)]
        name = f"{family} {number} by mps"
        settings = {"method": "mps", "rounds": 3 + number // len(families) % 4}
        bench.row("exact_chains", name, partial(_row, family, name, True, settings))
