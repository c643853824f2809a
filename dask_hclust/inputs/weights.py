"""``sample_weight``: one weight for each row, and then a whole count for each."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.bare_arrays import as_real
from dask_hclust.inputs.chunking import flatten_cubes
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.pairing import data_array_values, require_labels, require_shape
from dask_hclust.inputs.points import Points, computed, is_a
from dask_hclust.inputs.provenance import guarded
from dask_hclust.inputs.tables import DaskTable, table_points
from dask_hclust.inputs.values import as_numbers
from dask_hclust.metrics import get_metric

MAX_TOTAL_WEIGHT = 2**53  # cluster sizes must stay exact as float64
_FEWEST_UNITS = 1000  # in min_samples


def with_weights(points: Points, sample_weight: Any) -> Points:
    """The points with new float64 weights, which are lazy if both they and the points are."""
    values = as_real(guarded(_paired_values(sample_weight, points.grid)), "sample_weight")
    if not (isinstance(values, np.ndarray) or points.lazy):
        values = values.compute()
    if isinstance(values, np.ndarray):
        require_shape(values.shape, points.grid, "sample_weight")
        return replace(points, weights=_checked(values.ravel(), 0))

    matrix, values = counted(points.matrix), counted(values)
    grid = points.grid.with_rows(len(matrix), matrix.chunks[0])
    require_shape(values.shape, grid, "sample_weight")
    if values.ndim > 1:
        values = flatten_cubes([values], values.ndim)[:, 0]
    starts = list(itertools.accumulate(matrix.chunks[0], initial=0))
    weights = values.rechunk(matrix.chunks[:1], method="tasks").map_blocks(
        _checked_block, starts=np.array(starts), meta=np.empty(0)
    )
    return replace(points, matrix=matrix, grid=grid, weights=weights)


def counted(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def _paired_values(weights: Any, grid: Grid) -> Any:
    """The bare values. They are taken by position, which is wrong if labels say otherwise."""
    if isinstance(weights, xr.DataArray):
        return data_array_values(weights, grid, "sample_weight")
    if isinstance(weights, pd.Series):
        values, index = as_numbers(weights, None, [0], 0, "sample_weight")[:, 0], weights.index
    elif is_a(weights, "dask.dataframe", "Series"):
        table = DaskTable(weights.to_frame("sample_weight"))
        column = table_points(table, ColumnChoice(get_metric("euclidean")))
        values, index = column.matrix[:, 0], column.grid.coords[POINT].to_index()
    else:
        return weights if is_a(weights, "dask.array", "Array") else np.asanyarray(weights)
    require_shape(values.shape, grid, "sample_weight")
    if len(grid.dims) == 1:
        require_labels(index, grid, grid.dims[0], "sample_weight")
    return values


def _checked_block(block: np.ndarray, starts: np.ndarray, block_id: Any = None) -> np.ndarray:
    return _checked(as_real(block, "sample_weight"), starts[block_id[0]])


def _checked(values: np.ndarray, first_row: int) -> np.ndarray:
    weights = np.ma.filled(values.astype(np.float64), np.nan)
    if not (is_valid := (weights >= 0) & (weights < np.inf)).all():
        row = int(is_valid.argmin())
        raise ValueError(
            f"sample_weight must be finite and not negative, but is {weights[row]} at row "
            f"{first_row + row}. To leave a row out, give it a weight of 0, not NaN."
        )
    require_total(weights.sum())
    return weights


def with_counts(points: Points, min_samples: int) -> Points:
    """With int64 counts for the weights. Fractions count in a small `weight_unit`.

    Sums of whole numbers do not depend on their order. Rounding up lets ten tenths make one.
    """
    if (weights := points.weights) is None:
        return points
    if isinstance(weights, np.ndarray):
        n_uneven, total = _survey(weights)[0]
    else:
        surveys = weights.map_blocks(_survey, new_axis=1, chunks=(1, 2), dtype=np.int64)
        n_uneven, total = computed(surveys).astype(object).sum(axis=0)
    require_total(total)
    if len(weights) and not total:
        raise ValueError("sample_weight is zero for every row. Give some rows a weight.")
    if not n_uneven:
        return replace(points, weights=weights.astype(np.int64))
    unit = 2.0 ** max(min_samples.bit_length() - 30, int(total).bit_length() - 52)
    if min_samples < _FEWEST_UNITS * unit:
        raise ValueError(
            f"sample_weight sums to {total:.3g}, which is too much beside min_samples="
            f"{min_samples} for its fractions to count. Raise min_samples, or scale the weights."
        )
    return replace(points, weights=np.ceil(weights / unit).astype(np.int64), weight_unit=unit)


def _survey(weights: np.ndarray) -> np.ndarray:
    """[[how many are fractions, their sum when each is rounded up]]"""
    whole = np.ceil(weights)
    return np.array([[np.count_nonzero(whole != weights), whole.sum()]], np.int64)


def require_one_each(weights: Any, n_rows: int) -> None:
    if weights is not None and len(weights) != n_rows:
        raise ValueError(
            f"sample_weight has {len(weights)} values for {n_rows} rows; pass one for each row."
        )


def require_total(total: float) -> None:
    if total >= MAX_TOTAL_WEIGHT:
        raise ValueError("sample_weight must sum to less than 2**53. Scale the counts down.")
