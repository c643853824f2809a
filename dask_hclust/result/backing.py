"""Dask arrays over a finished result, held in memory or in temporary files."""

from __future__ import annotations

import copy
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_hclust.execution.alerts import warn
from dask_hclust.execution.chunks import Region, regions
from dask_hclust.store import StoreError, blocks
from dask_hclust.store.blocks import BlockSource

if TYPE_CHECKING:
    import xarray as xr

# For all variables together. distributed warns of a graph above 10 MB.
_MAX_BYTES_IN_GRAPH = 1 << 20

_OWNED: weakref.WeakValueDictionary[str, _TemporaryDirectory] = weakref.WeakValueDictionary()


def as_lazy(dataset: xr.Dataset, *, through_files: bool) -> xr.Dataset:
    """The dataset with its NumPy data variables Dask-backed, neither hashed nor copied.

    The caller must not change the arrays afterwards. With `through_files`, a large variable that
    is sent to a cluster on this host goes by way of temporary files, and not in the graph.
    """
    plan = blocks.plan_chunks(dataset.variables.values())
    variables = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.chunks is None and isinstance(variable.dtype, np.dtype)
    }
    large = _too_large_for_a_graph(variables) if through_files else set()
    lazy = dataset.copy()
    for name, variable in variables.items():
        array, chunks = variable.values, blocks.chunks_of(variable, plan)
        source = _SharedArray(array, chunks) if name in large else _MemoryArray(array)
        lazy.variables[name].data = source.to_dask(chunks)
    return lazy


def _too_large_for_a_graph(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    large, total = set(), 0
    for name, variable in sorted(variables.items(), key=lambda item: item[1].nbytes):
        total += variable.nbytes
        if total > _MAX_BYTES_IN_GRAPH and not variable.dtype.hasobject:
            large.add(name)
    return large


class _MemoryArray(BlockSource):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def read(self, region: Region) -> np.ndarray:
        # Read-only, so that no task can change the result. `compute` returns a writable copy.
        view = blocks.view_of(self._array, region)
        view.flags.writeable = False
        return view


class _SharedArray(_MemoryArray):
    """Pickles as its files, which are written the first time: most variables are never sent."""

    def __init__(self, array: np.ndarray, chunks: tuple[int, ...]) -> None:
        super().__init__(array)
        self._chunks, self._lock = chunks, threading.Lock()
        self._stand_in: BlockSource | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            self._stand_in = self._stand_in or self._write_files()
        return copy.copy, (self._stand_in,)

    def _write_files(self) -> BlockSource:
        try:
            files = _FileArray(_TemporaryDirectory.create(), self.shape, self.dtype)
            pieces = regions(self.shape, self._chunks)
            blocks.run_in_threads(partial(files.write, at, self.read(at)) for at in pieces)
        except OSError as error:
            warn(
                f"Could not write the result to a temporary directory ({error}). It stays in "
                "memory, and is sent to the cluster whenever it is read. Set Dask's "
                "'temporary-directory' to a disk with room, or pass store=."
            )
            return _MemoryArray(self._array)
        return files


class _FileArray(BlockSource):
    """One raw file for each chunk."""

    def __init__(
        self, directory: _TemporaryDirectory, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        super().__init__(shape, dtype)
        self._directory = directory

    def _path(self, region: Region) -> str:
        name = ".".join([self.token, *(str(axis.start) for axis in region)])
        return os.path.join(self._directory.path, name)

    def write(self, region: Region, block: np.ndarray) -> None:
        with open(self._path(region), "wb") as file:
            file.write(block.ravel().view(np.uint8).data)

    def read(self, region: Region) -> np.ndarray:
        path, shape = self._path(region), blocks.shape_of(region)
        try:
            flat = np.fromfile(path, self.dtype)
        except FileNotFoundError:
            flat = None
        if flat is None or flat.size != math.prod(shape):
            raise StoreError(
                f"The temporary file {path} behind this result is gone or cut short. It lasts "
                "only while the process that made the result holds it, and only on that host. "
                "Compute the result again, with store= to keep it."
            )
        return flat.reshape(shape)


class _TemporaryDirectory:
    """A directory that is removed with the last reference to it in the process that made it."""

    def __init__(self, path: str) -> None:
        self.path = path

    @classmethod
    def create(cls) -> _TemporaryDirectory:
        import dask

        parent = dask.config.get("temporary-directory", None) or None
        if parent is not None:
            os.makedirs(parent, exist_ok=True)
        directory = cls(os.path.abspath(tempfile.mkdtemp(prefix="dask-hclust-", dir=parent)))
        _OWNED[directory.path] = directory
        weakref.finalize(directory, _remove_directory, directory.path, os.getpid())
        return directory

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_directory, (self.path,)


def _find_directory(path: str) -> _TemporaryDirectory:
    """A copy in the owning process keeps the directory alive; one in a worker only borrows it."""
    return _OWNED.get(path) or _TemporaryDirectory(path)


def _remove_directory(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finalizer.
        shutil.rmtree(path, ignore_errors=True)
