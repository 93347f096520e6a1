"""The TorchScript file, for the releases of PyTorch that can still write one."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

FORMAT = 1
METHODS = ("controls", "pair_values", "stray_mass")  # that it has beside `forward`


def available() -> bool:
    return all(hasattr(torch.jit, name) for name in ("script", "save", "export"))


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*deprecated")
        yield


def script(model: nn.Module) -> Any:
    """The compiled model, in evaluation mode and with no gradients. It takes over `model`."""
    with _quietly():
        for name in METHODS:
            if hasattr(model, name):
                torch.jit.export(getattr(type(model), name))
        return torch.jit.script(model.eval().requires_grad_(False))


def to_bytes(scripted: Any) -> bytes:
    """The saved model, less its debugging records, which name the paths of this machine."""
    whole, lean = io.BytesIO(), io.BytesIO()
    with _quietly():
        torch.jit.save(scripted, whole, _extra_files={"format": str(FORMAT)})
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(lean, "w") as target:
        for member in source.infolist():
            if not member.filename.endswith(".debug_pkl"):
                target.writestr(
                    zipfile.ZipInfo(member.filename), source.read(member), member.compress_type
                )
    return lean.getvalue()
