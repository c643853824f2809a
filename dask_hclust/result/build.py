"""From flat arrays, NumPy or Dask, to a result with its digests, or an answer, on a grid."""

import itertools
import math
import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import (
    BLOCK_VALUES,
    Chunks,
    Region,
    even_chunks,
    row_runs,
    unique_name,
)
from dask_hclust.blocks.columns import Blocks, Columns, any_column
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.blocks.runner import Inline
from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.digest import sum_hashes
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.result.backing import with_chunks
from dask_hclust.result.folding import finish_folds, is_dask, start_fold
from dask_hclust.result.schema import ENTRIES, NUMBERED, attributes_of, claim, in_weights
from dask_hclust.store import FORMAT_VERSION

ANSWER = {"source": "dask_hclust answer"}  # as an encoding, which edits drop and files leave out


def make_result(
    grid: Grid, found: Mapping[str, Any], attributes: Mapping[str, Any], unit: float | None = None
) -> xr.Dataset:
    """A result of any of the schema's variables, as arrays or `Blocks`; per-point ones flat.

    Sums of counts become sums of weights, if those have a `unit`. Whatever is lazy is read once
    here, for its digest, and stays lazy.
    """
    arrays, names = (
        in_weights(as_arrays(found, grid), unit),
        [n for n in found if ENTRIES[n].digested],
    )
    far = {n: found[n] for n in names if _is_far(found[n]) and not (unit and ENTRIES[n].weighs)}
    with local_pool() as pool:
        digests = digests_of(pool, {name: arrays[name] for name in names if name not in far})
    digests |= _digests_of_blocks(far) if far else {}
    digests = {name: digests[name] for name in names}
    grid = claim(grid)
    variables = _variables(grid, arrays, attributes.get("metric"))
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    for dim in filter(sizes.__contains__, NUMBERED):  # which become coordinates
        variables[dim] = xr.Variable(dim, pd.RangeIndex(sizes[dim]), {"long_name": NUMBERED[dim]})
    layout = {"row_dims": list(grid.dims), "digests": digests, "format_version": FORMAT_VERSION}
    return xr.Dataset(variables, grid.coords, {**attributes, **layout})


