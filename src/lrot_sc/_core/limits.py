"""The memory and the cores that this process may really use. SLURM and Docker grant less than the host has."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")

# The files with the limit and the use, and the entry of `memory.stat` that counts cached files: versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def free_memory() -> int:
    """Return the bytes that are free on the host, or fewer if a control group's limit leaves fewer."""
    free = psutil.virtual_memory().available
    for folder in _control_groups("memory"):
        for limit_file, usage_file, cache_entry in _MEMORY_FILES:
            limit = _words(folder / limit_file)
            if not limit or not limit[0].isdigit():
                continue
            usage = int((_words(folder / usage_file) or ["0"])[0])
            # Cached files count as used, but the kernel gives them up before it kills the job.
            statistics = _words(folder / "memory.stat")
            cached = int(statistics[statistics.index(cache_entry) + 1]) if cache_entry in statistics else 0
            free = min(free, max(int(limit[0]) - usage + cached, 0))
    return free


def usable_cores() -> int:
    """Return the cores that the process is bound to, or fewer if its quota of processor time is worth fewer."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(bound, _quota_in_cores()))


@cache
def _quota_in_cores() -> float:
    cores = math.inf
    for folder in _control_groups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        # No quota is written as "max" or as -1.
        if len(words) == 2 and words[0].isdigit():
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group and those above it. SLURM sets its limit on one of the upper ones."""
    for line in _words(OWN_CGROUPS):
        if line.count(":") < 2:
            continue
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree for all controllers, and names none.
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / folder for folder in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
