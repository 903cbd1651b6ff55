"""How much more memory this rank may take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_OWN_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, where "" is version 2: the files with a control group's limit and its use.
_FILES = {
    "": ("memory.max", "memory.current"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def free_bytes(device: torch.device, local_ranks: int) -> int:
    """On a CPU, a node's ranks share what the machine has, or what Slurm or a container allows."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    return max(min([psutil.virtual_memory().available, *_below_limits()]), 0) // local_ranks


def _below_limits() -> Iterator[int]:
    """What is left in this process's control group, and in each one above it."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controller, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents) if controller in _FILES else ():
            folder = _ROOT / controller / group
            with suppress(OSError, ValueError):  # it is not mounted, or its limit is "max"
                limit, used = (int((folder / file).read_text()) for file in _FILES[controller])
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                reclaimable = counts.get("total_inactive_file", counts.get("inactive_file", 0))
                yield limit - used + int(reclaimable)
