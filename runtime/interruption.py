"""Signals that ask a command to stop."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")
GRACE_SECONDS = 2.0  # for the round under way, whose end keeps a resumed run exactly reproducible


class Abandoned(BaseException):
    """A signal that ends a stage that has nothing to save."""


class Interruption:
    """While active, SIGTERM and Ctrl-C only raise a flag. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self._caught: list[int] = []
        self._since = math.inf
        self._deadline = math.inf
        self._previous: dict[int, Any] = {}
        self._droppable = False
        self.followers: list[int] = []  # processes that must stop with this one
        self.cut_short = False  # whether work was left undone, on any rank

    def __enter__(self) -> "Interruption":
        if threading.current_thread() is threading.main_thread():
            self._previous = {
                k: signal.signal(k, self._catch) for k in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *details: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def __call__(self) -> bool:
        return self.signalled or time.monotonic() >= self._deadline

    @property
    def signalled(self) -> bool:
        return bool(self._caught)

    @contextmanager
    def at(self, deadline: float) -> Iterator[None]:
        """Within this, the work is stopped at a `deadline` of `time.monotonic`, as by a signal.

        `cut_short` then tells that it was, and the caller resets it if the command is to go on.
        Outside the main thread there are no signals, so there a stage runs to its next check.
        """
        if deadline >= self._deadline:
            yield
            return
        outer = self._deadline
        self._deadline = deadline
        in_main = threading.current_thread() is threading.main_thread()
        if in_main:
            handler = signal.signal(signal.SIGALRM, lambda *_: self._drop())
            begun = time.monotonic()
            timer = signal.setitimer(signal.ITIMER_REAL, max(deadline - begun, 0) + 1e-3)
        try:
            yield
        finally:
            self._deadline = outer
            if in_main:
                signal.setitimer(signal.ITIMER_REAL, 0)
                signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
                if timer[0]:  # The caller's own timer goes on.
                    left = max(timer[0] - (time.monotonic() - begun), 1e-3)
                    signal.setitimer(signal.ITIMER_REAL, left, timer[1])

    def overdue(self) -> bool:
        """Tell whether even half-done work should now be dropped."""
        return time.monotonic() > min(self._since + GRACE_SECONDS, self._deadline)

    def attempt(self, stage: Callable[[], T]) -> T | None:
        """Run a stage that a signal ends at once, with None. It must not talk to other ranks."""
        try:
            try:
                self._droppable = True
                return None if self() else stage()
            finally:
                self._droppable = False
        except Abandoned:
            return None

    def pass_on(self) -> None:
        """Once all is saved and the handlers are back, let the signal do what it would have."""
        if signal.SIGTERM in self._caught:
            signal.raise_signal(signal.SIGTERM)
        if signal.SIGINT in self._caught:
            raise KeyboardInterrupt

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self._caught.append(number)
        self._since = min(self._since, time.monotonic())
        # Under torchrun one Ctrl-C arrives twice: from the terminal, and from the launcher.
        if self._caught.count(signal.SIGINT) > 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
            raise KeyboardInterrupt
        self._drop()

    def _drop(self) -> None:
        for pid in self.followers:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        if self._droppable:
            self._droppable = False
            raise Abandoned
