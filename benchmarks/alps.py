"""Timing the directed-loop SSE of ALPS, which is not part of this project."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

from .command import Energy

LATTICES = {"triangular": "triangular lattice", "kagome": "Kagome lattice"}


def time_alps(programs: Path, lattice: str, beta: float, sweeps: int, seed: int) -> Energy:
    """The seconds are those of `dirloop_sse` alone, which looks every second whether it is done."""
    family, size = lattice.split(":")
    length, width = size.split("x")
    settings = {
        "LATTICE": f'"{LATTICES[family]}"', "L": length, "W": width, "MODEL": '"spin"',
        "local_S": 0.5, "J": 1, "THERMALIZATION": 5000, "SWEEPS": sweeps, "SEED": seed,
    }  # fmt: skip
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
        run("dirloop_sse", "--Tmin", "1", "--Tmax", "1", "--write-xml", "job.in.xml")
        seconds = time.perf_counter() - start
        found = ElementTree.parse(Path(folder, "job.task1.out.xml"))
    mean, error = (
        float(found.findtext(f".//SCALAR_AVERAGE[@name='Energy Density']/{part}", "nan"))
        for part in ("MEAN", "ERROR")
    )
    return Energy(mean, error, seconds)
