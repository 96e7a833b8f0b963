"""How much of this machine the process may use, within the limits of its container."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the use, and the prefix of the totals in memory.stat, for versions 2 and 1 of cgroups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def cores() -> int:
    """A quota of part of a core is rounded up."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or a quota of "max"
                quota, period = (int(word) for name in names for word in _words(group / name))
                if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(count or 1 for count in counts)


def free_memory() -> int:
    """In bytes. Cached files count as free, since the system drops them to make room."""
    import psutil

    rooms = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        for limit, used, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                room = int((group / limit).read_text()) - int((group / used).read_text())
                rooms.append(max(0, room + _cached_bytes(group, prefix)))
    return min(rooms)


def _cached_bytes(group: Path, prefix: str) -> int:
    try:
        words = _words(group / "memory.stat")
    except OSError:
        return 0
    counts = dict(zip(words[::2], words[1::2], strict=True))
    return sum(int(counts.get(prefix + name, 0)) for name in ("inactive_file", "active_file"))


def _words(path: Path) -> list[str]:
    return path.read_text().split()


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, any of which may set a limit.

    A container may see its own group at the top, so some of these folders need not exist.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(name.lstrip("/"))
            top = _CGROUPS / controller if controllers else _CGROUPS
            yield from (top / folder for folder in (own, *own.parents))
