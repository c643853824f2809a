"""Values in scratch objects, which processes that reach the same storage hand on by name.

A `Directory` is a place, a `Folder` owns one, and a `Filed` is a handle to a value in it.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import hashlib
import io
import itertools
import math
import mmap
import os
import pickle
import shutil
import socket
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.config
import numpy as np

from dask_hclust.blocks.dask_private import hold_while_client_waits, state_of_task
from dask_hclust.kernels.runtime.system import readable

Item = TypeVar("Item")

_LEAST_MAPPED = 8 << 20  # a map holds a file descriptor, and a task may load hundreds of files
_ALIGNMENT = 64
_OF_NUMPY = ("ndarray", "dtype", "scalar", "_frombuffer", "_reconstruct")

_OWNERS: weakref.WeakValueDictionary[str, _Owner] = weakref.WeakValueDictionary()


class Directory:
    """A folder of scratch objects on a disk. `store/scratch.py` has the same at a URL."""

    # In bytes. A job's smaller values share one object, which goes only with the last of them.
    least_alone = 256 << 10
    is_remote = False

    def __init__(self, path: str) -> None:
        self.path = path

    def child(self, name: str) -> Directory:
        return Directory(os.path.join(self.path, name))

    def make(self) -> None:
        """For this user alone, as it will hold the points."""
        os.makedirs(self.path, 0o700)

    def is_reached(self) -> bool:
        return os.path.isdir(self.path) and os.access(self.path, os.W_OK)

    def is_ours(self) -> bool:
        with contextlib.suppress(OSError):
            return not hasattr(os, "getuid") or os.stat(self.path).st_uid == os.getuid()
        return False

    def free_bytes(self) -> int:
        with contextlib.suppress(OSError):
            return shutil.disk_usage(self.path).free
        return 0

    def names(self) -> list[str]:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return os.listdir(self.path)
        return []

    def write(self, name: str, parts: Sequence[Any]) -> None:
        with open(os.path.join(self.path, name), "wb") as file:
            file.writelines(parts)

    def read(self, name: str, start: int = 0, size: int | None = None) -> np.ndarray:
        """The bytes that there are of this range. Changing them does not change the file."""
        path = os.path.join(self.path, name)
        if not os.path.exists(path) and state_of_task() is not None:
            return self._read_elsewhere(name, start, size)
        with open(path, "rb") as file:
            if size is None or size < _LEAST_MAPPED or not os.fstat(file.fileno()).st_size:
                return np.fromfile(file, np.uint8, -1 if size is None else size, offset=start)
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        return np.frombuffer(mapped, np.uint8)[start : start + size]

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                os.unlink(os.path.join(self.path, name))

    def remove_all(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def each(self, request: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
        """request(item) for each item: in turn here, and at once where requests wait."""
        return [request(item) for item in items]

    def _read_elsewhere(self, name: str, start: int, size: int | None) -> np.ndarray:
        """For a worker on another node: from a process that can read the file."""
        from distributed import get_client

        client, path = get_client(), os.path.join(self.path, name)
        for address, sees in client.run(os.path.exists, path, on_error="ignore").items():
            options = {"workers": [address], "on_error": "ignore"}
            if sees and (sent := client.run(_bytes_of, self, name, start, size, **options)):
                return np.frombuffer(bytearray(sent[address]), np.uint8)
        if not client.run_on_scheduler(os.path.exists, path):  # it is often the caller's process
            raise FileNotFoundError(path)
        sent = client.run_on_scheduler(_bytes_of, self, name, start, size)
        return np.frombuffer(bytearray(sent), np.uint8)


def _bytes_of(directory: Directory, name: str, start: int, size: int | None) -> bytes:
    return directory.read(name, start, size).tobytes()


class StaleScratchError(FileNotFoundError):
    """What an earlier run left is lost or damaged, so this one has to start afresh."""


def scratch_root() -> Directory:
    root = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    os.makedirs(root, exist_ok=True)
    return Directory(os.path.abspath(root))


def require_scratch(
    needed: int, subject: str, root: Directory | None = None, remedies: str = ""
) -> None:
    root = root or scratch_root()
    if needed > (free := root.free_bytes()):
        raise OSError(
            errno.ENOSPC,
            f"{subject} needs about {readable(needed)} of scratch disk, and {root.path} has "
            f"{readable(free)} free. Set Dask's 'temporary-directory', or 'hclust.scratch', to a "
            f"larger disk{remedies}.",
        )


@functools.cache
def this_host() -> str:
    """A name for where a process id means one process: on Linux, one boot and one container."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        marks.append(boot.read())
    with contextlib.suppress(OSError):
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Extent:
    """Where a value lies in a directory."""

    name: str
    start: int
    size: int
    form: tuple[np.dtype, tuple[int, ...]] | None  # of a bare array, whose rows can be read alone
    checksum: int | None


