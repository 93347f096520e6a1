"""Rows of the reproduction, which are saved as they finish."""

import os
import platform
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ...commands import api
from ...commands.api import VERSION
from ...errors import BusyError
from ...reports.result_file import report_to_dict
from ...storage import files
from ...storage.locks import locked
from ...storage.run_folder import DESCRIPTION, Run, load_run

FORMAT = 1
Row = dict[str, Any]


def seed_of(name: str) -> int:
    """Seeds follow from names, so that none can be picked for its result."""
    return zlib.crc32(name.encode())


def rounded(value: Any) -> Any:
    """Round to eight digits, which keep the data files small."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(rounded, value))
    return float(f"{value:.8g}") if isinstance(value, float) else value


@dataclass
class Bench:
    """Several processes may share one folder: each takes the rows that no other is working on."""

    folder: Path
    quick: bool = False
    bias_samples: float | None = None

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def row(self, piece: str, name: str, work: Callable[[], Row]) -> None:
        path = self.folder / "data" / piece / f"{name}.json"
        files.check_writable(path)
        try:
            with locked(path.with_suffix(".lock"), path):
                if path.exists():
                    return
                started = time.monotonic()
                found = work()
                machine = (
                    f"{platform.machine()}, {torch.get_num_threads()} of {os.cpu_count()} cores"
                )
                stamp = {
                    "format": FORMAT,
                    "version": VERSION,
                    "machine": machine,
                    "seconds": time.monotonic() - started,
                }
                files.write_json(path, rounded(stamp | found))
                print(f"{piece}/{name}: {stamp['seconds']:.0f} s", flush=True)
        except BusyError:
            return

    def train(self, name: str, minutes: float, quick_steps: int = 25, **settings: Any) -> Run:
        """Return the run of this name, trained or resumed if need be."""
        out = self.folder / "runs" / name
        begun = (out / DESCRIPTION).exists()
        if begun and (run := load_run(out)).finished:
            return run
        budget: dict[str, Any] = {"steps": quick_steps} if self.quick else {"minutes": minutes}
        return api.fit(
            out=out,
            seed=seed_of(name),
            resume=begun,
            overwrite=not begun,
            quiet=True,
            **budget,
            **settings,
        )

    def measure(self, name: str, run: Run | None = None, **settings: Any) -> Row:
        """Return an estimate as in a result file, less its bins,
        with its settings and its training.
        """
        report = api.measure(run, seed=seed_of(name), quiet=True, **settings)
        stored = report_to_dict(report)
        for result in stored["results"]:
            del result["bins"]
        lattice = {key: stored["lattice"][key] for key in ("name", "sites", "bonds")}
        shown = {key: value for key, value in settings.items() if key != "lattice"}
        return {
            "lattice": lattice,
            "seed": report.seed,
            "settings": shown,
            "training": run and training(run),
            "results": stored["results"],
        }


def training(run: Run) -> Row:
    return {
        "model": run.model,
        "lattice": run.lattice.name,
        "betas": run.betas,
        "seed": run.seed,
        "seconds": run.seconds,
        "steps": run.steps,
        "config": asdict(run.config),
        "recipe": asdict(run.recipe),
    }
