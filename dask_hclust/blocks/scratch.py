"""Values in temporary files, which processes on one host hand to each other by name."""

from __future__ import annotations

import contextlib
import errno
import functools
import hashlib
import itertools
import mmap
import os
import pickle
import re
import shutil
import socket
import struct
import tempfile
import uuid
import weakref
from typing import Any

import dask.config
import numpy as np
import psutil

from dask_hclust.blocks.dask_private import hold_while_client_waits, state_of_task
from dask_hclust.kernels.runtime.system import readable

_ALIGNMENT = 64
_LEAST_MAPPED = 8 << 20  # a map holds a file descriptor, and a task may load hundreds of files
_HEADER = struct.Struct("<q")

_OWNED: weakref.WeakValueDictionary[str, Filed] = weakref.WeakValueDictionary()


def scratch_root() -> str:
    root = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    os.makedirs(root, exist_ok=True)
    return os.path.abspath(root)


def free_scratch_bytes() -> int:
    try:
        return shutil.disk_usage(scratch_root()).free
    except OSError:
        return 0


def require_scratch(needed: int, subject: str) -> None:
    if needed > (free := free_scratch_bytes()):
        raise OSError(
            errno.ENOSPC,
            f"{subject} needs about {readable(needed)} of scratch disk, and {scratch_root()} has "
            f"{readable(free)} free. Set Dask's 'temporary-directory' to a larger disk.",
        )


def reclaim_scratch() -> None:
    """Remove the folders that this user's killed processes have left on this host."""
    pattern = re.compile(rf"dask-hclust-{_host()}-(\d{{1,9}})-\w+")
    with contextlib.suppress(OSError), os.scandir(scratch_root()) as entries:
        for entry in entries:
            if (found := pattern.fullmatch(entry.name)) and not psutil.pid_exists(int(found[1])):
                with contextlib.suppress(OSError):  # another process may be removing it too
                    if not hasattr(os, "getuid") or entry.stat().st_uid == os.getuid():
                        shutil.rmtree(entry.path, ignore_errors=True)


@functools.cache
def _host() -> str:
    """A name for where a process id means one process: on Linux, one boot and one container."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        marks.append(boot.read())
    with contextlib.suppress(OSError):
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


class Folder:
    """A temporary directory that goes with the last reference to it, or at exit."""

    def __init__(self) -> None:
        prefix = f"dask-hclust-{_host()}-{os.getpid()}-"
        self.path = tempfile.mkdtemp(prefix=prefix, dir=scratch_root())
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


class Filed:
    """A value in a file. The file goes with the copy that `adopt`s it; other copies borrow it."""

    def __init__(self, path: str) -> None:
        self.path = path

    @classmethod
    def write(cls, folder: str, value: Any) -> Filed:
        buffers: list[pickle.PickleBuffer] = []
        parts = [memoryview(pickle.dumps(value, 5, buffer_callback=buffers.append))]
        parts += [buffer.raw() for buffer in buffers]
        sizes = np.array([part.nbytes for part in parts], np.int64)
        filed = cls(os.path.join(folder, uuid.uuid4().hex))
        try:
            with open(filed.path, "wb") as file:
                file.write(_HEADER.pack(len(parts)) + sizes.tobytes())
                for part, start in zip(parts, _starts(sizes), strict=True):
                    file.write(bytes(start - file.tell()))
                    file.write(part)
        except OSError as error:
            error.add_note(
                f"The fit keeps its work in {folder}. Set Dask's 'temporary-directory' to a disk "
                "with more room."
            )
            raise
        return filed

    def adopt(self, folder: Folder) -> Filed:
        self._folder = folder
        _OWNED[self.path] = self
        weakref.finalize(self, _remove, self.path, os.getpid())
        return self

    def load(self, region: Any = None) -> Any:
        """The value, or a region of an array. Changing its arrays does not change the file."""
        is_far = not os.path.exists(self.path) and state_of_task() is not None
        if is_far and (sent := _from_elsewhere(self.path, region)) is not None:
            return pickle.loads(sent)
        try:
            with open(self.path, "rb") as file:
                if os.fstat(file.fileno()).st_size < _LEAST_MAPPED:
                    data = np.fromfile(file, np.uint8).data
                else:
                    data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
            sizes = np.frombuffer(data, np.int64, _HEADER.unpack_from(data)[0], _HEADER.size)
            parts = [data[at : at + size] for at, size in zip(_starts(sizes), sizes, strict=True)]
            if [part.nbytes for part in parts] != sizes.tolist():
                raise ValueError
        except (FileNotFoundError, ValueError, struct.error):
            raise FileNotFoundError(
                f"The temporary file {self.path} is gone or cut short. It lasts only while the "
                "process that made it holds the result, and only on that host. Compute the result "
                "again, with store= to keep it."
            ) from None
        value = pickle.loads(parts[0], buffers=parts[1:])
        return value if region is None else value[region]

    def lent(self) -> Filed:
        """For tasks that end before this goes. A scheduler's logs would keep an owner for long."""
        return _Lent(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path in _OWNED:  # as in `hdbscan(points).persist()`, which drops the result
            hold_while_client_waits(self)
        return _find, (self.path,)


class _Lent(Filed):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Lent, (self.path,)


def _find(path: str) -> Filed:
    return _OWNED.get(path) or Filed(path)


def _from_elsewhere(path: str, region: Any) -> bytes | None:
    """For a worker on another node: the pickled value, from a process that can read the file."""
    from distributed import get_client

    client = get_client()
    for address, sees in client.run(os.path.exists, path, on_error="ignore").items():
        if sees and (
            sent := client.run(_pickled, path, region, workers=[address], on_error="ignore")
        ):
            return sent[address]
    if client.run_on_scheduler(os.path.exists, path):  # it often runs in the caller's process
        return client.run_on_scheduler(_pickled, path, region)
    return None


def _pickled(path: str, region: Any) -> bytes:
    return pickle.dumps(Filed(path).load(region), 5)


def _starts(sizes: np.ndarray) -> list[int]:
    lengths = [_HEADER.size + sizes.nbytes, *sizes[:-1].tolist()]
    return list(itertools.accumulate(length + -length % _ALIGNMENT for length in lengths))


def _remove(path: str, owner: int) -> None:
    if os.getpid() != owner:  # a forked child inherits the finalizer
        return
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            os.unlink(path)