class Folder:
    """A directory that goes with the last reference to it or to any of its values, or at exit."""

    def __init__(self, directory: Directory | None = None, is_inherited: bool = False) -> None:
        self.directory, self.is_inherited = directory or new_directory(), is_inherited
        if not is_inherited:
            self.directory.make()
        self.remove = weakref.finalize(self, _in_process, os.getpid(), self.directory.remove_all)
        self.defers = self.directory.is_remote  # whether unused objects wait for `tidy`
        self._unused: list[str] = []

    def put(self, value: Any) -> Filed:
        return self.handle(write_values(self.directory, [value])[0])

    def handle(self, extent: Extent) -> Filed:
        """The object goes with the last such handle to any value in it."""
        try:
            owner = _OWNERS[extent.name]
        except KeyError:
            owner = _OWNERS[extent.name] = _Owner(self, extent.name)
        return Filed(self.directory, extent, self.is_inherited, owner)

    def discard(self, name: str) -> None:
        if self.defers:
            self._unused.append(name)
        else:
            self.directory.remove([name])

    def tidy(self) -> None:
        """Remove the objects whose last handle went while the folder deferred that."""
        if self._unused and self.remove.alive:
            self.directory.remove([self._unused.pop() for _ in range(len(self._unused))])


def new_directory(root: Directory | None = None) -> Directory:
    name = f"dask-hclust-{this_host()}-{os.getpid()}-{uuid.uuid4().hex[:12]}"
    return (root or scratch_root()).child(name)


class _Owner:
    """Of one object, which it keeps, and with that its folder."""

    def __init__(self, folder: Folder, name: str) -> None:
        self.discard = weakref.finalize(self, _in_process, os.getpid(), folder.discard, name)
        self.discard.atexit, self.folder = False, folder


