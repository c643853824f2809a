"""Values beside the points, one for each row. They pair by their labels, or else by position."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.arrays import as_array
from dask_hclust.inputs.frames import DaskTable
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.missing import without_missing
from dask_hclust.inputs.points import counted, is_a


def paired(values: Any, grid: Grid, option: str) -> Any:
    """The values in the order of the grid's rows: flat, or in its shape.

    They come as a NumPy or Dask array, a pandas object, or a Dask array whose blocks are frames.
    """
    if is_a(values, "dask.dataframe", "Series", "Index"):
        table = DaskTable(values.to_frame(name=option))
        frames, labels = table.read([], [0]), table.grid.index(POINT)
        if _places(labels, grid, option) is None:
            _require_shape(frames.shape, grid, option)
            return frames
        values = values.compute() if is_a(values, "dask.dataframe", "Series") else labels
    if isinstance(values, xr.DataArray):
        values = _of_data_array(values, grid, option)
    elif isinstance(values, pd.Series):
        places = _places(values.index, grid, option)
        values = values if places is None else values.iloc[places]
    elif not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values) if np.isscalar(values) else counted(as_array(values))
    _require_shape(values.shape, grid, option)
    return values


def spread(values: Any, grid: Grid) -> Any:
    """A DataArray on some of the grid's dimensions, repeated along the others."""
    if not (isinstance(values, xr.DataArray) and set(values.dims) < set(grid.dims)):
        return values
    sizes = dict(zip(grid.dims, grid.shape or (), strict=True))
    return values.expand_dims({d: n for d, n in sizes.items() if d not in values.dims})


def _of_data_array(values: xr.DataArray, grid: Grid, option: str) -> Any:
    if values.ndim == 1 and grid.dims == (POINT,):
        labels = values.indexes.get(dim := values.dims[0])
        places = {dim: None if labels is None else _places(labels, grid, option)}
    elif set(values.dims) != set(grid.dims):
        raise ValueError(
            f"{option} has the dimensions {values.dims}, but the points lie on {grid.dims}. "
            "Give it exactly those. In Python, .broadcast_like() does that."
        )
    else:
        indexed = (dim for dim in grid.dims if dim in values.indexes)
        places = {d: _places(values.indexes[d], grid, option, d, counts=False) for d in indexed}
        values = values.transpose(*grid.dims)
    values = values.isel({dim: own for dim, own in places.items() if own is not None})
    return without_missing(values.data, values.attrs, values.encoding, option)


def _places(
    labels: pd.Index, grid: Grid, option: str, dim: str | None = None, counts: bool = True
) -> np.ndarray | None:
    """For each point, the place of its label among these. None means: by position."""
    dim = dim or (grid.dims[0] if len(grid.dims) == 1 else None)
    if dim is None or (expected := grid.index(dim)) is None or labels.equals(expected):
        return None
    places = places_among(labels, expected)
    # 0, 1, 2, ... may be labels, or only count the rows. That matters if the points have those.
    if counts and labels.equals(pd.RangeIndex(len(labels))):
        if places is None:
            return None
        places = None if len(labels) == len(expected) else places
    if places is None:
        raise ValueError(
            f"{option} and the points have different labels along {dim!r}. Reindex it to "
            "match them, or pass its .values to pair the two by position."
        )
    return places


def places_among(labels: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """The place of each wanted label; None unless each is there exactly once."""
    if not (labels.nlevels == wanted.nlevels and labels.is_unique and wanted.is_unique):
        return None
    return places if ((places := labels.get_indexer(wanted)) >= 0).all() else None


def _require_shape(shape: tuple[int, ...], grid: Grid, option: str) -> None:
    if grid.shape is None:
        fits, expected = len(shape) == 1, "a 1-D array"
    else:
        fits, expected = shape in (grid.shape, (math.prod(grid.shape),)), f"shape {grid.shape}"
    if not fits:
        raise ValueError(f"{option} has shape {shape}. Pass one value for each point: {expected}.")
