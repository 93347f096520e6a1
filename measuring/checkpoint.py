"""The file from which a stopped estimate goes on."""

import hashlib
import time
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import SettingError
from ..reports.record import Record
from ..reports.result_file import record_from_dict, record_to_dict
from ..runtime.ranks import Ranks
from ..storage import files
from .chain_job import ChainJob

FORMAT = 2  # format 1 has no "choices" in a job, and its records name no estimator


def checkpoint_path(result: str | PathLike[str] | None) -> Path | None:
    """Beside the result file, unless there is none, or it is a pipe or a device."""
    if result is None or (Path(result).exists() and not Path(result).is_file()):
        return None
    return Path(f"{result}.checkpoint")


class Checkpoint:
    """With no `path` it only holds what is done. `identity` is all that must stay the same."""

    def __init__(
        self, path: Path | None, identity: tuple[Any, ...], seed: int, ranks: Ranks, seconds: float
    ) -> None:
        self.path, self.seed, self.ranks, self.seconds = path, seed, ranks, seconds
        self.fingerprint = hashlib.sha256(repr(identity).encode()).hexdigest()
        self.done: list[Record] = []
        self.jobs: list[Any] = []  # each rank's state, until it is taken up
        self.saved = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved > self.seconds

    def save(self, job: ChainJob | None = None) -> None:
        if (path := self.path) is not None:
            state = {
                "format": FORMAT,
                "fingerprint": self.fingerprint,
                "seed": self.seed,
                "jobs": self.ranks.gather(job and job.state_dict()),
                "done": [record_to_dict(record) for record in self.done],
            }
            self.ranks.on_first(lambda: files.write_tensors(path, state))
        self.saved = time.monotonic()

    def restore(self, same_seed: bool) -> None:
        assert self.path is not None
        state = files.read_tensors(self.path, FORMAT)
        with files.reading(self.path):
            if state["fingerprint"] != self.fingerprint or (
                same_seed and self.seed != state["seed"]
            ):
                raise SettingError(
                    f"{self.path} is of another estimate. Resume with the same model, lattice, "
                    "beta, observables, estimator, seed and number of processes."
                )
            self.seed, self.jobs = state["seed"], state["jobs"]
            self.done = [record_from_dict(stored) for stored in state["done"]]


def processes_of(path: Path) -> int:
    """How many the stopped estimate had."""
    with files.reading(path):
        return len(files.read_tensors(path, FORMAT)["jobs"])
