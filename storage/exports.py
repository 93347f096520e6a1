"""A run whose model is one of its exports. An export is code, so only its own path loads it."""

import io
import logging
import zipfile
from dataclasses import dataclass, fields
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from ..errors import SettingError, StorageError
from ..magnets.lattice import Lattice
from ..models import catalog, export, programs, torchscript
from ..runtime.garbage import collection_paused
from . import files
from .run_folder import DESCRIPTION, PROGRAM, SCRIPT, Run, load_run

log = logging.getLogger("ncv_torch")


@dataclass(frozen=True, kw_only=True, eq=False)
class ExportedRun(Run):
    """A run that is read from its exported `file` and run.json,
    and from nothing else of the folder.
    """

    file: Path
    __hash__ = object.__hash__

    def __fspath__(self) -> str:
        return str(self.file)

    @property
    def takes_other_windows(self) -> bool:
        return False

    def exported(
        self, device: torch.device, lattice: Lattice | None = None, window: int | None = None
    ) -> Any:
        instead = f"Give the run folder, {self.path}, in its place."
        if lattice and not lattice.undirected.same_model(self.lattice.undirected):
            raise SettingError(
                f"{self.file} holds the lattice {self.lattice.name}, and cannot serve "
                f"{lattice.name}. {instead}"
            )
        if window:
            raise SettingError(f"{self.file} holds its own window, so takes no --window. {instead}")
        if self.file.suffix == ".pt2" and device.type != "cpu":
            raise SettingError(
                f"{self.file} runs on a CPU alone. Add --device cpu, or use {SCRIPT}."
            )
        return _load(self, device)


def open_model(path: str | PathLike[str]) -> Run:
    """Open a run folder, or an export in one."""
    file = Path(path)
    if file.is_dir() or file.suffix not in (".pt", ".pt2"):
        return load_run(file)
    if not file.is_file():
        raise StorageError(f"The export {file} does not exist. `train.py --resume` writes it.")
    if not (file.parent / DESCRIPTION).is_file():
        raise StorageError(f"{file} needs its run's {DESCRIPTION} beside it. Copy that too.")
    run = load_run(file.parent)
    return ExportedRun(**{x.name: getattr(run, x.name) for x in fields(run)}, file=file)


@lru_cache(maxsize=1)
def _load(run: ExportedRun, device: torch.device) -> Any:
    is_program = run.file.suffix == ".pt2"
    with files.reading(run.file), torch.random.fork_rng([]):
        content = files.read_archive(run.file)
        version = _checked_format(run, content, export.FORMAT if is_program else torchscript.FORMAT)
        if not (is_program or torchscript.available()):
            raise SettingError(
                f"PyTorch {torch.__version__} cannot load TorchScript, as {run.file} is. "
                f"Give the run's {PROGRAM}, or its folder."
            )
        blank = catalog.build(run.lattice, run.config).eval().requires_grad_(False)
        module = _program(run, content) if is_program else torchscript.from_bytes(content)
        if version == 1:  # which promises `forward` alone, and an estimate needs more
            model = _with_its_weights(run, module, blank).to(device)
            log.warning("%s is of format 1, so our code runs the weights that it holds.", run.file)
            return model
        if is_program:
            return programs.as_model(module, blank, version)
        return torchscript.Scripted(module.to(device))


def _program(run: ExportedRun, content: io.BytesIO) -> Any:
    try:
        with collection_paused():  # The first load imports 1,200 modules.
            return torch.export.load(content).module()
    except Exception as error:  # PyTorch has no class for a program of another version
        raise StorageError(
            f"PyTorch {torch.__version__} cannot open {run.file}, which is damaged or was written "
            f"by another version. `train.py --resume --out {run.path}` writes it anew."
        ) from error


def _checked_format(run: ExportedRun, content: io.BytesIO, newest: int) -> int:
    """Check the format by the archive's notes, before any of its code runs."""
    with zipfile.ZipFile(content) as archive:
        paths = [name.rpartition("/extra/") for name in archive.namelist()]
        notes = {
            key: archive.read(f"{top}{mark}{key}").decode() for top, mark, key in paths if mark
        }
    content.seek(0)
    if "format" not in notes:
        raise StorageError(
            f"{run.file} is damaged, or is no export. Give {SCRIPT} or {PROGRAM}, or the run "
            "folder."
        )
    version = files.of_known_format({"format": int(notes["format"])}, run.file, newest)["format"]
    if notes.get("run", run.fingerprint) != run.fingerprint:
        raise _of_another_run(run)
    return int(version)


def _with_its_weights(run: ExportedRun, module: Any, blank: Any) -> Any:
    """Format 1 names no run. It is this one's if its weights give its outputs on this lattice."""
    stored = {name.removeprefix("model."): x for name, x in module.state_dict().items()}
    expected = blank.state_dict()
    if any(name not in stored or stored[name].shape != x.shape for name, x in expected.items()):
        raise _of_another_run(run)
    blank.load_state_dict({name: stored[name] for name in expected})
    bonds = len(run.lattice.bonds)
    strings = torch.randint(bonds, (32, 8), generator=torch.Generator().manual_seed(0))
    try:
        torch.testing.assert_close(module(strings), blank(strings), atol=1e-3, rtol=1e-3)
    except (AssertionError, IndexError, RuntimeError) as error:
        raise _of_another_run(run) from error
    return blank


def _of_another_run(run: ExportedRun) -> StorageError:
    return StorageError(
        f"{run.file} is of another run than the {DESCRIPTION} beside it. Keep each export with "
        "that of its own training."
    )
