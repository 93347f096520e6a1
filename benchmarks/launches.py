"""Counting the operators that a piece of work launches."""

from collections.abc import Callable
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view  # a view launches nothing
        return func(*args, **(kwargs or {}))


def count_launches(work: Callable[[], object]) -> int:
    counter = _Counter()
    with counter:
        work()
    return counter.count
