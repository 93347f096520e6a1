"""Where a job's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .device import synchronize


class Stopwatch:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.seconds = {"sampling": 0.0, "model": 0.0}

    @contextmanager
    def __call__(self, name: str = "sampling") -> Iterator[None]:
        start = time.monotonic()
        yield
        synchronize(self.device)
        self.seconds[name] += time.monotonic() - start
