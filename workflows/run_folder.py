"""A run folder: the description, the weights, the export and the checkpoint of one training."""

from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ncv_torch.errors import StorageError
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.models import catalog, export
from ncv_torch.models.config import Recipe
from ncv_torch.workflows import storage

FORMAT = 1
DESCRIPTION, WEIGHTS, EXPORT = "run.json", "weights.pt", "model.torchscript.pt"
CHECKPOINT, LOGS, LOCK = "checkpoint.pt", "tensorboard", ".lock"


@dataclass(frozen=True)
class Run:
    """A trained model on disk. `records_used` counts, by sample file, what training has seen."""

    path: Path
    lattice: Lattice
    model: str
    config: catalog.Config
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
            f"{self.steps} steps in {self.seconds:.0f} s{gain} ({state})"
        )

    def describe(self) -> None:
        """Write run.json."""
        stored = asdict(self) | {"lattice": self.lattice.to_dict()}
        del stored["path"]
        storage.write_json(self.path / DESCRIPTION, {"format": FORMAT} | stored)

    def weights(self) -> dict[str, Tensor]:
        """The state dict, which is the lasting form of the model."""
        with storage.reading(self.path / WEIGHTS):
            return dict(storage.read_tensors(self.path / WEIGHTS, FORMAT)["weights"])

    def exported(
        self, device: torch.device, lattice: Lattice | None = None, window: int | None = None
    ) -> Any:
        """The stored TorchScript model, or one made from the weights for another lattice."""
        lattice = lattice or self.lattice
        config, weights = catalog.adapt(self.config, self.lattice, lattice, window), self.weights()
        if config == self.config and lattice.same_model(self.lattice):
            with storage.reading(self.path / EXPORT):
                stored = export.from_bytes(storage.read_archive(self.path / EXPORT), device)
            if stored is not None:
                return stored
        with storage.reading(self.path / WEIGHTS):
            model = catalog.build(lattice, config)
            model.load_state_dict(weights)
        return export.script(model.to(device))


def load_run(path: str | PathLike[str]) -> Run:
    """Open a run folder."""
    path = Path(path)
    if not (path / DESCRIPTION).is_file():
        cause = f"has no {DESCRIPTION}" if path.exists() else "does not exist"
        raise StorageError(f"The run folder {path} {cause}. Give the --out folder of a training.")
    stored = storage.read_json(path / DESCRIPTION, FORMAT)
    with storage.reading(path / DESCRIPTION):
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
    with storage.writing(path):
        if (path / DESCRIPTION).exists():
            if not overwrite:
                raise StorageError(
                    f"{path} holds a run already. "
                    "Choose another --out, or add --resume or --overwrite."
                )
            return
        ours = (WEIGHTS, EXPORT, CHECKPOINT, LOGS) if overwrite else ()
        if path.exists() and any(
            x.name not in (LOCK, *ours) and x.suffix != ".partial" for x in path.iterdir()
        ):
            raise StorageError(
                f"{path} is not empty, and is no run. Choose a new folder for --out."
            )


def clear(path: Path) -> None:
    """Remove an earlier run's own files, and nothing else."""
    with storage.writing(path):
        old = [path / name for name in (DESCRIPTION, CHECKPOINT, WEIGHTS, EXPORT)]
        for file in (*old, *path.glob(f"{LOGS}/events.out.tfevents.*")):
            file.unlink(missing_ok=True)
