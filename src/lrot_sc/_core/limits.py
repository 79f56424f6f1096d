"""The memory and the cores that this process may really use. SLURM and Docker grant less than the host has."""

import math
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

from lrot_sc._core.settings import settings

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def free_memory() -> int:
    """Return the bytes that are free on the host, or fewer if a control group, SLURM or `ulimit` leaves fewer."""
    left = [*_left_in_control_groups(), *_left_in_slurm_job(), *_left_under_ulimit()]
    return max(min([psutil.virtual_memory().available, *left]), 0)


def usable_cores() -> int:
    """Return how many threads a step may use: `settings.n_threads`, or else the cores that the job really has."""
    if settings.n_threads is not None:
        return settings.n_threads
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or _slurm("JOB_CPUS_PER_NODE") or bound
    return int(min(bound, granted, _quota_in_cores()))


def _left_in_control_groups() -> Iterator[int]:
    for folder in _control_groups("memory"):
        # Version 2's names, then version 1's.
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            usage = _words(folder / "memory.current") or _words(folder / "memory.usage_in_bytes") or ["0"]
            yield int(limit[0]) - max(int(usage[0]) - _reclaimable(folder), 0)


def _reclaimable(folder: Path) -> int:
    """Return the bytes of cached files. They count as used, but the kernel gives them up before it kills the job."""
    words = _words(folder / "memory.stat")
    entries = dict(zip(words[::2], words[1::2], strict=False))

    def size(*names: str) -> int:
        # In version 1, only the entries named "total_" include the groups below.
        return sum(int(entries.get(f"total_{name}", entries.get(name, 0))) for name in names)

    # Shared memory and tmpfs are in neither list of file pages. Pages that are not yet written cannot be dropped.
    unwritten = size("file_dirty", "file_writeback", "dirty", "writeback")
    return max(size("active_file", "inactive_file") - unwritten, 0)


def _left_in_slurm_job() -> Iterator[int]:
    """Yield what the job's grant leaves. Many clusters set no control group, and kill the job that takes more."""
    cpus = _slurm("CPUS_ON_NODE") or _slurm("JOB_CPUS_PER_NODE") or _slurm("CPUS_PER_TASK") or 1
    gpus = _slurm("GPUS_ON_NODE") or len(os.environ.get("SLURM_JOB_GPUS", "").split(","))
    # A grant of 0 means the whole node.
    if megabytes := _slurm("MEM_PER_NODE") or cpus * _slurm("MEM_PER_CPU") or gpus * _slurm("MEM_PER_GPU"):
        used = psutil.Process().memory_info()
        yield megabytes * 2**20 - (used.rss - getattr(used, "shared", 0))


def _slurm(name: str) -> int:
    """Return the number in one of SLURM's variables, or 0. "8(x2)" stands for 8 on each of two nodes."""
    found = re.match(r"\d+(?=$|[(,])", os.environ.get(f"SLURM_{name}", ""))
    return int(found[0]) if found else 0


def _left_under_ulimit() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave. Only Linux enforces them."""
    if sys.platform == "linux":
        import resource

        for kind, measure in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), measure)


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
            # RHEL 7 lists "cpuacct,cpu" and mounts "cpu,cpuacct". Most systems also have a link for each controller.
            trees = {controllers, ",".join(sorted(controllers.split(","))), controllers and controller}
            yield from (CGROUP_ROOT / tree / folder for tree in trees for folder in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
