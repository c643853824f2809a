"""``sample_weight`` as one whole count for each row."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.arrays import as_real
from dask_hclust.inputs.chunking import flatten_cubes
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.points import Points, is_a
from dask_hclust.inputs.provenance import guarded
from dask_hclust.inputs.tables import DaskTable, table_points
from dask_hclust.inputs.values import as_numbers
from dask_hclust.metrics import get_metric

MAX_TOTAL_WEIGHT = 2**53  # cluster sizes must stay exact as float64


def with_weights(points: Points, sample_weight: Any) -> Points:
    """The points with new int64 counts, which are lazy if both they and the points are."""
    values = as_real(guarded(_paired_values(sample_weight, points.grid)), "sample_weight")
    if not (isinstance(values, np.ndarray) or points.lazy):
        values = values.compute()
    if isinstance(values, np.ndarray):
        _require_shape(values.shape, points.grid)
        return replace(points, weights=_whole_counts(values.ravel(), 0))

    matrix, values = _counted(points.matrix), _counted(values)
    grid = points.grid.with_rows(len(matrix), matrix.chunks[0])
    _require_shape(values.shape, grid)
    if values.ndim > 1:
        values = flatten_cubes([values], values.ndim)[:, 0]
    starts = list(itertools.accumulate(matrix.chunks[0], initial=0))
    counts = values.rechunk(matrix.chunks[:1], method="tasks").map_blocks(
        _block_of_counts, starts=np.array(starts), meta=np.empty(0, np.int64)
    )
    return replace(points, matrix=matrix, grid=grid, weights=counts)


def _counted(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def _paired_values(weights: Any, grid: Grid) -> Any:
    """The bare values. They are taken by position, which is wrong if labels say otherwise."""
    if isinstance(weights, xr.DataArray):
        return _data_array_values(weights, grid)
    if isinstance(weights, pd.Series):
        values, index = as_numbers(weights, None, [0], 0, "sample_weight")[:, 0], weights.index
    elif is_a(weights, "dask.dataframe", "Series"):
        table = DaskTable(weights.to_frame("sample_weight"))
        column = table_points(table, ColumnChoice(get_metric("euclidean")))
        values, index = column.matrix[:, 0], column.grid.coords[POINT].to_index()
    else:
        return weights if is_a(weights, "dask.array", "Array") else np.asanyarray(weights)
    _require_shape(values.shape, grid)
    if len(grid.dims) == 1:
        _require_labels(index, grid, grid.dims[0])
    return values


def _data_array_values(weights: xr.DataArray, grid: Grid) -> Any:
    if weights.ndim == 1 and grid.dims == (POINT,) and weights.dims != grid.dims:
        if (labels := weights.indexes.get(weights.dims[0])) is not None:
            _require_shape(weights.shape, grid)
            _require_labels(labels, grid, POINT)
        return weights.data
    if set(weights.dims) != set(grid.dims):
        raise ValueError(
            f"sample_weight has the dimensions {weights.dims}, but the points lie on {grid.dims}. "
            "Give it exactly those, for example with .broadcast_like()."
        )
    weights = weights.transpose(*grid.dims)
    _require_shape(weights.shape, grid)
    for dim in grid.dims:
        if dim in weights.indexes:
            _require_labels(weights.indexes[dim], grid, dim, may_count=False)
    return weights.data


def _require_labels(labels: pd.Index, grid: Grid, dim: str, may_count: bool = True) -> None:
    expected = getattr(grid.coords, "indexes", {}).get(dim)
    if expected is None or labels.equals(expected):
        return
    # 0, 1, 2, ... only count the rows, unless the points have the same labels in another order.
    if may_count and labels.equals(pd.RangeIndex(len(labels))):
        is_whole = expected.dtype.kind in "iu"
        if not (is_whole and expected.sort_values().equals(labels)):
            return
    raise ValueError(
        f"sample_weight and the points have different labels along {dim!r}. Reindex it to "
        "match them, or pass its .values to pair the two by position."
    )


def _require_shape(shape: tuple[int, ...], grid: Grid) -> None:
    if grid.shape is None:
        fits, expected = len(shape) == 1, "a 1-D array"
    else:
        fits, expected = shape in (grid.shape, (math.prod(grid.shape),)), f"shape {grid.shape}"
    if not fits:
        raise ValueError(
            f"sample_weight has shape {shape}. Pass one count for each point: {expected}."
        )


def _block_of_counts(block: np.ndarray, starts: np.ndarray, block_id: Any = None) -> np.ndarray:
    return _whole_counts(as_real(block, "sample_weight"), starts[block_id[0]])


def _whole_counts(values: np.ndarray, first_row: int) -> np.ndarray:
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)

    def refuse(bad: np.ndarray, remedy: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"sample_weight must hold whole counts of at least 1, but is {values[row]} at "
                f"row {first_row + row}. {remedy}"
            )

    leave_out = "To leave a row out, drop it, or set its features to NaN and its weight to 1."
    refuse(~np.isfinite(values), f"Replace NaN and infinite weights. {leave_out}")
    refuse(values < 0, "A weight counts equal rows, so it cannot be negative.")
    refuse(values == 0, f"A weight of zero is not supported. {leave_out}")
    if values.dtype.kind == "f":
        refuse(
            values != np.floor(values),
            "Scale fractions up and round them, and scale min_samples and min_cluster_size alike.",
        )
    require_total(values.sum(dtype=np.float64))
    return values.astype(np.int64)


def require_total(total: float) -> None:
    """Lazy weights check each block's sum; whoever adds those up must check the whole."""
    if total >= MAX_TOTAL_WEIGHT:
        raise ValueError("sample_weight must sum to less than 2**53. Scale the counts down.")
