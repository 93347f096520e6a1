"""Timing ALPS, which is not part of this project."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

from .command import Timed

LATTICES = {
    "triangular": "triangular lattice", "kagome": "Kagome lattice", "square": "square lattice",
    "chain": "chain lattice", "cubic": "simple cubic lattice",
}  # fmt: skip
OBSERVABLES = {"energy": "Energy Density", "susceptibility": "Susceptibility"}


def time_alps(programs: Path, lattice: str, beta: float, sweeps: int, seed: int) -> Timed:
    return run_alps(programs, "dirloop_sse", lattice, 0.5, beta, sweeps, seed)["energy"]


def run_alps(
    programs: Path, program: str, lattice: str, spin: float, beta: float, sweeps: int, seed: int
) -> dict[str, Timed]:
    """Run ALPS. The seconds are those of the `program` alone."""
    family, size = lattice.split(":")
    settings: dict[str, object] = {
        "LATTICE": f'"{LATTICES[family]}"', "MODEL": '"spin"', "local_S": spin, "J": 1,
        "THERMALIZATION": 5000, "SWEEPS": sweeps, "SEED": seed,
    }  # fmt: skip
    settings |= dict(zip("LWH", size.split("x"), strict=False))
    if program == "loop":
        settings |= {"ALGORITHM": '"loop"', "THERMALIZATION": 200}
    flags = () if program == "loop" else ("--Tmin", "1", "--Tmax", "1")
    with tempfile.TemporaryDirectory() as folder:

        def run(program: str, *words: str) -> None:
            subprocess.run(
                [programs.resolve() / program, *words],
                cwd=folder,
                env=os.environ | {"OMP_NUM_THREADS": "1"},
                capture_output=True,
                check=True,
            )

        lines = [f"{key}={value};" for key, value in settings.items()]
        Path(folder, "job").write_text("\n".join([*lines, f"{{T={1 / beta!r}}}\n"]))
        run("parameter2xml", "job")
        start = time.perf_counter()
        run(program, *flags, "--write-xml", "job.in.xml")
        seconds = time.perf_counter() - start
        found = ElementTree.parse(Path(folder, "job.task1.out.xml"))

    def value(name: str, part: str) -> float:
        return float(found.findtext(f".//SCALAR_AVERAGE[@name='{name}']/{part}", "nan"))

    return {k: Timed(value(x, "MEAN"), value(x, "ERROR"), seconds) for k, x in OBSERVABLES.items()}