def as_arrays(variables: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """For `make_answer`: one block of this process as it is, and others lazy."""
    lengths = grid.chunks[0] if grid.chunks and len(grid.dims) == 1 else None

    def array(name: str, values: Any) -> Any:
        if _is_far(values):
            return values.to_dask(lengths if ENTRIES[name].per_point else None)
        return values.handles[0] if isinstance(values, Blocks) else values

    return {name: array(name, values) for name, values in variables.items()}


def _is_far(values: Any) -> bool:
    return isinstance(values, Blocks) and not isinstance(values.runner, Inline)


def make_answer(grid: Grid, arrays: Mapping[str, Any], metric: str | None) -> xr.Dataset:
    """Like a result, but with nothing to check later, so that nothing is computed."""
    grid = claim(grid)
    variables = _variables(grid, arrays, metric)
    for variable in variables.values():
        variable.encoding = dict(ANSWER)
    return xr.Dataset(variables, grid.coords)


def _variables(grid: Grid, arrays: Mapping[str, Any], metric: str | None) -> dict[str, xr.Variable]:
    variables = {}
    chunks: dict[str, tuple[int, ...]] = {}  # xarray wants one chunking of each dimension
    for name, array in arrays.items():
        dims, attributes = ENTRIES[name].dims, attributes_of(name, metric)
        if ENTRIES[name].per_point:
            dims, array = (*grid.dims, *dims[1:]), _on_grid(grid, array)
            attributes |= {"grid_mapping": grid.mapping} if grid.mapping else {}
        if is_dask(array):
            shared = tuple(map(chunks.setdefault, dims, array.chunks))
            array = with_chunks(array, shared)
        variables[name] = xr.Variable(dims, array, attributes, fastpath=True)
    return variables


def _on_grid(grid: Grid, flat: Any) -> Any:
    shape, tail = grid.shape or flat.shape[:1], flat.shape[1:]
    if not is_dask(flat):
        return flat.reshape(*shape, *tail)
    whole = tuple((size,) for size in tail)
    if len(shape) == 1:
        return with_chunks(flat, (*(grid.chunks or flat.chunks[:1]), *whole))
    most = max(1, BLOCK_VALUES // max(math.prod(tail), 1))
    chunks = grid.chunks or even_chunks(shape, most)
    runs = row_runs(chunks, most)
    slabs = _reshape_blocks(with_chunks(flat, (_lengths(runs), *whole)), (*runs, *whole))
    return with_chunks(slabs, (*chunks, *whole))


def flat_rows(array: Any) -> Any:
    """A per-point array by row. Dask's own reshape would merge whole trailing axes."""
    if not is_dask(array):
        return array.reshape(-1)
    if array.ndim == 1:
        return array
    runs = row_runs(array.chunks, BLOCK_VALUES)
    return _reshape_blocks(with_chunks(array, runs), (_lengths(runs),))


def _lengths(chunks: Chunks) -> tuple[int, ...]:
    return tuple(map(math.prod, itertools.product(*chunks)))


def _reshape_blocks(array: Any, chunks: Chunks) -> Any:
    from dask.task_spec import Task, TaskRef

    name = unique_name("hclust-reshape")
    keys = ((name, *place) for place in np.ndindex(*map(len, chunks)))
    tasks = {
        key: Task(key, np.reshape, TaskRef(block), shape)
        for key, block, shape in zip(
            keys, block_keys(array), itertools.product(*chunks), strict=True
        )
    }
    return array_from_tasks(name, tasks, chunks, array.dtype, [array])


def digests_of(pool: Pool, arrays: Mapping[str, Any]) -> dict[str, str]:
    """They depend on the values in C order, and not on shapes, chunks or dtypes."""
    sums = [
        start_fold(
            partial(_sum_block, Pool() if is_dask(array) else pool, array.shape),
            operator.add,
            array,
        )
        for array in arrays.values()
    ]
    totals = zip(arrays, finish_folds(sums), strict=True)
    return {name: f"{total % 2**64:016x}" for name, total in totals}


def _digests_of_blocks(columns: Columns) -> dict[str, str]:
    """As `digests_of`, with one job for the first blocks of all, one for the second, and so on."""
    parts: list[dict[str, Any]] = []
    for name, column in columns.items():
        parts += [{} for _ in column.blocks[len(parts) :]]
        for part, handle, first in zip(parts, column.handles, column.starts.values, strict=False):
            part[name] = handle, first
    sums = any_column(columns).runner.map(_sum_rows, [(part,) for part in parts])
    return {name: f"{sum(own.get(name, 0) for own in sums) % 2**64:016x}" for name in columns}


def _sum_rows(pool: Pool, blocks: dict[str, tuple[np.ndarray, int]]) -> dict[str, int]:
    def total(block: np.ndarray, first: int) -> int:
        region = slice(first, None), *(slice(0, None) for _ in block.shape[1:])
        return _sum_block(pool, (first + len(block), *block.shape[1:]), region, block)

    return {name: total(*pair) for name, pair in blocks.items()}


def _sum_block(pool: Pool, shape: tuple[int, ...], region: Region, block: np.ndarray) -> int:
    if not block.size:
        return 0
    # The block is lines that are contiguous in the whole array, from the last axis that is cut.
    cut = max((axis for axis, size in enumerate(shape) if block.shape[axis] < size), default=0)
    values = kernel_ready(block, None if block.dtype in (np.int32, np.int64) else np.float64)
    lines = values.reshape(math.prod(block.shape[:cut]), -1)
    corners = np.indices(block.shape[:cut] + (1,) * (block.ndim - cut)).reshape(block.ndim, -1)
    firsts = np.ravel_multi_index(tuple(corners + [[axis.start] for axis in region]), shape)
    total = 0
    for line, first in zip(lines, firsts.tolist(), strict=True):
        total += sum(map(int, pool.skim(sum_hashes, len(line), line, first)))
    return total
