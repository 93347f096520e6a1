"""The device that a command computes on."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..errors import SettingError

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h


def pick_device(name: str, local_rank: int = 0) -> torch.device:
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        keep_freed_memory()
        return torch.device("cpu")
    if local_rank >= torch.cuda.device_count():
        raise SettingError(
            f"--device cuda needs a GPU for each process, and PyTorch sees "
            f"{torch.cuda.device_count()}. Use --device cpu, or install a CUDA build of PyTorch."
        )
    torch.cuda.set_device(local_rank)
    return torch.device("cuda", local_rank)


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel, which can halve our speed."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 32 << 20)
        mallopt(M_TRIM_THRESHOLD, 512 << 20)


def synchronize(device: torch.device) -> None:
    """Wait for the device, so that a clock reads true."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def moved(tree: Any, device: torch.device | str) -> Any:
    """Nested dictionaries with their tensors on `device`."""
    if isinstance(tree, dict):
        return {key: moved(item, device) for key, item in tree.items()}
    return tree.to(device) if isinstance(tree, Tensor) else tree


@contextmanager
def spare_thread() -> Iterator[None]:
    """Leave one core to a helper process. Threads that wait for a busy core are very slow."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads - 1, 1))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
