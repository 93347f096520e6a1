"""How much memory a device has left."""

import os
import re
from contextlib import suppress
from pathlib import Path

import torch


def free_bytes(device: torch.device) -> float:
    """On a CPU it also heeds the control group, by which a container or Slurm sets its limit."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, IndexError):
        bounds.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", _text("/proc/meminfo"))[0]))
    with suppress(OSError):
        for kind, group in re.findall(r"^\d+:(memory|):(.*)", _text("/proc/self/cgroup"), re.M):
            own = Path(f"/sys/fs/cgroup/{kind}{group}")
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # which "max", for no limit, raises
                    bounds.append(
                        int(_text(folder / ("memory.limit_in_bytes" if kind else "memory.max")))
                    )
    return min(bounds)


def _text(path: str | Path) -> str:
    return Path(path).read_text()
