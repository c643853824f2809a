"""A result's arrays, whether in memory, in temporary files or in a store, and passes over them."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import threading
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.utils import parse_bytes

from dask_hclust.blocks.chunks import Chunks, Region, even_chunks, regions_of, unique_name
from dask_hclust.blocks.dask_private import block_keys, delayed_from_tasks, purpose_of_pickle
from dask_hclust.blocks.progress import warn
from dask_hclust.blocks.scheduler import active_client, is_on_this_host
from dask_hclust.blocks.scratch import Filed, Folder
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.system import free_bytes, require_free
from dask_hclust.store import StoreError
from dask_hclust.store.datasets import CHUNK_ELEMENTS
from dask_hclust.store.stored_arrays import BlockSource, source_of

T = TypeVar("T")

_FAN_IN = 8
# For all variables together. distributed warns of a graph above 10 MB.
_MAX_BYTES_IN_GRAPH = 1 << 20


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
    held = {name: own for name, own in variables.items() if not dask.is_dask_collection(own)}
    plan = _plan_chunks(variables, held, grid)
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
    if isinstance(source := source_of(array), MemoryArray):
        return source.to_dask(chunks)
    return array.rechunk(chunks, method="tasks")


def _plan_chunks(
    variables: Mapping[Hashable, xr.Variable], held: Collection[Hashable], grid: Grid | None
) -> dict[Hashable, Any]:
    """One chunking of each dimension, since xarray wants all variables to agree on it."""
    plan: dict[Hashable, Any] = {}
    for name, variable in variables.items():
        plan |= {} if name in held else variable.chunksizes
    if grid is not None and grid.chunks is not None:
        plan.update(zip(grid.dims, grid.chunks, strict=True))
    for variable in sorted(variables.values(), key=lambda variable: -variable.size):
        taken = math.prod(max(*plan[dim], 1) for dim in variable.dims if dim in plan)
        free = {dim: size for dim, size in variable.sizes.items() if dim not in plan}
        chunks = even_chunks(list(free.values()), CHUNK_ELEMENTS // taken)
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
    """A NumPy array of this process. Pickles of lazy results name this class."""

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
        self._reduced: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        if purpose_of_pickle() != "graph":
            return MemoryArray, (self.array,)
        with self._lock:
            self._reduced = self._reduced or self._write_file()
        return self._reduced

    def _write_file(self) -> tuple[Any, ...]:
        try:
            return _FileArray, (Folder().put(np.asarray(self.array)), self.shape, self.dtype)
        except OSError as error:
            warn(
                f"Could not write the result to a temporary directory ({error}). It stays in "
                "memory, and is sent to the cluster whenever it is read. Set Dask's "
                "'temporary-directory' to a disk with room, or pass store=."
            )
            return MemoryArray, (self.array,)


class _FileArray(BlockSource):
    """What a `_SharedArray` is on a worker."""

    def __init__(self, filed: Filed, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        self._filed = filed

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
    limit = dask.config.get("hclust.query-memory", None)
    return free_bytes() // 2 if limit is None else parse_bytes(limit)


def nearest_data(variable: xr.Variable) -> Any:
    """A NumPy array if this process holds the values, and otherwise a Dask array."""
    if not dask.is_dask_collection(variable):  # many times quicker than to ask for its chunks
        return variable.values
    source = source_of(variable.data)
    return source.array if isinstance(source, MemoryArray) else variable.data


def load(variable: xr.Variable, dtype: Any) -> np.ndarray:
    """The values, ready for kernels. They may be the result's own, so must not be changed."""
    if is_dask(values := nearest_data(variable)):
        needed = variable.size * np.dtype(dtype).itemsize
        require_free(needed, "Loading a variable of the result", "or fit fewer rows")
        values = values.compute() if (source := source_of(values)) is None else source.load()
    with np.errstate(invalid="ignore"):  # NaN among whole numbers is the reader's to refuse
        return kernel_ready(values, dtype)


def is_lazy(result: xr.Dataset) -> bool:
    return any(dask.is_dask_collection(result.variables[name]) for name in result.data_vars)


def has_local_cluster() -> bool:
    """Whether Dask's tasks run on distributed workers that can read this host's files."""
    return (client := active_client()) is not None and is_on_this_host(client)


def backed_like(result: xr.Dataset, answer: xr.Dataset, grid: Grid | None = None) -> xr.Dataset:
    """The answer, Dask-backed if the result is, in the chunks of `grid`."""
    return as_lazy(answer, grid, through_files=has_local_cluster()) if is_lazy(result) else answer


def fold(function: Callable[..., T], combine: Callable[..., Any], *arrays: Any) -> T:
    """Combine function(region, *blocks) over the blocks, in their order."""
    outcome = start_fold(function, combine, *arrays)
    return finish_folds([outcome])[0]


def start_fold(function: Callable[..., T], combine: Callable[[T, T], T], *arrays: Any) -> Any:
    """The outcome of `fold` for arrays in memory; for any others, a Delayed of it.

    The blocks are those of the first lazy array. None stands for an array that is absent.
    """
    lazy = [array for array in arrays if is_dask(array)]
    if not lazy:
        return function(tuple(slice(0, size) for size in arrays[0].shape), *arrays)
    from dask.task_spec import DataNode, Task, TaskRef

    chunks, name = lazy[0].chunks, unique_name("hclust-fold")
    inputs = [None if array is None else with_chunks(array, chunks) for array in arrays]
    blocks = [
        itertools.repeat(None) if array is None else map(TaskRef, block_keys(array))
        for array in inputs
    ]
    shared = DataNode(f"function-{name}", function)  # it may hold tables, so is sent only once
    level = [
        Task((name, number), operator.call, shared.ref(), *arguments)
        for number, arguments in enumerate(zip(regions_of(chunks), *blocks, strict=False))
    ]
    tasks = [shared, *level]
    while len(level) > 1:
        groups = [level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN)]
        level = [
            Task((f"combine-{name}", number), _combine, combine, *(part.ref() for part in group))
            for number, group in enumerate(groups, len(tasks))
        ]
        tasks += level
    return delayed_from_tasks(tasks, [array for array in inputs if array is not None])


def finish_folds(outcomes: list[Any]) -> list[Any]:
    """Compute those that are Delayed, together, so that they share what they read."""
    if not any(isinstance(outcome, Delayed) for outcome in outcomes):
        return outcomes
    return list(dask.compute(*outcomes, traverse=False, optimize_graph=False))


def is_dask(array: Any) -> bool:
    """Of a NumPy array, a Dask array or None."""
    return array is not None and not isinstance(array, np.ndarray)


def _combine(combine: Callable[[T, T], T], *outcomes: T) -> T:
    return functools.reduce(combine, outcomes)
