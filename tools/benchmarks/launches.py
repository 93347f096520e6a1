"""Counting the operators that a piece of work launches."""

from collections.abc import Callable

import torch

VIEWS = (
    "view", "select", "slice", "alias", "unbind", "as_strided", "unsqueeze", "expand", "to",
    "detach",
)  # fmt: skip


def count_launches(work: Callable[[], object]) -> int:
    """Count the operators that Python calls, less the views, which launch nothing."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as recorded:
        work()
    called = [event.name for event in recorded.events() or () if event.cpu_parent is None]
    return sum(name.removeprefix("aten::") not in VIEWS for name in called)
