"""Bringing a result's arrays into this process, and backing answers as the result is backed."""

from functools import partial

import numpy as np
import xarray as xr
from dask import config
from dask.system import CPU_COUNT

from dask_hclust.execution.chunks import Region, regions
from dask_hclust.execution.dask_private import wrapped_arrays
from dask_hclust.result.backing import as_lazy
from dask_hclust.runtime.arrays import kernel_ready
from dask_hclust.runtime.pool import Pool
from dask_hclust.store import blocks


def local_pool() -> Pool:
    return Pool(config.get("num_workers", None) or CPU_COUNT)


def load(variable: xr.Variable, dtype: type) -> np.ndarray:
    """The values, ready for kernels. They may be the result's own, so must not be changed."""
    source = _source_of(variable)
    if source is None:
        return kernel_ready(variable.values, dtype)
    values: np.ndarray = np.empty(variable.shape, dtype)

    def read(region: Region) -> None:
        values[region] = source.read(region)

    pieces = regions(variable.shape, variable.data.chunksize)
    blocks.run_in_threads(partial(read, region) for region in pieces if values.size)
    return values


def _source_of(variable: xr.Variable) -> blocks.BlockSource | None:
    """What an untouched lazy variable reads from, which spares a trip through the cluster."""
    if variable.chunks is None:
        return None
    source = wrapped_arrays(variable.data).get(variable.data.name)
    return source if isinstance(source, blocks.BlockSource) else None


def is_lazy(result: xr.Dataset) -> bool:
    return any(variable.chunks is not None for variable in result.data_vars.variables.values())


def has_local_cluster() -> bool:
    """Whether Dask's tasks run on distributed workers that can read this host's files."""
    from dask_hclust.execution.progress import Phases
    from dask_hclust.execution.scheduler import Scheduler  # dask.array is slow to import

    scheduler = Scheduler(None, Phases())
    return scheduler.client is not None and scheduler.is_on_this_host


def backed_like(result: xr.Dataset, answer: xr.Dataset) -> xr.Dataset:
    """The answer, Dask-backed if the result is."""
    return as_lazy(answer, through_files=has_local_cluster()) if is_lazy(result) else answer
