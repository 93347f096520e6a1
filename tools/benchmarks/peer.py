"""Timing the authors' compiled Fortran sampler, which is not part of this project."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

from ...magnets.lattice import Lattice


def time_peer(program: Path, lattice: Lattice, beta: float, sweeps: int, copies: int) -> float:
    """Return the seconds of a bare sweep, as in its warm-up,
    with no measuring or writing: one copy a core.
    """
    assert lattice.geometry is not None
    lx, ly = lattice.geometry.size
    with tempfile.TemporaryDirectory() as top:
        folders = [Path(top, str(copy)) for copy in range(copies)]
        for seed, folder in enumerate(folders, 90210):
            folder.mkdir()
            shape = "3 1" if (lx, ly) == (3, 1) else f"{lx} {-ly}"
            (folder / "rsse_input.in").write_text(f"{shape} {beta} 2.0\n1 1 {sweeps}\n1\n")
            (folder / "seed.in").write_text(f"{seed}\n")
        start = time.perf_counter()
        environment = os.environ | {"RSSE_OUTDIR": "."}
        running = [
            subprocess.Popen(
                [program.resolve()], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
            )
            for folder in folders
        ]
        outputs = [process.communicate()[0] for process in running]
        seconds = time.perf_counter() - start
    if not re.search(r"done\. M = *\d+", outputs[0]):
        raise SystemExit(f"error: {program} did not answer as the authors' sampler does.")
    return seconds / sweeps / copies
