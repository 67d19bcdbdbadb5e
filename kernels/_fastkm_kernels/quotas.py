"""The cores and memory that this process may use: the machine's, less its control group's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _settings(controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in some files of this process's group, and of each group above it."""
    try:
        lines = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in lines:
        if not controllers or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            for group in (ROOT / controllers / folder for folder in (relative, *relative.parents)):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield [float(x) for name in names for x in (group / name).read_text().split()]


@cache
def _cores() -> float:
    quotas = [
        *_settings("cpu", "cpu.max"),
        *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min((math.ceil(q / period) for q, period in quotas if q > 0), default=math.inf)


def usable_cores() -> int:
    """Count the cores that this process may use, and that a batch system or the user granted."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS"))
    return int(min(cores or 1, _cores(), *(int(x) for x in granted if x.isdecimal() and int(x))))


@cache
def _memory() -> float:
    limits = [*_settings("memory", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    with suppress(AttributeError, ValueError):  # Windows, where an allocation fails at once
        limits.append([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")])
    return min((limit for (limit,) in limits), default=math.inf)


def usable_memory() -> float:
    """The most bytes that one more allocation could have."""
    with suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident = (int(count) * resource.getpagesize() for count in pages[:2])
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        unmapped = limit - mapped if limit >= 0 else math.inf
        return max(min(_memory() - resident, unmapped), 0)
    return _memory()
