"""Full float32, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch


def _backends() -> list[Any]:
    """Return the backends whose products have a precision of their own. PyTorch 2.8 has none."""
    libraries = (torch.backends.cuda, torch.backends.mkldnn)
    products = [getattr(library, "matmul", None) for library in libraries]
    return [x for x in products if hasattr(x, "fp32_precision")]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Zero means and whole numbers held in floats need every bit, so no TF32 and no autocast."""
    backends = _backends()
    by_backend = [backend.fp32_precision for backend in backends]
    overall = "highest"
    with suppress(RuntimeError):  # it cannot be read once the backends were set one by one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        with torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False):
            yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, by_backend, strict=True):
            backend.fp32_precision = precision


def cpu_has_bfloat16() -> bool:
    """Tell whether the CPU multiplies bfloat16 in hardware. An older PyTorch cannot say."""
    if not hasattr(torch.cpu, "get_capabilities"):
        return False
    capabilities = torch.cpu.get_capabilities()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))
