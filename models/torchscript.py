"""The TorchScript file, for the releases of PyTorch that can still write one."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

FORMAT = 2  # format 1 does not name its run
METHODS = ("controls", "pair_values", "stray_mass")  # that it has beside `forward`


def available() -> bool:
    return all(hasattr(torch.jit, name) for name in ("script", "save", "load", "export"))


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*deprecated")
        yield


def script(model: nn.Module) -> Any:
    """Return the compiled model, in evaluation mode and with no gradients.

    It takes over `model`.
    """
    for name, module in list(model.named_modules()):
        if isinstance(module, nn.Dropout):  # which only a training needs
            model.set_submodule(name, nn.Identity())
    with _quietly():
        for name in METHODS:
            if hasattr(model, name):
                torch.jit.export(getattr(type(model), name))
        return torch.jit.script(model.eval().requires_grad_(False))


def to_bytes(scripted: Any, run: str) -> bytes:
    """Return the saved model, less its debugging records, which name the paths of this machine."""
    whole = io.BytesIO()
    lean = io.BytesIO()
    with _quietly():
        torch.jit.save(scripted, whole, _extra_files={"format": str(FORMAT), "run": run})
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(lean, "w") as target:
        for member in source.infolist():
            if not member.filename.endswith(".debug_pkl"):
                target.writestr(
                    zipfile.ZipInfo(member.filename), source.read(member), member.compress_type
                )
    return lean.getvalue()


def from_bytes(content: io.BytesIO) -> Any:
    """Return the saved model. Loading it runs its code."""
    with _quietly():
        return torch.jit.load(content, map_location="cpu")


class Scripted:
    """A loaded file as a `Model`. Shapes change at every call, so it is not optimized for any."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self.cost = module.cost
        self.memory = module.memory
        self.improves_pairs = module.improves_pairs

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            with _quietly(), torch.jit.optimized_execution(False):
                return getattr(self.module, name)(*arguments)

        return call
