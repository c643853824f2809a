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
from xarray.indexes import PandasIndex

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
from dask_hclust.result.backing import finish_folds, fold, is_dask, start_fold, with_chunks
from dask_hclust.result.schema import ENTRIES, NUMBERED, attributes_of, claim, key_names
from dask_hclust.store import FORMAT_VERSION

ANSWER = {"source": "dask_hclust answer"}  # as an encoding, which edits drop and files leave out


def make_result(
    grid: Grid, found: Mapping[str, Any], attributes: Mapping[str, Any], unit: float | None = None
) -> xr.Dataset:
    """A result of any of the schema's variables, as arrays or `Blocks`; per-point ones flat.

    Sums of counts become sums of weights, if those have a `unit`. Whatever is lazy is read once
    here, for its digest, and stays lazy.
    """
    arrays = as_arrays(found, grid)
    if unit is not None:
        arrays |= {name: array * unit for name, array in arrays.items() if ENTRIES[name].weighs}
    names = [name for name in found if ENTRIES[name].digested]
    scaled = [name for name in names if unit and ENTRIES[name].weighs]
    far = {n: found[n] for n in names if _is_on_workers(found[n]) and n not in scaled}
    with local_pool() as pool:
        digests = digests_of(pool, {name: arrays[name] for name in names if name not in far})
    digests |= _digests_of_blocks(far) if far else {}
    digests = {name: digests[name] for name in names}
    layout = {"row_dims": list(grid.dims), "digests": digests, "format_version": FORMAT_VERSION}
    grid = claim(grid)
    variables = _variables(grid, arrays, attributes.get("metric"))
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    numbered = {dim: sizes[dim] for dim in NUMBERED if dim in sizes}
    return _dataset(variables, grid, numbered, {**attributes, **layout})


def _dataset(
    variables: dict[str, xr.Variable], grid: Grid, numbered: Mapping[str, int], attrs: dict
) -> xr.Dataset:
    """With the grid's coordinates, and one for each numbered dimension of the given size.

    xarray's constructor would copy and align every variable twice: a fifth of a small fit's time.
    """
    coords: dict[Any, xr.Variable] = {}
    indexes: dict[Any, Any] = {}
    for dim, size in numbered.items():
        indexes[dim] = PandasIndex(pd.RangeIndex(size, name=dim), dim)
        coords |= indexes[dim].create_variables()
        coords[dim].attrs = {"long_name": NUMBERED[dim]}
    if grid.coords:
        own = xr.Dataset(coords=grid.coords)
        coords, indexes = coords | dict(own.variables), indexes | dict(own.xindexes)
    return xr.Dataset._construct_direct(variables | coords, set(coords), None, attrs, indexes)


def as_arrays(variables: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """The variables as arrays: NumPy's for `Blocks` in this process, and Dask's for any others."""
    lengths = grid.chunks[0] if grid.chunks and len(grid.dims) == 1 else None

    def array(name: str, values: Any) -> Any:
        if _is_on_workers(values):
            return values.to_dask(lengths if ENTRIES[name].per_point else None)
        return values.handles[0] if isinstance(values, Blocks) else values

    return {name: array(name, values) for name, values in variables.items()}


def _is_on_workers(values: Any) -> bool:
    return isinstance(values, Blocks) and not isinstance(values.runner, Inline)


def make_answer(grid: Grid, arrays: Mapping[str, Any], metric: str | None) -> xr.Dataset:
    """Like a result, but with nothing to check later, so that nothing is computed."""
    grid = claim(grid, arrays)
    variables = _variables(grid, arrays, metric)
    for variable in variables.values():
        variable.encoding = dict(ANSWER)
    return _dataset(variables, grid, {}, {})


def with_keys(
    result: xr.Dataset, keys: Mapping[str, pd.Index], labels: Any = None, groups: Any = None
) -> xr.Dataset:
    """With the keys of `by` as coordinates. `labels`, if there are any, and `groups` are by row."""
    tables = {"by_group": np.arange(len(next(iter(keys.values()))))}
    if labels is not None:
        of_block = partial(_groups_of_clusters, result.sizes["cluster"])
        tables["cluster"] = fold(of_block, np.maximum, labels, groups)
    coordinates = {
        name: xr.Variable(dim, _for_xarray(column[places]), {"long_name": key})
        for dim, places in tables.items()
        for name, (key, column) in zip(key_names(dim, list(keys)), keys.items(), strict=True)
    }
    return result.assign_coords(coordinates)


def _groups_of_clusters(n_clusters: int, _: Any, labels: np.ndarray, groups: np.ndarray) -> Any:
    own = np.zeros(n_clusters, np.intp)
    own[labels[labels >= 0]] = groups[labels >= 0]
    return own


def _for_xarray(column: pd.Index) -> Any:
    is_text = isinstance(column.dtype, pd.StringDtype)
    return column.to_numpy() if is_text or isinstance(column.dtype, np.dtype) else column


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
    """A hash of each array's values in C order, whatever its shape, chunks or dtype."""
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
    return {
        name: _sum_run(pool, block, first * math.prod(block.shape[1:]))
        for name, (block, first) in blocks.items()
    }


def _sum_block(pool: Pool, shape: tuple[int, ...], region: Region, block: np.ndarray) -> int:
    # From the last axis that is cut, the block's values are runs of those of the whole array.
    cut = max((axis for axis, size in enumerate(shape) if block.shape[axis] < size), default=0)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(axis.start * stride for axis, stride in zip(region, strides, strict=True))
    return sum(
        _sum_run(pool, block[at], corner + sum(map(operator.mul, at, strides)))
        for at in itertools.product(*map(range, block.shape[:cut]))
    )


def _sum_run(pool: Pool, run: np.ndarray, first: int) -> int:
    """The sum of the hashes of values that follow each other from the place `first` on."""
    values = kernel_ready(run, None if run.dtype in (np.int32, np.int64) else np.float64).ravel()
    return sum(map(int, pool.skim(sum_hashes, len(values), values, first)))
