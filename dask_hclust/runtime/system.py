"""How much more memory this process can take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version: the folder of the memory controller, its limit, and what of memory.stat no disk backs.
_CONTROLLERS = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def free_bytes() -> int:
    return max(min([psutil.virtual_memory().available, *_free_in_cgroups()]), 0)


def _free_in_cgroups() -> Iterator[int]:
    """In this process's control group and each above it: a batch system limits an inner one."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        for name in _CONTROLLERS.keys() & controllers.split(","):
            folder, limit, counted = _CONTROLLERS[name]
            inner = Path(path.lstrip("/"))
            for group in (inner, *inner.parents):
                with contextlib.suppress(OSError, ValueError):  # not mounted here, or no limit
                    files = _CGROUPS / folder / group
                    yield int((files / limit).read_text()) - _used(files, counted)


def _used(files: Path, counted: tuple[str, ...]) -> int:
    with contextlib.suppress(OSError):
        statistics = dict(map(str.split, (files / "memory.stat").read_text().splitlines()))
        return sum(int(statistics.get(name, 0)) for name in counted)
    return psutil.Process().memory_info().rss
