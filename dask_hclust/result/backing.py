"""What a result's arrays are backed by: memory, temporary files or a store, and loading from it."""

from __future__ import annotations

import math
import threading
from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask import config
from dask.utils import parse_bytes

from dask_hclust.blocks.chunks import Chunks, Region, even_chunks, regions_of
from dask_hclust.blocks.dask_private import purpose_of_pickle, wrapped_arrays
from dask_hclust.blocks.progress import warn
from dask_hclust.blocks.scheduler import active_client, is_on_this_host
from dask_hclust.blocks.scratch import Folder
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.system import free_bytes, require_free
from dask_hclust.store import StoreError, blocks
from dask_hclust.store.blocks import BlockSource

if TYPE_CHECKING:
    import xarray as xr

    from dask_hclust.inputs.points import Grid

# For all variables together. distributed warns of a graph above 10 MB.
_MAX_BYTES_IN_GRAPH = 1 << 20
# 8 MiB of float64: about a hundred tasks for 100 million rows, each over in milliseconds.
_CHUNK_ELEMENTS = 1 << 20


def as_lazy(dataset: xr.Dataset, grid: Grid | None = None, *, through_files: bool) -> xr.Dataset:
    """The dataset with all data variables Dask-backed, in the chunks of `grid` if it has any.

    NumPy arrays are neither hashed nor copied, so the caller must not change them afterwards.
    With `through_files`, a large one that is sent to a cluster on this host goes by way of a
    temporary file, and not in the graph.
    """
    variables = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if isinstance(variable.dtype, np.dtype)
    }
    plan = _plan_chunks(variables.values(), grid)
    held = {name: variable for name, variable in variables.items() if variable.chunks is None}
    large = _too_large_for_a_graph(held) if through_files else set()
    lazy = dataset.copy()
    for name, variable in variables.items():
        chunks = tuple(plan[dim] for dim in variable.dims)
        lazy.variables[name].data = with_chunks(variable.data, chunks, name in large)
    return lazy


def with_chunks(array: Any, chunks: Chunks, through_files: bool = False) -> Any:
    """A NumPy or Dask array as a Dask array with exactly these chunks."""
    if isinstance(array, np.ndarray):
        return (_SharedArray if through_files else MemoryArray)(array).to_dask(chunks)
    if array.chunks == chunks:
        return array
    if (source := source_of(array)) is not None and isinstance(source, MemoryArray):
        return type(source)(source.array).to_dask(chunks)
    return array.rechunk(chunks, method="tasks")


def source_of(array: Any) -> BlockSource | None:
    """What an untouched Dask array reads from, which spares a trip through the cluster."""
    source = wrapped_arrays(array).get(array.name)
    return source if isinstance(source, BlockSource) else None


def _plan_chunks(variables: Collection[xr.Variable], grid: Grid | None) -> dict[Hashable, Any]:
    """One chunking of each dimension, since xarray wants all variables to agree on it."""
    plan: dict[Hashable, Any] = {}
    for variable in variables:
        plan |= variable.chunksizes
    if grid is not None and grid.chunks is not None:
        plan.update(zip(grid.dims, grid.chunks, strict=True))
    for variable in sorted(variables, key=lambda variable: -variable.size):
        taken = math.prod(max(*plan[dim], 1) for dim in variable.dims if dim in plan)
        free = {dim: size for dim, size in variable.sizes.items() if dim not in plan}
        chunks = even_chunks(list(free.values()), _CHUNK_ELEMENTS // taken)
        plan.update(zip(free, chunks, strict=True))
    return plan


def _too_large_for_a_graph(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    large, total = set(), 0
    for name, variable in sorted(variables.items(), key=lambda item: item[1].nbytes):
        total += variable.nbytes
        if total > _MAX_BYTES_IN_GRAPH and not variable.dtype.hasobject:
            large.add(name)
    return large


class MemoryArray(BlockSource):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array.shape, array.dtype)
        self.array = array

    def read(self, region: Region) -> np.ndarray:
        # Read-only, so that no task can change the result. `compute` returns a writable copy.
        view = self.array[region or ...]
        view.flags.writeable = False
        return view


class _SharedArray(MemoryArray):
    """Goes into a graph as its file, written the first time: most variables are never sent."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array)
        self._lock = threading.Lock()
        self._stand_in: BlockSource | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if purpose_of_pickle() != "graph":
            return MemoryArray, (self.array,)
        with self._lock:
            self._stand_in = self._stand_in or self._write_file()
        return _same, (self._stand_in,)

    def _write_file(self) -> BlockSource:
        try:
            return _FileArray(self.array)
        except OSError as error:
            warn(
                f"Could not write the result to a temporary directory ({error}). It stays in "
                "memory, and is sent to the cluster whenever it is read. Set Dask's "
                "'temporary-directory' to a disk with room, or pass store=."
            )
            return MemoryArray(self.array)


def _same(source: BlockSource) -> BlockSource:
    return source


class _FileArray(BlockSource):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array.shape, array.dtype)
        self._filed = Folder().put(np.asarray(array))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if purpose_of_pickle() == "user":  # in a task that was handed the lazy result
            return MemoryArray, (self.read(()),)
        return super().__reduce_ex__(protocol)

    def read(self, region: Region) -> np.ndarray:
        try:
            return np.array(self._filed.load(region))
        except FileNotFoundError as error:
            raise StoreError(str(error)) from None


def room_here() -> int:
    """The bytes that one question may take in this process."""
    limit = config.get("hclust.query-memory", None)
    return free_bytes() // 2 if limit is None else parse_bytes(limit)


def nearest_data(variable: xr.Variable) -> Any:
    """A NumPy array if this process holds the values, and otherwise a Dask array."""
    if variable.chunks is None:
        return variable.values
    source = source_of(variable.data)
    return source.array if isinstance(source, MemoryArray) else variable.data


def load(variable: xr.Variable, dtype: Any) -> np.ndarray:
    """The values, ready for kernels. They may be the result's own, so must not be changed."""
    data = nearest_data(variable)
    if not isinstance(data, np.ndarray):
        needed = variable.size * np.dtype(dtype).itemsize
        require_free(needed, "Loading a variable of the result", "or fit fewer rows")
    if isinstance(data, np.ndarray) or (source := source_of(data)) is None:
        values = data if isinstance(data, np.ndarray) else data.compute()
        with np.errstate(invalid="ignore"):  # NaN among whole numbers is the reader's to refuse
            return kernel_ready(values, dtype)
    values = np.empty(variable.shape, dtype)

    def read(region: Region) -> None:
        values[region] = source.read(region)

    blocks.run_in_threads(partial(read, at) for at in regions_of(data.chunks) if values.size)
    return values


def is_lazy(result: xr.Dataset) -> bool:
    return any(variable.chunks is not None for variable in result.data_vars.variables.values())


def has_local_cluster() -> bool:
    """Whether Dask's tasks run on distributed workers that can read this host's files."""
    return (client := active_client()) is not None and is_on_this_host(client)


def backed_like(result: xr.Dataset, answer: xr.Dataset, grid: Grid | None = None) -> xr.Dataset:
    """The answer, Dask-backed if the result is, in the chunks of `grid`."""
    return as_lazy(answer, grid, through_files=has_local_cluster()) if is_lazy(result) else answer
