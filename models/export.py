"""The TorchScript export, which runs wherever torch is installed."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

FORMAT = 1  # of the exported methods that the estimators call


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*deprecated")
        yield


def script(model: nn.Module) -> Any:
    """The compiled model, in evaluation mode and with no gradients. It takes over `model`."""
    with _quietly():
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


def from_bytes(buffer: io.BytesIO, device: torch.device) -> Any:
    """The exported model, or None if it has another format than this release calls."""
    extra: dict[str, Any] = {"format": ""}
    with _quietly():
        scripted = torch.jit.load(buffer, map_location=device, _extra_files=extra)
    return scripted if extra["format"] == str(FORMAT).encode() else None
