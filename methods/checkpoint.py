"""The file from which a stopped estimate goes on."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import SettingError
from ..runtime.ranks import Ranks
from ..storage import files

log = logging.getLogger("ncv_torch")
# Formats 1 and 2 hold one stage, of chains, and their fingerprints count the processes. Format 1
# has no "choices" in a job, and its records name no estimator. Up to format 3, the traces of
# Lanczos name no columns.
# Up to format 4, there is no `request`.
FORMAT = 5


def changes(stored: Mapping[str, str], asked: Mapping[str, str]) -> list[str]:
    """Name all in which two requests differ."""
    return [name for name in {**stored, **asked} if stored.get(name) != asked.get(name)]


def checkpoint_path(result: str | PathLike[str] | None) -> Path | None:
    """Return a path beside the result file, unless there is none, or it is a pipe or a device."""
    if result is None or (Path(result).exists() and not Path(result).is_file()):
        return None
    return Path(f"{result}.checkpoint")


class Checkpoint:
    """The state of each stage of a command, by its name. With no `path` it is only held.

    `request` names all that must stay the same. Older formats have only a fingerprint of what
    `identity` gives, for the number of processes that they counted.
    """

    def __init__(self, path: Path | None, seed: int, ranks: Ranks, seconds: float) -> None:
        self.path = path
        self.seed = seed
        self.ranks = ranks
        self.seconds = seconds
        self.identity: Callable[[int], tuple[Any, ...]] = lambda processes: ()
        self.request: dict[str, str] = {}
        self.stages: dict[str, dict[str, Any]] = {}
        self.saved = time.monotonic()

    def _fingerprint(self, processes: int = 0) -> str:
        return hashlib.sha256(repr(self.identity(processes)).encode()).hexdigest()

    @property
    def due(self) -> bool:
        return self.path is not None and time.monotonic() - self.saved > self.seconds

    def save(self) -> None:
        if (path := self.path) is not None:
            stamp = {"format": FORMAT, "request": self.request, "seed": self.seed}
            self.ranks.on_first(lambda: files.write_tensors(path, stamp | {"stages": self.stages}))
        self.saved = time.monotonic()

    @property
    def failed_path(self) -> Path | None:
        """Return where a checkpoint is kept after an error, for --resume,
        so that it blocks no command.
        """
        return self.path and self.path.with_name(f"{self.path.name}.failed")

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Set the file aside if the work within this block fails."""
        try:
            yield
        except Exception:
            if self.ranks.first and self.path and self.failed_path and self.path.exists():
                with suppress(OSError):  # the first error is the one to report
                    self.path.replace(self.failed_path)
                    log.warning("The work so far is in %s. --resume uses it.", self.failed_path)
            raise

    def remove(self) -> None:
        for path in (self.path, self.failed_path):
            if path and self.ranks.first:
                path.unlink(missing_ok=True)

    def restore(self, path: Path, same_seed: bool) -> None:
        state = files.read_tensors(path, FORMAT)
        with files.reading(path):
            is_old = state["format"] < 3
            if "request" in state:
                changed = changes(state["request"], self.request)
            elif state["fingerprint"] == self._fingerprint(len(state["jobs"]) if is_old else 0):
                changed = []
            else:
                changed = ["the model, lattice, beta, observables, method or estimator"]
            if same_seed and self.seed != state["seed"]:
                changed.append("--seed")
            if changed:
                raise SettingError(
                    f"{path} is of another estimate. What has changed: {'; '.join(changed)}. "
                    "Resume it as it began, or delete it."
                )
            self.seed = state["seed"]
            self.stages = (
                {"": {x: state[x] for x in ("jobs", "done")}} if is_old else state["stages"]
            )
