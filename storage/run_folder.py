"""The folder that holds one training."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import StorageError
from ..magnets.lattice import Lattice
from ..magnets.summary import summary
from ..models import catalog
from ..models.config import Config, LoopConfig, Recipe
from . import files
from .locks import LEASE_SUFFIX

FORMAT = 4  # each has more in its lattice: labels and a unit in 2, a formula in 3, tensors in 4
DESCRIPTION = "run.json"
WEIGHTS = "weights.pt"
SCRIPT = "model.torchscript.pt"
PROGRAM = "model.pt2"
CHECKPOINT = "checkpoint.pt"
LOGS = "tensorboard"
LOCK = ".lock"
FILES = (DESCRIPTION, CHECKPOINT, WEIGHTS, SCRIPT, PROGRAM)


@dataclass(frozen=True)
class Run:
    """A trained model on disk. `records_used` counts, by sample file, what training has seen."""

    path: Path
    lattice: Lattice
    model: str
    config: Config
    recipe: Recipe
    betas: tuple[float, ...]
    seed: int
    chains: int | None = None
    data: tuple[str, ...] = ()
    records_used: dict[str, int] = field(default_factory=dict)
    budget_minutes: float | None = None
    budget_steps: int | None = None
    inherited_seconds: float = 0.0  # of the runs that this one started from
    seconds: float = 0.0
    steps: int = 0
    finished: bool = False
    validation_gain: float | None = None

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        state = "finished" if self.finished else "stopped early; go on with --resume"
        gain = f", validation gain {self.validation_gain:.4g}" if self.validation_gain else ""
        betas = " ".join(f"{beta:g}" for beta in self.betas)
        return (
            f"{self.path}: {self.model} on {self.lattice.name} at beta {betas}, seed {self.seed}\n"
            f"{self.lattice.sites} sites; {'; '.join(summary(self.lattice))}\n"
            f"{self.steps} steps in {self.seconds:.0f} s{gain} ({state})"
        )

    @property
    def fingerprint(self) -> str:
        """Return what ties an export to this run. It is stored, so its recipe must never change."""
        lattice = self.lattice
        numbers = [float(x) for x in (*lattice.couplings, *self.betas)]
        identity = [lattice.bonds, numbers, self.model, self.seed]
        sizes = [getattr(self.config, x, 0) for x in ("width", "layers", "window", "order_max")]
        return hashlib.sha256(json.dumps(identity + sizes).encode()).hexdigest()

    @property
    def takes_other_windows(self) -> bool:
        return isinstance(self.config, LoopConfig)

    def describe(self) -> None:
        """Write run.json."""
        stored = asdict(self) | {"lattice": self.lattice.to_dict()}
        del stored["path"]
        files.write_json(self.path / DESCRIPTION, {"format": FORMAT} | stored)

    def weights(self) -> dict[str, Tensor]:
        """Return the state dict, which is the lasting form of the model."""
        with files.reading(self.path / WEIGHTS):
            return dict(files.read_tensors(self.path / WEIGHTS, FORMAT)["weights"])

    def exported(
        self, device: torch.device, lattice: Lattice | None = None, window: int | None = None
    ) -> Any:
        """Return the model with its stored weights, ready to evaluate on its own lattice
        or another.
        """
        lattice = lattice or self.lattice
        config = catalog.adapt(self.config, self.lattice, lattice, window)
        weights = self.weights()
        with files.reading(self.path / WEIGHTS), torch.random.fork_rng([]):
            model = catalog.build(lattice, config)
            model.load_state_dict(weights)
        return model.to(device).eval().requires_grad_(False)


def load_run(path: str | PathLike[str]) -> Run:
    """Open a run folder."""
    path = Path(path)
    if not (path / DESCRIPTION).is_file():
        cause = f"has no {DESCRIPTION}" if path.exists() else "does not exist"
        raise StorageError(f"The run folder {path} {cause}. Give the --out folder of a training.")
    stored = files.read_json(path / DESCRIPTION, FORMAT)
    with files.reading(path / DESCRIPTION):
        values = {item.name: stored[item.name] for item in fields(Run) if item.name != "path"}
        values |= {
            "lattice": Lattice.from_dict(stored["lattice"]),
            "config": catalog.read_config(stored["model"], stored["config"]),
            "recipe": Recipe(**stored["recipe"]),
            "betas": tuple(map(float, stored["betas"])),
            "data": tuple(stored["data"]),
        }
        return Run(path, **values)


def claim(path: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless it is a run and may be replaced."""
    with files.writing(path):
        if (path / DESCRIPTION).exists():
            if not overwrite:
                raise StorageError(
                    f"{path} holds a run already. "
                    "Choose another --out, or add --resume or --overwrite."
                )
            return
        ours = (*FILES, LOGS) if overwrite else ()
        if path.exists() and any(
            x.name not in (LOCK, LOCK + LEASE_SUFFIX, *ours) and x.suffix != ".partial"
            for x in path.iterdir()
        ):
            raise StorageError(
                f"{path} is not empty, and is no run. Choose a new folder for --out."
            )


def clear(path: Path) -> None:
    """Remove an earlier run's own files, and nothing else."""
    with files.writing(path):
        old = [path / name for name in FILES]
        for file in (*old, *path.glob(f"{LOGS}/events.out.tfevents.*")):
            file.unlink(missing_ok=True)
