"""The processes that share a command, from `torchrun` or of our own making."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

from ..errors import UserError
from .device import pick_device
from .interruption import Interruption
from .workers import Workers

T = TypeVar("T")
# Ranks wait for one another's pilot chains and warm-up. The launcher ends them all if one dies.
PATIENCE = timedelta(days=7)


class Ranks:
    """Every rank must make the same calls, in the same order."""

    def __init__(self, device: str) -> None:
        self.device = pick_device(device, int(os.environ.get("LOCAL_RANK", "0")))
        launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
        self._owner = launched and not distributed.is_initialized()
        if self._owner:
            backend = "nccl" if self.device.type == "cuda" else "gloo"
            distributed.init_process_group(backend, timeout=PATIENCE)
        self.rank = distributed.get_rank() if launched else 0
        self.size = distributed.get_world_size() if launched else 1
        self.first = self.rank == 0
        self.on_this_node = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if launched else 1
        self._workers: Workers | None = None

    @contextmanager
    def multiplied(self, count: int, stop: Interruption) -> Iterator[None]:
        """Within this, a single rank is `count` of them. The others end with the block."""
        if count == self.size:
            yield
            return
        workers = self._workers = Workers(count)
        self.rank = workers.rank
        self.size = count
        self.first = workers.rank == 0
        stop.followers = workers.pids
        try:
            yield
        finally:
            workers.close(sys.exception())
            self._workers = None
            self.size = 1

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, *details: object) -> None:
        if self._owner:
            distributed.destroy_process_group()

    def gather(self, item: T) -> list[T]:
        """Return each rank's item, on every rank."""
        if self.size == 1:
            return [item]
        if self._workers:
            return self._workers.gather(item)
        items: list[Any] = [None] * self.size
        distributed.all_gather_object(items, item)
        return items

    def on_first(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work, and all get its result or its error."""
        if self.size == 1:
            return work()
        outcome: Any = None
        if self.first:
            try:
                outcome = work()
            except UserError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, UserError):
            raise outcome
        return outcome

    def largest(self, values: Sequence[float]) -> list[float]:
        """Return the maximum of each value over the ranks, so that all decide alike."""
        if self.size == 1:
            return list(values)
        if self._workers:
            return [max(column) for column in zip(*self.gather(values), strict=True)]
        joined = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(joined, distributed.ReduceOp.MAX)
        return joined.tolist()

    def average(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks."""
        if self.size > 1:
            tensors = list(tensors)
            flat = torch.cat([tensor.flatten() for tensor in tensors]) / self.size
            distributed.all_reduce(flat)
            for tensor, mean in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                tensor.copy_(mean.view_as(tensor))

    def share(self, total: int) -> int:
        """Return this rank's part of `total` things, which may be none."""
        return total // self.size + (self.rank < total % self.size)
