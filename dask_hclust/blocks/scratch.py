"""Values in temporary files, which processes on one host hand to each other by name."""

from __future__ import annotations

import contextlib
import errno
import itertools
import mmap
import os
import pickle
import shutil
import struct
import tempfile
import uuid
import weakref
from typing import Any

import dask.config
import numpy as np

from dask_hclust.blocks.dask_private import hold_while_clients_wait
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


class Folder:
    """A temporary directory that goes with the last reference to it, or at exit."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="dask-hclust-", dir=scratch_root())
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

    def load(self) -> Any:
        """The value. Changing its arrays does not change the file."""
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
        return pickle.loads(parts[0], buffers=parts[1:])

    def lent(self) -> Filed:
        """For tasks that end before this goes. A scheduler's logs would keep an owner for long."""
        return _Lent(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path in _OWNED:  # as in `hdbscan(points).persist()`, which drops the result
            hold_while_clients_wait(self)
        return _find, (self.path,)


class _Lent(Filed):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Lent, (self.path,)


def _find(path: str) -> Filed:
    return _OWNED.get(path) or Filed(path)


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
