"""How much memory a device has left."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from ..errors import LimitError

# The limits of `ulimit -v` and `ulimit -d`, by the line of /proc/self/status that counts their use.
PROCESS_LIMITS = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}


def free_bytes(device: torch.device) -> float:
    """Return the free memory.

    On a CPU, heed `ulimit` and the control group of a container or of Slurm.
    """
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, IndexError):
        bounds.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", _text("/proc/meminfo"))[0]))
    with suppress(OSError):
        for kind, group in re.findall(r"^\d+:(memory|):(.*)", _text("/proc/self/cgroup"), re.M):
            group_folder = Path(f"/sys/fs/cgroup/{kind}{group}")
            for folder in (group_folder, *group_folder.parents):
                with suppress(OSError, ValueError):  # which "max", for no limit, raises
                    bounds.append(
                        int(_text(folder / ("memory.limit_in_bytes" if kind else "memory.max")))
                    )
    return min([*bounds, *_left_by_ulimit()])


def _left_by_ulimit() -> Iterator[float]:
    for name, kind in PROCESS_LIMITS.items():
        limit = resource.getrlimit(kind)[0]
        if limit == resource.RLIM_INFINITY:
            continue
        used = 0
        with suppress(OSError, IndexError):
            used = 1024 * int(re.findall(rf"{name}:\s*(\d+)", _text("/proc/self/status"))[0])
        yield max(limit - used, 0)


@contextmanager
def memory_errors_explained() -> Iterator[None]:
    """Turn an allocation that fails into a message. PyTorch has no class for one on a CPU."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        causes = ("DefaultCPUAllocator", "std::bad_alloc")
        if isinstance(error, RuntimeError) and not any(x in str(error) for x in causes):
            raise
        raise LimitError(
            "The memory ran out. Ask for a smaller magnet or fewer --processes, or raise the "
            "limit of this job (ulimit -v)."
        ) from error


def _text(path: str | Path) -> str:
    return Path(path).read_text()
