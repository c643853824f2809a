"""Values beside the points, as flat NumPy arrays or as Dask arrays in the points' own chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.inputs.chunking import flatten_cubes
from dask_hclust.inputs.points import Points, computed, counted, is_a

OfBlocks = Callable[..., np.ndarray]  # of the number of the first row, and a block of each array


def is_lazy(values: Any) -> bool:
    return is_a(values, "dask.array", "Array")


def aligned(points: Points, values: Any, convert: OfBlocks, option: str) -> tuple[Points, Any]:
    """The converted values, which are lazy if they and the points are; and the points, counted."""
    if is_lazy(values) and values.ndim > 1:
        values = flatten_cubes([values], values.ndim)[:, 0]
    values = row_by_row(convert, counted(values) if is_lazy(values) else values)
    if points.lazy:
        matrix = counted(points.matrix)
        grid = points.grid.with_rows(len(matrix), matrix.chunks[0])
        points = replace(points, matrix=matrix, grid=grid)
    require_one_each(values, len(points.matrix), option)
    if points.lazy and is_lazy(values):
        return points, values.rechunk(matrix.chunks[:1], method="tasks")
    return points, computed(values)


def row_by_row(function: OfBlocks, *arrays: Any, dtype: type = object) -> Any:
    """function(first row, *blocks), at once or, if any array is lazy, in the blocks of that."""
    if not (lazy := list(filter(is_lazy, arrays))):
        return function(0, *arrays)
    import dask.array as da

    chunks = lazy[0].chunks
    arrays = tuple(
        array.rechunk(chunks, method="tasks")
        if is_lazy(array)
        else da.from_array(array, chunks, name=unique_name("values"))
        for array in arrays
    )
    of_block = partial(_of_block, function, np.cumsum([0, *chunks[0]]))
    return da.map_blocks(of_block, *arrays, name=unique_name("by-row"), meta=np.empty(0, dtype))


def _of_block(function: OfBlocks, starts: np.ndarray, *blocks: Any, block_id: Any = None) -> Any:
    return function(starts[block_id[0]], *blocks)


def require_one_each(values: Any, n_rows: int, option: str = "sample_weight") -> None:
    if values is not None and len(values) != n_rows:
        raise ValueError(
            f"{option} has {len(values)} values for {n_rows} rows; pass one for each row."
        )
