"""The process that a command runs in: its device, its memory, its signals and its progress bar."""

import ctypes
import secrets
import signal
import sys
import threading
from types import FrameType
from typing import Any

import torch
from tqdm import tqdm

from ncv_torch.errors import SettingError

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


def new_seed() -> int:
    return secrets.randbits(48)  # exact in every JSON reader


class Interruption:
    """While active, SIGTERM and Ctrl-C only raise a flag. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.requested = False
        self._previous: dict[int, Any] = {}
        self._interrupts = 0

    def __enter__(self) -> "Interruption":
        if threading.current_thread() is threading.main_thread():
            self._previous = {
                k: signal.signal(k, self._catch) for k in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *details: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def __call__(self) -> bool:
        return self.requested

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self.requested = True
        self._interrupts += number == signal.SIGINT
        # Under torchrun one Ctrl-C arrives twice: from the terminal, and from the launcher.
        if self._interrupts > 1 and not torch.distributed.is_initialized():
            raise KeyboardInterrupt


class Progress:
    """A bar on a terminal, and nothing in a log file."""

    def __init__(self, title: str, show: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(
            total=1000, desc=title, bar_format=layout, disable=None if show else True, leave=False
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *details: object) -> None:
        self._bar.close()

    def show(self, fraction: float, remark: str = "") -> None:
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(int(1000 * min(fraction, 1.0)) - self._bar.n)
