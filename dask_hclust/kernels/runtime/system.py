"""This process's memory: how much more it can take, and a pause in collecting its garbage."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_NOT_WORTH_ASKING = 32 << 20
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version: the folder of the memory controller, its limit, and what of memory.stat no disk backs.
_CONTROLLERS = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


class Room(NamedTuple):
    n_bytes: int
    source: str  # a message goes on with the bytes
    remedy: str


# Limits that only the layers above know of, such as that of a Dask worker.
further_limits: list[Callable[[], Iterator[Room]]] = []


def free_bytes() -> int:
    return least_room().n_bytes


def free_on_host() -> int:
    """The bytes that this process shares with the others of its machine or its job."""
    return max(min(_shared_rooms()).n_bytes, 0)


def least_room() -> Room:
    """What the tightest of all limits leaves to this process."""
    further = (room for rooms in further_limits for room in rooms())
    room = min([*_shared_rooms(), *_under_ulimits(), *further])
    return room._replace(n_bytes=max(room.n_bytes, 0))


def require_free(needed: float, subject: str, remedy: str) -> None:
    """Raise a MemoryError unless this process can take so many more bytes."""
    if needed >= _NOT_WORTH_ASKING and needed > (room := least_room()).n_bytes:
        raise MemoryError(
            f"{subject} needs about {readable(needed)} in this process, and {room.source} "
            f"{readable(room.n_bytes)}. {room.remedy}, {remedy}."
        )


def readable(n_bytes: float) -> str:
    if n_bytes < 2**20:
        return f"{n_bytes:,.0f} bytes"
    return f"{n_bytes / 2**30:.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:.0f} MiB"


def _shared_rooms() -> Iterator[Room]:
    available = psutil.virtual_memory().available
    yield Room(available, "this machine has free", "Free some memory, use a larger machine")
    for free in _free_in_cgroups():
        yield Room(free, "its control group has free", "Give the job or container more memory")


def _under_ulimits() -> Iterator[Room]:
    """Linux does not enforce RLIMIT_RSS, but batch systems set it to what they do enforce."""
    if sys.platform == "win32":
        return
    import resource

    limits = [
        (resource.RLIMIT_AS, "vms", "-v"),
        (resource.RLIMIT_RSS, "rss", "-m"),
        (resource.RLIMIT_DATA, "data", "-d"),
    ]
    for limit, counted, flag in limits:
        if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            usage = psutil.Process().memory_info()
            used = getattr(usage, counted, usage.rss)  # only Linux counts the data
            yield Room(most - used, f"`ulimit {flag}` leaves it", "Raise that limit")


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


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