class Filed:
    """A handle to a value in scratch. Its copies in other processes only borrow the value."""

    def __init__(
        self, directory: Directory, extent: Extent, is_inherited: bool, owner: _Owner | None
    ) -> None:
        self.directory, self.extent, self.owner = directory, extent, owner
        self.is_inherited = is_inherited  # from an earlier run, so that it is checked when read

    def load(self, region: Any = None) -> Any:
        """The value, or a region of an array. Changing its arrays does not change the scratch."""
        start, size, form = self.extent.start, self.extent.size, self.extent.form
        if form is not None and isinstance(region, slice) and not self.is_inherited:
            first, stop, _ = region.indices(form[1][0])
            row_bytes = form[0].itemsize * math.prod(form[1][1:])
            start, size = start + first * row_bytes, (stop - first) * row_bytes
            form, region = (form[0], (stop - first, *form[1][1:])), None
        data = self._read(start, size)
        value = _decoded(data, self.is_inherited) if form is None else data.view(form[0])
        value = value if form is None else value.reshape(form[1])
        return value if region is None else value[region]

    def lent(self) -> Filed:
        """For tasks that end before this goes. A scheduler's logs would keep an owner for long."""
        return Filed(self.directory, self.extent, self.is_inherited, None)

    def pin(self) -> None:
        """Leave the object until its folder goes."""
        if self.owner is not None:
            self.owner.discard.detach()

    def _read(self, start: int, size: int) -> np.ndarray:
        with contextlib.suppress(FileNotFoundError):
            name = self.extent.name
            data = self.directory.read(name, start, size) if size else np.empty(0, np.uint8)
            is_sound = not self.is_inherited or _checksum([data]) == self.extent.checksum
            if len(data) == size and is_sound:
                return data
        raise (StaleScratchError if self.is_inherited else FileNotFoundError)(
            f"The temporary file {self.directory.path}/{self.extent.name} is gone or cut short. It "
            "lasts only while the process that made it holds the result, and only where that put "
            "it. Compute the result again, with store= to keep it."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        if self.owner is not None:  # as in `hdbscan(points).persist()`, which drops the result
            hold_while_client_waits(self.owner)
        return _find, (self.directory, self.extent, self.is_inherited, self.owner is not None)


def _find(directory: Directory, extent: Extent, is_inherited: bool, is_owned: bool) -> Filed:
    return Filed(directory, extent, is_inherited, _OWNERS.get(extent.name) if is_owned else None)


def write_values(
    directory: Directory, values: Sequence[Any], with_checksums: bool = False
) -> list[Extent]:
    """Write the large values as an object each, and all the small ones as one."""
    objects: dict[str, list[np.ndarray]] = {}
    extents, shared, shared_size = [], uuid.uuid4().hex, 0
    for value in values:
        is_bare = type(value) is np.ndarray and value.ndim and not value.dtype.hasobject
        parts = [_as_bytes(np.ascontiguousarray(value))] if is_bare else _encoded(value)
        size, form = sum(map(len, parts)), (value.dtype, value.shape) if is_bare else None
        name, start = (shared, shared_size)
        if size >= directory.least_alone:
            name, start = uuid.uuid4().hex, 0
        else:
            shared_size += size + -size % _ALIGNMENT
        objects.setdefault(name, []).extend([*parts, _padding(size)])
        checksum = _checksum(parts) if with_checksums else None
        extents.append(Extent(name, start, size, form, checksum))
    try:
        directory.each(lambda item: directory.write(*item), list(objects.items()))
    except OSError as error:
        error.add_note(
            f"The fit keeps its work in {directory.path}. Set Dask's 'temporary-directory', or "
            "'hclust.scratch', to a place with more room."
        )
        raise
    return extents


def _checksum(parts: Sequence[np.ndarray]) -> int:
    """The sum of their 64-bit words, which tells lost writes at the speed of memory.

    It is that of the parts end to end, as each starts a word unless it is padding.
    """
    total = 0
    for part in parts:
        whole = len(part) // 8 * 8
        total += int(part[:whole].view("<u8").sum()) + int.from_bytes(part[whole:].data, "little")
    return total % 2**64


def unpickled(data: Any, buffers: Sequence[Any] = ()) -> Any:
    """What another run has written: arrays in this package's tuples, and nothing that runs."""
    return _PlainUnpickler(io.BytesIO(data), buffers=buffers).load()


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _OF_NUMPY:
            return super().find_class(module, name)
        if package == "dask_hclust" and "__" not in module and name.isidentifier():
            kind = super().find_class(module, name)
            if isinstance(kind, type) and issubclass(kind, tuple | Extent):
                return kind
        raise StaleScratchError(f"The scratch of an earlier run names {module}.{name}.")


def _as_bytes(array: Any) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _padding(size: int) -> np.ndarray:
    return np.zeros(-size % _ALIGNMENT, np.uint8)


def _encoded(value: Any) -> list[np.ndarray]:
    """The number and the sizes of the parts; then the pickle and its buffers, each aligned."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
    parts = [np.frombuffer(own.raw(), np.uint8) for own in (pickle.PickleBuffer(pickled), *buffers)]
    header = _as_bytes(np.array([len(parts), *map(len, parts)], np.int64))
    return [piece for part in (header, *parts) for piece in (part, _padding(len(part)))]


def _decoded(data: np.ndarray, is_inherited: bool) -> Any:
    count = int(data[:8].view(np.int64)[0])
    sizes = [8 + 8 * count, *data[8 : 8 + 8 * count].view(np.int64).tolist()]
    starts = itertools.accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
    _, pickled, *buffers = (data[at : at + n].data for at, n in zip(starts, sizes, strict=False))
    return unpickled(pickled, buffers) if is_inherited else pickle.loads(pickled, buffers=buffers)


def _in_process(process: int, remove: Callable[..., None], *arguments: Any) -> None:
    """A forked child inherits the finalizers, but not what they remove."""
    if os.getpid() == process:
        remove(*arguments)
