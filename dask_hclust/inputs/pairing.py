"""Values beside the points, one for each row. They pair by position, if no labels say otherwise."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
import xarray as xr

from dask_hclust.inputs.grid import POINT, Grid


def data_array_values(values: xr.DataArray, grid: Grid, option: str) -> Any:
    if values.ndim == 1 and grid.dims == (POINT,) and values.dims != grid.dims:
        if (labels := values.indexes.get(values.dims[0])) is not None:
            require_shape(values.shape, grid, option)
            require_labels(labels, grid, POINT, option)
        return values.data
    if set(values.dims) != set(grid.dims):
        raise ValueError(
            f"{option} has the dimensions {values.dims}, but the points lie on {grid.dims}. "
            "Give it exactly those, for example with .broadcast_like()."
        )
    values = values.transpose(*grid.dims)
    require_shape(values.shape, grid, option)
    for dim in grid.dims:
        if dim in values.indexes:
            require_labels(values.indexes[dim], grid, dim, option, may_count=False)
    return values.data


def require_labels(
    labels: pd.Index, grid: Grid, dim: str, option: str, may_count: bool = True
) -> None:
    expected = getattr(grid.coords, "indexes", {}).get(dim)
    if expected is None or labels.equals(expected):
        return
    # 0, 1, 2, ... only count the rows, unless the points have the same labels in another order.
    if may_count and labels.equals(pd.RangeIndex(len(labels))):
        is_whole = expected.dtype.kind in "iu"
        if not (is_whole and expected.sort_values().equals(labels)):
            return
    raise ValueError(
        f"{option} and the points have different labels along {dim!r}. Reindex it to "
        "match them, or pass its .values to pair the two by position."
    )


def require_shape(shape: tuple[int, ...], grid: Grid, option: str) -> None:
    if grid.shape is None:
        fits, expected = len(shape) == 1, "a 1-D array"
    else:
        fits, expected = shape in (grid.shape, (math.prod(grid.shape),)), f"shape {grid.shape}"
    if not fits:
        raise ValueError(f"{option} has shape {shape}. Pass one value for each point: {expected}.")
