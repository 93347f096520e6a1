"""--size bulk against what is known of infinite lattices, and the largest tori of Lanczos."""

import resource
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...commands import api
from ...reports.report import Report
from .exact_crystals import without_mps
from .no_sign import OTHERS, PLANE, SIDES, UP, UnfrustratedCrystal, bravais, values_of
from .series import SERIES
from .workbench import Bench, Row, seed_of

NAMES = ("energy", "susceptibility", "specific_heat")
# Beside the rows of the series: the lattice, T, an observable, and its known value with its error.
# The triangular one is from a longer series, and the chain's maxima are from the Bethe ansatz.
KNOWN = (
    ("triangular", 0.5, "susceptibility", 0.0881, 3e-4),
    ("chain", 0.640851, "susceptibility", 0.146926, 1e-6),
    ("chain", 0.48028, "specific_heat", 0.349712, 1e-6),
)
MAGNETS = [*dict.fromkeys(x[:2] for x in SERIES), ("chain", 0)]
MINUTES = 1
# The temperatures of a test of the size error, over the crystal's own, by dimension.
COLDER = {1: (0.6, 0.45, 0.33, 0.24), 2: (0.6, 0.5, 0.4, 0.3), 3: (1.7, 1.3, 1.1, 0.9)}
# Crystals that order, each with bonds that frustrate it very weakly, and temperatures around that.
ORDERING: dict[str, tuple[list[tuple[float, Sequence[Sequence[int]]]], tuple[float, ...]]] = {
    "cubic": ([(1, PLANE + UP)], (1.5, 1.25, 1.1, 0.95, 0.8, 0.5)),
    "layers": ([(1, PLANE), (0.1, UP)], (1.0, 0.7, 0.6, 0.5, 0.4, 0.25)),
}
LARGEST = {"kagome": (30, 1), "triangular": (26, 4)}  # sites, and vectors
COLD = tuple(np.geomspace(4, 0.15, 24).tolist())


def _values(report: Report, names: Sequence[str] = NAMES) -> list[Row]:
    return [
        {"T": 1 / x.beta, "method": x.method, "sites": x.sites}
        | {name: [x[name].mean, x[name].error, x[name].size_error] for name in names}
        for x in report.results
    ]


def bulk(bench: Bench) -> None:
    """Check --size bulk against the series, and against the Bethe ansatz."""

    def row(name: str, lattice: str, j2: float) -> Row:
        temperatures = [1 / x[2] for x in SERIES if x[:2] == (lattice, j2)]
        temperatures += [x[1] for x in KNOWN if x[0] == lattice]
        names = NAMES[: 3 if lattice == "chain" else 2]
        report = api.measure(
            lattice=lattice, j2=j2, size="bulk", temperature=temperatures, observables=names[1:],
            minutes=bench.size(MINUTES, 0.3), seed=seed_of(f"bulk-{name}"), quiet=True,
        )  # fmt: skip
        return {"values": _values(report, names)}

    for lattice, j2 in MAGNETS[bench.size(0, -1) :]:
        bench.row("bulk", f"{lattice}-{j2:g}", partial(row, f"{lattice}-{j2:g}", lattice, j2))


def _against_loops(
    crystal: UnfrustratedCrystal, truth: UnfrustratedCrystal, size: str, flags: Row, bench: Bench
) -> Row:
    flags |= {"minutes": bench.size(flags["minutes"], 0.05)}
    with without_mps():
        found = crystal.measure(size="bulk", **flags)
    flags |= {"chains_above": None, "seed": flags["seed"] + 1, "minutes": 0.8 * flags["minutes"]}
    known = {x.beta: values_of(x) for x in truth.measure(size=size, **flags)}
    return {"values": [{"found": values_of(x), "truth": known[x.beta]} for x in found]}


def size_errors(bench: Bench) -> None:
    """Check crystals with no sign, by the series and the small tori alone,
    against the loop sampler.
    """
    for name, crystal in list(OTHERS.items())[: bench.size(None, 1)]:
        temperatures = [x * crystal.temperature for x in COLDER[crystal.axes]]
        flags: Row = {"temperature": temperatures, "chains_above": 1e9, "minutes": 0.2}
        flags["seed"] = seed_of(f"cut-{name}")
        work = partial(_against_loops, crystal, crystal, SIDES[crystal.axes], flags, bench)
        bench.row("size_errors", name.replace(" ", "-").replace("/", "-"), work)


def ordering(bench: Bench) -> None:
    """Follow crystals through their ordering temperature,
    with no frustration and with hardly any.
    """
    for name, (shells, temperatures) in list(ORDERING.items())[: bench.size(None, 1)]:
        for j2 in (0, 0.001):
            diagonals = [(j2, [(1, 1, 0), (1, -1, 0)])] if j2 else []
            crystal = bravais(0.5, *shells, *diagonals)
            flags: Row = {"temperature": temperatures[: bench.size(None, 1)], "minutes": 0.75}
            flags["seed"] = seed_of(f"ordering-{name}-{j2}")
            truth = bravais(0.5, *shells)
            size = bench.size("14x14x14", "4x4x4")
            work = partial(_against_loops, crystal, truth, size, flags, bench)
            bench.row("ordering", f"{name}-{j2:g}", work)


def largest_tori(bench: Bench) -> None:
    """Run Lanczos on the largest kagome and triangular tori."""

    def row(name: str, sites: int, vectors: int) -> Row:
        report = api.measure(
            lattice=name, sites=bench.size(sites, 12), method="lanczos", vectors=vectors,
            temperature=COLD, observables=[*NAMES[1:], "entropy"], quiet=True,
            seed=seed_of(f"largest-{name}"),
        )  # fmt: skip
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        seen = report.results[0].record.diagnostics[0]
        return seen | {"values": _values(report, (*NAMES, "entropy")), "gigabytes": peak}

    for name, size in reversed(LARGEST.items()):  # the smaller first, since a peak never falls
        bench.row("largest_tori", name, partial(row, name, *size))
