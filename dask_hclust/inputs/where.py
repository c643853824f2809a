"""``where``: which rows are used, from a boolean for each or from a condition on the columns."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.inputs.by_row import aligned, is_lazy, row_by_row
from dask_hclust.inputs.conditions import Condition, as_truth
from dask_hclust.inputs.missing import without_missing
from dask_hclust.inputs.pairing import paired, spread
from dask_hclust.inputs.points import Points
from dask_hclust.inputs.values import as_plain


def on_dimensions(where: Any, cube: xr.DataArray | xr.Dataset) -> Any:
    """The option as a DataArray on the cube's dimensions, if it tells which those are."""
    arrays = dict(cube.data_vars) if isinstance(cube, xr.Dataset) else {cube.name: cube}
    if isinstance(where, np.ndarray) or is_lazy(where):
        alike = {a.dims for a in arrays.values() if a.shape == where.shape and a.ndim > 1}
        return xr.DataArray(where, dims=alike.pop()) if len(alike) == 1 else where
    arrays |= {name: cube[name] for name in (*cube.coords, *cube.dims)}
    if not isinstance(where, Condition) or not set(where.names) <= set(arrays):
        return where
    named = [values_of(arrays[name]).variable for name in where.names]
    found = xr.apply_ufunc(where, *named, dask="parallelized", output_dtypes=[bool])
    order = max((array.dims for array in arrays.values()), key=len)
    return xr.DataArray(found.transpose(*order, ..., missing_dims="ignore"))


def values_of(array: xr.DataArray) -> xr.DataArray:
    """The bare values, with NaN for what the attributes declare to be missing."""
    data = array.data if is_lazy(array.data) else array.values
    data = without_missing(data, array.attrs, array.encoding, f"Variable {array.name!r}")
    return xr.DataArray(data, dims=array.dims)


def with_condition(points: Points, condition: Condition, columns: Sequence[Any]) -> Points:
    """`columns` are those that it names, by row."""
    return with_chosen(points, row_by_row(partial(_holds, condition), *columns, dtype=bool))


def with_chosen(points: Points, where: Any) -> Points:
    if callable(where) or np.ndim(where) == 0 == getattr(where, "npartitions", 0):
        raise TypeError(
            f"where must be a condition such as 'z > 5', or a boolean for each row, not "
            f"{where!r:.60}."
        )
    if (isinstance(where, np.ndarray) or is_lazy(where)) and len(points.grid.dims) > 1:
        with contextlib.suppress(ValueError):  # a flat one is by row, and others are refused below
            where = np.broadcast_to(where, points.grid.shape or (), subok=True)
    values = paired(spread(where, points.grid), points.grid, "where")
    points, chosen = aligned(points, values, _as_booleans, "where")
    return replace(points, chosen=chosen)


def _holds(condition: Condition, _first_row: int, *columns: np.ndarray) -> np.ndarray:
    return condition(*columns)


def _as_booleans(_first_row: int, values: Any) -> np.ndarray:
    try:
        return as_truth(as_plain(values))
    except ValueError as error:
        raise ValueError(
            f"where must be a boolean for each row, but {error} Pass a comparison, as in z > 5."
        ) from None


def only_chosen(points: Points, chosen: Any) -> Points:
    """The points with NaN in the other rows, for what is to pass over those."""
    if not points.lazy:
        return replace(points, matrix=_blanked(points.matrix, np.asarray(chosen)[:, None]))
    import dask.array as da

    lengths = points.matrix.chunks[0]
    column = da.asarray(chosen, name=False).rechunk((lengths,), method="tasks")[:, None]
    meta = _blanked(np.empty((0, 0), points.matrix.dtype), np.True_)
    return replace(points, matrix=points.matrix.map_blocks(_blanked, column, meta=meta))


def _blanked(block: np.ndarray, is_chosen: Any) -> np.ndarray:
    return np.where(is_chosen & ~np.ma.getmask(block), block, np.nan)
