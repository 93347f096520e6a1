"""Whole commands that refine couplings, on made-up curves."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...commands import api
from .command import estimate, timed
from .setting import ROOT, BenchSettings, spread

CASES = ROOT / "tests/cases"
RING = "site = [" + "{}, " * 17 + "]\nbond = ["
RING += "".join(
    f'{{sites = [{k}, {(k + step) % 17}], J = "J{step}"}}, ' for k in range(17) for step in (1, 2)
)
RING += "]\n[couplings]\nJ1 = 10\nJ2 = 10"
STAR = """spin = 2.5
single_ion = "D"
site = [{}, {}, {}, {}]
bond = [{sites = [0, 1], J = "J"}, {sites = [0, 2], J = "J"}, {sites = [0, 3], J = "J"}]
[couplings]
J = 5
D = 0.1"""
DYSPROSIUM = """site = [{ion = "Dy3+", stevens = {B20 = "B20", B40 = "B40", B44 = "B44"}}]
couplings = {B20 = -1, B40 = 1e-3, B44 = 1e-2}"""


def made_up(
    path: Path, text: str, truth: dict[str, float], isotherms: Sequence[float], **flags: Any
) -> list[object]:
    """Write a magnet and its curves with 0.3% of noise, and return the flags of their fit."""
    path.write_text(f'unit = "K"\n{text}\n')
    flags |= {"lattice": path, "set": truth, "quiet": True, "direction": "powder", "seed": 7}
    temperatures = np.geomspace(2, 300, 50).tolist()
    noise = np.random.default_rng(0)
    results = api.measure(temperature=temperatures, observables="susceptibility", **flags).results
    rows = [(1 / x.beta, x["molar_susceptibility"].mean / x.beta) for x in results]  # type: ignore[operator]
    curves: dict[str, Any] = {"T (K),chiT (cm3 K/mol)": rows}
    if isotherms:
        results = api.measure(temperature=isotherms, field=np.arange(1.0, 8), **flags).results  # type: ignore[arg-type]
        rows = [(1 / x.beta, x.field, x["molar_magnetization"].mean) for x in results]  # type: ignore[misc]
        curves["T (K),B (T),M (muB)"] = rows
    files = [path.with_suffix(f".{k}.csv") for k in range(len(curves))]
    for file, (head, table) in zip(files, curves.items(), strict=True):
        table = np.array(table)
        table[:, -1] *= noise.normal(1, 0.003, len(table))
        np.savetxt(file, table, delimiter=",", header=head, comments="")
    return ["--lattice", path, "--measured", *files, "--refine", *truth]


def _molecules(folder: Path) -> Iterator[tuple[str, list[object]]]:
    for name, names in (("seven_spins", ["Ja", "Jb", "Jc"]), ("nickel", ["D", "E"])):
        files = sorted(CASES.glob(f"{name}_*.csv"))
        yield name, ["--lattice", CASES / f"{name}.toml", "--measured", *files, "--refine", *names]
    x = np.linspace(2, 300, 100_000)
    y = 3.0012 / (3 + np.exp(20 / x)) + np.random.default_rng(0).normal(0, 0.002, len(x))
    head = "T (K),chiT (cm3 K/mol)"
    sweep = folder / "sweep.csv"
    np.savetxt(sweep, np.c_[x, y], "%.7g", delimiter=",", header=head, comments="")
    yield (
        "100,000 points",
        ["--lattice", CASES / "dimer.toml", "--measured", sweep, "--refine", "J"],
    )
    truth = {"B20": -1.5, "B40": 2e-3, "B44": 2e-2}
    yield "Dy", made_up(folder / "dy.toml", DYSPROSIUM, truth, [2, 4, 6], method="exact")
    truth = {"J1": 30.0, "J2": 9.0}
    yield "131,072 states", made_up(folder / "ring.toml", RING, truth, [4], method="lanczos")
    truth = {"J": 24.0, "D": -0.9}
    yield (
        "a star of spins 5/2",
        made_up(folder / "star.toml", STAR, truth, [2, 4, 6], method="exact"),
    )


def time_fits(
    setup: BenchSettings, cases: Iterator[tuple[str, list[object]]], folder: Path
) -> None:
    for name, flags in cases:
        words = (*flags, "--json", folder / "fit.json")
        runs = [timed(ROOT / "estimate.py", 1, *words) for _ in range(setup.repeats)]
        seconds, megabytes = map(spread, zip(*runs, strict=True))
        refined = json.loads((folder / "fit.json").read_text())["refined"]
        found = {k: (x["mean"], x["error"]) for k, x in refined.items()}
        print(f"{name}: {seconds} s, {megabytes} MB, {found}", flush=True)


def molecule_fits(setup: BenchSettings) -> None:
    """Measure the seconds and peak memory of six refinements, on one core."""
    with tempfile.TemporaryDirectory() as folder:
        time_fits(setup, _molecules(Path(folder)), Path(folder))


def dysprosium(setup: BenchSettings) -> None:
    """Time the two commands that give a Dy powder's susceptibility and three isotherms."""
    curves: dict[str, list[object]] = {
        "50 temperatures": ["--temperature", *np.geomspace(2, 300, 50)],
        "three isotherms": ["--temperature", 2, 4, 6, "--field", *range(1, 8)],
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dy.toml")
        path.write_text(f'unit = "K"\n{DYSPROSIUM}\n')
        flags = ["--lattice", path, "--direction", "powder", "--observables", "susceptibility"]
        flags += ["--method", "exact"]
        for name, points in curves.items():
            runs = [estimate(setup, *flags, *points) for _ in range(setup.repeats)]
            print(f"{name}: {spread([x.seconds for x in runs])} s", flush=True)


def _crystals(folder: Path, published: Path | None) -> Iterator[tuple[str, list[object]]]:
    square = ROOT / "examples/made_up.toml"
    examples = ROOT / "examples"
    for j2 in (2, 5, 10):  # J1 is 20 K
        results = api.measure(
            lattice=square, set={"J1": 20, "J2": j2}, size="bulk", method="series", quiet=True,
            temperature=np.geomspace(14, 300, 50).tolist(), observables="susceptibility",
        ).results  # fmt: skip
        table = np.array([(1 / x.beta, x["molar_susceptibility"].mean) for x in results])
        table[:, 1] *= np.random.default_rng(j2).normal(1, 0.002, len(table)) / 2  # a cell has two
        path = folder / f"square-{j2}.csv"
        np.savetxt(path, table, delimiter=",", header="T (K),chi (cm3/mol)", comments="")
        flags = ["--lattice", square, "--measured", path, "--refine", "J1", "J2", "--minutes", 0.5]
        yield f"square, J2 = {j2} K", [*flags, "--size", "bulk", "--bounds", "J2=:12"]
    fits = CASES / "fits"
    flags = ["--lattice", fits / "xxz.toml", "--measured", fits / "xxz_C.csv", "--direction", "z"]
    flags += ["--size", "bulk", "--refine", "Jxy", "Jz", "gc"]
    yield "XXZ plane", flags
    yield "XXZ plane in half a minute", [*flags, "--minutes", 0.5]
    flags = ["--lattice", fits / "ladder.toml", "--measured", *sorted(fits.glob("ladder_*.csv"))]
    yield "ladder", [*flags, "--size", "bulk", "--refine", "Jr", "Jl"]
    if published:
        flags = ["--lattice", examples / "copper_nitrate.toml", "--size", "bulk"]
        yield (
            "copper nitrate",
            [
                *flags,
                "--measured",
                *sorted(published.glob("C*_expdata_*.csv")),
                "--refine",
                "J",
                "K",
            ],
        )
    if published and (published / "mgcr2o4.csv").exists():
        flags = ["--size", "bulk", "--lattice", examples / "mgcr2o4.toml", "--refine", "J1"]
        flags += ["--measured", published / "mgcr2o4.csv", "--temperature-range", 100, 400]
        yield "MgCr2O4", [*flags, "--minutes", 0.5]


def crystal_fits(setup: BenchSettings) -> None:
    """Time the refinements of crystals.

    Published ones need their curves in the folder --published.
    """
    with tempfile.TemporaryDirectory() as folder:
        time_fits(setup, _crystals(Path(folder), setup.published), Path(folder))
