"""``sample_weight`` as one whole count for each row."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.points import require_real

MAX_TOTAL_WEIGHT = 2**53  # cluster sizes must stay exact as float64


def as_weights(sample_weight: Any, grid: Grid) -> np.ndarray:
    """A new int64 array of counts, in the order of the rows."""
    if hasattr(sample_weight, "__dask_graph__"):
        sample_weight = sample_weight.compute()
    xarray, pandas = sys.modules.get("xarray"), sys.modules.get("pandas")
    if xarray and isinstance(sample_weight, xarray.DataArray):
        sample_weight = _data_array_values(sample_weight, grid)
    elif pandas and isinstance(sample_weight, pandas.Series):
        sample_weight = _series_values(sample_weight, grid)
    values = np.asanyarray(sample_weight)
    require_real(values.dtype, "sample_weight")
    _check_shape(values.shape, grid)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return _whole_counts(np.asarray(values).ravel())


def _data_array_values(weights: Any, grid: Grid) -> np.ndarray:
    if set(weights.dims) != set(grid.dims):
        if weights.ndim == 1 and grid.dims == (POINT,):
            return weights.values
        raise ValueError(
            f"sample_weight has the dimensions {weights.dims}, but the points lie on {grid.dims}. "
            "Give it exactly those, for example with .broadcast_like()."
        )
    weights = weights.transpose(*grid.dims)
    _check_shape(weights.shape, grid)
    for dim in grid.dims:
        if dim in weights.indexes:
            _check_labels(weights.indexes[dim], grid, dim)
    return weights.values


def _series_values(weights: Any, grid: Grid) -> np.ndarray:
    import pandas as pd

    require_real(weights.dtype, "sample_weight")
    _check_shape(weights.shape, grid)
    if len(grid.dims) == 1 and not weights.index.equals(pd.RangeIndex(len(weights))):
        _check_labels(weights.index, grid, grid.dims[0])
    return weights.to_numpy(dtype=np.float64, na_value=np.nan)


def _check_labels(labels: Any, grid: Grid, dim: str) -> None:
    """Weights are taken by position, which is wrong if their labels say otherwise."""
    expected = getattr(grid.coords, "indexes", {}).get(dim)
    if expected is not None and not labels.equals(expected):
        raise ValueError(
            f"sample_weight and the points have different labels along {dim!r}. Reindex it to "
            "match them, or pass its .values to pair the two by position."
        )


def _check_shape(shape: tuple[int, ...], grid: Grid) -> None:
    if grid.shape is None:
        fits, expected = len(shape) == 1, "a 1-D array"
    else:
        fits, expected = shape in (grid.shape, (math.prod(grid.shape),)), f"shape {grid.shape}"
    if not fits:
        raise ValueError(
            f"sample_weight has shape {shape}. Pass one count for each point: {expected}."
        )


def _whole_counts(values: np.ndarray) -> np.ndarray:
    def refuse(bad: np.ndarray, remedy: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"sample_weight must hold whole counts of at least 1, but is {values[row]} at "
                f"row {row}. {remedy}"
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
    if values.sum(dtype=np.float64) >= MAX_TOTAL_WEIGHT:
        raise ValueError("sample_weight must sum to less than 2**53. Scale the counts down.")
    return values.astype(np.int64)
