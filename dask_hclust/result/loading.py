"""Bringing a result's arrays into this process, and backing answers as the result is backed."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask import config
from dask.utils import parse_bytes

from dask_hclust.blocks.chunks import Region, regions_of
from dask_hclust.blocks.scheduler import active_client, is_on_this_host
from dask_hclust.inputs.grid import Grid
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.system import free_bytes, require_free
from dask_hclust.result.backing import MemoryArray, as_lazy, source_of
from dask_hclust.store import blocks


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
