"""Any supported input, as ``Points``.

An input is first opened as one of three things: a table, an xarray object or a bare array.
Other libraries are imported only for input that is theirs, so NumPy input costs nothing.
"""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.inputs.bare_arrays import array_points, as_array
from dask_hclust.inputs.checks import require_countable
from dask_hclust.inputs.columns import Column, ColumnChoice, as_columns
from dask_hclust.inputs.cubes import cube_points
from dask_hclust.inputs.dimensions import FeatureDim, as_dims
from dask_hclust.inputs.frames import as_table
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.grouping import Grouping
from dask_hclust.inputs.keys import Key, as_keys, columns_among, read_key
from dask_hclust.inputs.points import Points, Reading, is_a
from dask_hclust.inputs.provenance import traced
from dask_hclust.inputs.sparse import dense_if_small, sparse_points
from dask_hclust.inputs.tables import MemoryTable, Table, table_points
from dask_hclust.inputs.times import NUMBER
from dask_hclust.inputs.weights import with_weights
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric

__all__ = ["FeatureDim", "Opened", "Points", "as_points", "open_input", "takes_feature_dim"]


class Opened(NamedTuple):
    data: Any  # a Table, an xarray object, or a NumPy or Dask array
    source: tuple[str, ...] = ()

    @property
    def has_names(self) -> bool:
        return isinstance(self.data, Table | xr.DataArray | xr.Dataset)


def as_points(
    data: Any,
    *,
    metric: Metric,
    feature_dim: FeatureDim = None,
    sample_weight: Any = None,
    columns: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    like: Reading | None = None,
    times: bool = False,
    by: Any = None,
) -> Points:
    """Check an input's type and shape, and bring it to rows by features.

    `sample_weight` may name a column. `like` is how an earlier fit read its points; these are
    then read in the same way, and may have no rows. With `times`, dates and durations may be
    features under any metric. Values are checked later, block by block.
    """
    data = data if metric.name == PRECOMPUTED else dense_if_small(data)
    if like is None and (points := sparse_points(data, metric)) is not None:
        if feature_dim is not None or columns is not None or isinstance(sample_weight, str):
            raise ValueError(
                "A sparse input has no named columns or dimensions. Leave out feature_dim and "
                "columns, and pass sample_weight as an array."
            )
        metric.embedded_features(points.sparse.shape[1])
        if by is not None:
            keys = read_keys(by, points.matrix, points.grid)
            points = replace(points, groups=Grouping(keys))
        return points if sample_weight is None else with_weights(points, sample_weight)
    data, source = open_input(data, storage_options)
    weight_column = sample_weight if isinstance(sample_weight, str) else None
    spare: tuple[Column, ...] = () if weight_column is None else (weight_column,)
    spare += () if by is None else columns_among(as_keys(by, data), data)
    takes_times = times or metric.takes_times or bool(like and like.feature_kinds)
    choice = ColumnChoice(metric, as_columns(columns), like, spare, takes_times)
    points = _convert(data, choice, feature_dim)
    n_rows, n_features = points.matrix.shape
    if like is None and n_rows == 0:
        raise ValueError("The input has no rows; check the selection or filter that made it.")
    if like is not None and like.features is not None and n_features != len(like.features):
        raise ValueError(
            f"The points have {n_features} features, but the fit used {len(like.features)}. "
            f"Pass {list(like.features)}, in that order."
        )
    if like is not None and n_rows != 0 and (like.feature_kinds or (like.features and not times)):
        _require_kinds(points.reading.feature_kinds or (NUMBER,) * n_features, like)
    metric.embedded_features(n_features)
    if weight_column is not None:
        points = with_weights(points, _column(data, weight_column, feature_dim))
    elif sample_weight is not None:
        if is_a(sample_weight, "dask.array", "Array") or isinstance(sample_weight, xr.DataArray):
            sample_weight, more = open_input(sample_weight)
            source += more
        points = with_weights(points, sample_weight)
    if by is not None:
        points = replace(points, groups=Grouping(read_keys(by, data, points.grid, feature_dim)))
    return replace(points, source=tuple(dict.fromkeys(source)))


def read_keys(by: Any, data: Any, grid: Grid, feature_dim: FeatureDim = None) -> list[Key]:
    """`data` is an opened input, whose points lie on `grid`."""
    feature = partial(_column, data, feature_dim=feature_dim)
    n_rows = None if grid.shape is None else math.prod(grid.shape)
    return [read_key(key, data, grid, feature) for key in as_keys(by, data, n_rows)]


