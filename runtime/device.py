"""The device that a command computes on."""

import ctypes
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..errors import DeviceError, SettingError

log = logging.getLogger("ncv_torch")
DEVICES = ("auto", "cpu", "cuda")
# These are constants of glibc's malloc.h.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
GPU_SPEED = 100  # over a core's, for many chains. It is a guess that only sizes batches


def pick_device(name: str, local_rank: int = 0) -> torch.device:
    """Choose the device. The variable NCV_DEVICE says what `auto` means, to keep it off a GPU."""
    if name == "auto" and (name := os.environ.get("NCV_DEVICE") or name) not in DEVICES:
        raise SettingError(f"NCV_DEVICE is {name}. Set it to one of {', '.join(DEVICES)}.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        keep_freed_memory()
        return torch.device("cpu")
    if local_rank >= (count := torch.cuda.device_count()):
        remedy = f"Start {count} on each node" if count else "Install a CUDA build of PyTorch"
        raise DeviceError(
            f"--device cuda needs a GPU for each process. PyTorch sees {count}, and none is left "
            f"for process {local_rank} of this node. {remedy}, or use --device cpu."
        )
    torch.cuda.set_device(local_rank)
    return torch.device("cuda", local_rank)


def halved(count: int, what: str, error: Exception) -> int:
    """Return what to try after the device has run out of memory."""
    if count < 2:
        raise DeviceError(
            "The device has no memory left for the smallest batch. Free it, or use --device cpu."
        ) from error
    log.warning("The device ran out of memory. Going on with %d %s.", count // 2, what)
    return count // 2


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
    """Return nested dictionaries with their tensors on `device`."""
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
