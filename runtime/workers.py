"""Copies of this process on its other cores."""

import ctypes
import logging
import os
import pickle
import signal
import sys
import warnings
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import torch

from ..errors import LimitError

PR_SET_PDEATHSIG = 1  # of linux/prctl.h


def machine_cores() -> int:
    """Count the cores that this process may run on. Only Linux forks safely beneath PyTorch."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


def cores() -> int:
    """Count the cores that this process was given."""
    return min(torch.get_num_threads(), machine_cores())


def _die_with(parent: int) -> None:
    """A worker in a long warm-up would not notice that the first process was killed."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(0)


class Workers:
    """After this, `count` processes run the same code, each with one thread and its own `rank`."""

    def __init__(self, count: int) -> None:
        self.rank = 0
        self.threads = torch.get_num_threads()
        self.pids: list[int] = []
        self.lines: list[Connection] = []  # from the first to all others, or from another to it
        torch.set_num_threads(1)
        parent = os.getpid()
        for rank in range(1, count):
            ours, theirs = Pipe()
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()  # idle threads of OpenMP, which a copy never wakes, draw a warning
            if not pid:
                _die_with(parent)
                for line in (ours, *self.lines):
                    line.close()
                self.rank = rank
                self.pids = []
                self.lines = [theirs]
                logging.getLogger("ncv_torch").setLevel(logging.CRITICAL)
                return
            theirs.close()
            self.pids.append(pid)
            self.lines.append(ours)

    def gather(self, item: Any) -> list[Any]:
        """Return every worker's item, in each of them.

        An error in another is raised in the first.
        """
        if self.rank:
            self.lines[0].send_bytes(pickle.dumps(item))
            return list(pickle.loads(self.lines[0].recv_bytes()))
        try:
            items = [item, *(pickle.loads(line.recv_bytes()) for line in self.lines)]
            for other in items[1:]:
                if isinstance(other, Exception):
                    raise other
            for line in self.lines:
                line.send_bytes(pickle.dumps(items))
        except (EOFError, ConnectionError) as error:
            raise LimitError(
                "A worker process was killed, perhaps for lack of memory. Use fewer --processes."
            ) from error
        return items

    def close(self, error: BaseException | None) -> None:
        """End the workers. Only the first process returns from here."""
        if self.rank:
            try:
                if isinstance(error, Exception):
                    self.lines[0].send_bytes(pickle.dumps(error))
            finally:
                os._exit(0)
        for pid, line in zip(self.pids, self.lines, strict=True):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            line.close()
        self.pids.clear()
        torch.set_num_threads(self.threads)