def _require_kinds(kinds: tuple[str, ...], like: Reading) -> None:
    fitted = like.feature_kinds or (NUMBER,) * len(kinds)
    for at, (kind, expected) in enumerate(zip(kinds, fitted, strict=False)):
        if kind != expected:
            raise TypeError(
                f"Feature {like.features[at] if like.features else at!r} holds {kind}s here, but "
                f"held {expected}s in the fit. Pass a table or a Dataset in which it does too."
            )


def open_input(data: Any, storage_options: Mapping[str, Any] | None = None) -> Opened:
    """Open an input without reading its values. `as_points` takes what this gives, too."""
    if storage_options and not is_url(data):
        raise ValueError(
            "storage_options is for a URL, such as 's3://bucket/points.parquet', and the input is "
            "not one. Leave it out."
        )
    if isinstance(data, Opened):
        return data
    source: tuple[str, ...] = ()
    data = dense_if_small(data)
    if isinstance(data, str | os.PathLike):
        from dask_hclust.inputs.formats import open_path

        data, source = open_path(data, storage_options)
    elif is_a(data, "zarr", "Array", "Group") or is_a(data, "zarr.abc.store", "Store"):
        from dask_hclust.inputs.formats.zarr_nodes import read_node
        from dask_hclust.inputs.stores import location

        data, source = read_node(data), tuple(filter(None, [location(data)]))
    if isinstance(data, xr.DataArray | xr.Dataset) or is_a(data, "dask.array", "Array"):
        data, more = traced(data)
        source = source or more
    if not isinstance(data, Table | xr.DataArray | xr.Dataset):
        data = as_table(data) or as_table(data := as_array(data)) or data
    return Opened(data, source)


def is_url(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and "://" in str(data)


def takes_feature_dim(opened: Opened, feature_dim: FeatureDim) -> bool:
    """Whether the option could be meant for this input, where it is given for two."""
    if opened.has_names:
        return not isinstance(opened.data, Table)
    return opened.data.ndim != 2 and all(isinstance(a, int) for a in as_dims(feature_dim))


def _convert(data: Any, choice: ColumnChoice, feature_dim: FeatureDim) -> Points:
    if isinstance(data, Table) and choice.like and _is_blank(data):
        data, feature_dim = np.empty(0), None  # a frame of no records has no columns either
    if isinstance(data, Table):
        if feature_dim is not None and as_dims(feature_dim):
            raise ValueError(
                f"feature_dim={feature_dim!r} has no meaning for a table, whose columns are the "
                "features. Leave it out, and choose them with columns=[...]."
            )
        return table_points(data, choice)
    if isinstance(data, xr.DataArray | xr.Dataset):
        return cube_points(data, choice, feature_dim)
    if feature_dim is None and choice.like is not None and choice.like.input_ndim == data.ndim:
        feature_dim = choice.like.feature_dim
    if feature_dim is None:
        if not math.isnan(data.shape[0]):
            require_countable(data.shape[0])
        return array_points(data, choice)
    return _along_axes(data, choice, as_dims(feature_dim))


def _is_blank(table: Table) -> bool:
    return type(table) is MemoryTable and not len(table.labels) and table.grid.shape == (0,)


def _along_axes(array: Any, choice: ColumnChoice, axes: tuple[Any, ...]) -> Points:
    """A bare array as a cube. Its results lie on `point`, or on xarray's `dim_0`, `dim_1`, ..."""
    if not all(isinstance(a, numbers.Integral) or str(a).lstrip("-").isdecimal() for a in axes):
        raise ValueError(
            f"feature_dim={axes[0]!r} has no meaning for an array without dimension names. Give "
            f"the number of an axis, from 0 to {array.ndim - 1}."
        )
    kept = set(range(array.ndim)) - {int(axis) % array.ndim for axis in axes}
    dims = [POINT if kept == {axis} else f"dim_{axis}" for axis in range(array.ndim)]
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
    points = cube_points(xr.DataArray(array, dims=dims), choice, axes)
    numbered = tuple(int(axis) % array.ndim for axis in axes)
    reading = replace(points.reading, feature_dim=numbered, input_ndim=array.ndim)
    return replace(points, reading=reading)


def _column(data: Any, column: Column, feature_dim: FeatureDim) -> Any:
    """One value for each row."""
    if isinstance(data, xr.Dataset) and column in data.variables:
        return data[column]
    if isinstance(data, xr.DataArray) and column in data.coords:
        return data.coords[column]
    matrix = _convert(data, ColumnChoice(get_metric("euclidean"), (column,)), feature_dim).matrix
    if matrix.shape[1] != 1:
        raise ValueError(f"Column {column!r} holds several numbers in each row; it needs one.")
    return matrix[:, 0]
