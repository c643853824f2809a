"""A folder of scratch objects on a disk. `store/scratch.py` has the same at a URL."""

from __future__ import annotations

import contextlib
import mmap
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from dask_hclust.blocks.dask_private import state_of_task

Item = TypeVar("Item")

_LEAST_MAPPED = 8 << 20  # a map holds a file descriptor, and a task may load hundreds of files


class Directory:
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
