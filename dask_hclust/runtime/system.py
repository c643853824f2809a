"""How much more memory this process can take."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def free_bytes() -> int:
    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no container, or no limit
            limit = int(Path(path).read_text())
            free = min(free, max(limit - psutil.Process().memory_info().rss, 0))
    return free
