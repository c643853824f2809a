"""From any input to `Points`: open it, take features, weights and keys, and check them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.arrays import array_points, dense_if_small, sparse_points, zarr_behind
from dask_hclust.inputs.by_row import (
    aligned,
    paired,
    refuse_as_feature,
    row_by_row,
    spread,
    with_weights,
)
from dask_hclust.inputs.columns import Column, ColumnChoice, Names, as_columns, listed, whole_of
from dask_hclust.inputs.cubes import as_cells, as_dims, cube_points
from dask_hclust.inputs.frames import MemoryTable, as_table
from dask_hclust.inputs.geographic import require_angles
from dask_hclust.inputs.grouping import Grouping, Key
from dask_hclust.inputs.limits import require_readable
from dask_hclust.inputs.points import (
    POINT,
    FeatureDim,
    Grid,
    Points,
    Reading,
    ReadOptions,
    free_name,
    is_a,
    is_lazy,
)
from dask_hclust.inputs.sources import Source, StorageOptions, open_input
from dask_hclust.inputs.tables import Table, table_points
from dask_hclust.inputs.values import NUMBER, as_plain
from dask_hclust.inputs.where import (
    Condition,
    on_dimensions,
    values_of,
    with_chosen,
    with_condition,
)
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric

_UNNAMED = "group"
_MOST_KEYS = 16


class _Beside(NamedTuple):
    """What is taken with the features."""

    weights: Any
    keys: list[Any]  # of `by`
    where: Any  # its text has become a Condition
    named: dict[str, str]  # the further columns, each with the option that names it


class _Own(NamedTuple):
    """Those of them that a table gave from the blocks of the features."""

    weights: Any
    keys: dict[int, Key]  # by their place in `by`
    named: dict[str, Any]


def as_points(
    data: Any,
    *,
    metric: Metric,
    feature_dim: FeatureDim = None,
    sample_weight: Any = None,
    columns: Any = None,
    storage_options: StorageOptions = None,
    read_options: ReadOptions | None = None,
    like: Reading | None = None,
    times: bool = False,
    by: Any = None,
    where: Any = None,
    carried: Sequence[str] = (),
) -> Points:
    """An input as rows by features. Its type and shape are checked; its values are, later.

    `like` is how an earlier fit read its points; these are then read in the same way, and may have
    no rows. With `times`, dates and durations may be features under any metric. `carried`
    names further columns to take from the same rows.
    """
    if isinstance(data, Source) and isinstance(data.data, Points):  # those that a result keeps
        return _of_kept(data.data, like, carried)
    data = data if metric.name == PRECOMPUTED else dense_if_small(data)
    sparse = None if like else sparse_points(data, metric)
    source = open_input(data if sparse is None else sparse.matrix, storage_options, read_options)
    takes_times = times or metric.takes_times or bool(like and like.feature_kinds)
    choice = ColumnChoice(metric, as_columns(columns), like, times=takes_times)
    if sparse is not None and (
        feature_dim is not None or columns is not None or isinstance(sample_weight, str)
    ):
        raise ValueError(
            "A sparse input has no named columns or dimensions. Leave out feature_dim and "
            "columns, and pass sample_weight as an array."
        )
    data, mask = source.data, Condition(where) if isinstance(where, str) else where
    if isinstance(data, xr.DataArray | xr.Dataset):
        mask = on_dimensions(mask, data)
        data, choice = as_cells(data, mask, choice, feature_dim)
    named = dict.fromkeys(carried, "aggregate")
    named |= dict.fromkeys(mask.names if isinstance(mask, Condition) else (), "where")
    beside = _Beside(sample_weight, [] if by is None else _as_keys(by, data), mask, named)
    spare = [sample_weight] * isinstance(sample_weight, str) + _columns_among(beside.keys, data)
    choice = replace(choice, spare=tuple(spare))

    if like is not None and _is_blank(data):
        data = np.empty(0)
    if isinstance(data, Table):
        points, own = _of_table(data, choice, feature_dim, beside)
    else:
        points, own = sparse or _of_array(data, choice, feature_dim), _Own(None, {}, {})
    points = _with_beside(points, data, feature_dim, beside, own, carried)
    if by is not None and (like is None or points.matrix.shape[0] != 0):
        points = _with_groups(points, data, feature_dim, by, own.keys)

    if like is None and points.matrix.shape[0] == 0:
        raise ValueError("The input has no rows; check the selection or filter that made it.")
    if like is not None:
        _require_like(points, like, times)
    elif columns is None:
        refuse_as_feature(sample_weight, points)
    metric.embedded_features(points.n_features)
    if metric.spherical:
        require_angles(points, metric)
    return _guarded(points, source, [sample_weight, where])


def _of_table(
    table: Table, choice: ColumnChoice, feature_dim: FeatureDim, beside: _Beside
) -> tuple[Points, _Own]:
    if feature_dim is not None and as_dims(feature_dim):
        raise ValueError(
            f"feature_dim={feature_dim!r} has no meaning for a table, whose columns are the "
            "features. Leave it out, and choose them with columns=[...]."
        )
    names, (weights, by, where, named) = Names(names_in(table)), beside

    def place_of(key: Any) -> int | None:
        if not _is_name(key):
            return table.column_of(key)
        return found[0] if len(found := names.matching(key)) == 1 else None

    weighing = names.find([weights])[0] if isinstance(weights, str) else table.column_of(weights)
    keys = {n: at for n, key in enumerate(by) if (at := place_of(key)) is not None}
    # The weights go by None, the keys by their place in `by`, and the others by name.
    numbers: dict[Any, int] = {} if weighing is None else {None: weighing}
    texts: dict[str, int] = {}
    for name in named:
        if (at := place_of(name)) is not None:
            is_wanted = isinstance(where, Condition) and where.is_compared_with_text(name)
            (texts if table.is_text(at, is_wanted) else numbers)[name] = at
    is_reread = bool(keys) or weighing is not None
    points, columns = table_points(
        table, choice, [*numbers.values()], [*texts.values(), *keys.values()], is_reread
    )
    is_by_position = table.is_reordered and points.grid.index(POINT) is None
    if is_by_position and any(isinstance(values, pd.Series) for values in (weights, where, *by)):
        raise ValueError(
            "pandas reads these folders in another order, such as 1, 10, 2, so a Series may not "
            "match the rows. Give sample_weight, by and where by columns' names, or fit pandas' "
            "frame."
        )
    found: dict[Any, Any] = dict(zip([*numbers, *texts, *keys], columns, strict=True))
    own = {
        n: Key(names.names[at], found.pop(n), True, table.key_parser(at)) for n, at in keys.items()
    }
    return points, _Own(found.pop(None, None), own, found)


def _with_beside(
    points: Points,
    data: Any,
    feature_dim: FeatureDim,
    beside: _Beside,
    own: _Own,
    carried: Sequence[str],
) -> Points:
    """The points with the columns that they carry, their chosen rows and their weights."""
    weights, _, where, named = beside
    columns = {}
    for name, option in named.items():
        if name in own.named:
            values = own.named[name]
        elif isinstance(data, xr.DataArray | xr.Dataset) and name in names_in(data):
            values = spread(values_of(data[name]), points.grid)
            values = paired(values, points.grid, f"{name!r} of {option}")
        else:
            values = _read_key(name, data, points.grid, feature_dim, option).values
        points, columns[name] = aligned(points, values, lambda _, block: as_plain(block), option)
    if carried:
        points = replace(points, carried={name: columns[name] for name in carried})
    if isinstance(where, Condition):
        points = with_condition(points, where, [columns[name] for name in where.names])
    elif where is not None:
        points = with_chosen(points, where)
    if own.weights is not None:
        return with_weights(points, own.weights)
    if weights is None:
        return points
    weights = _column(data, weights, feature_dim) if isinstance(weights, str) else weights
    return with_weights(points, paired(weights, points.grid, "sample_weight"))


def _with_groups(
    points: Points, data: Any, feature_dim: FeatureDim, by: Any, own: dict[int, Key]
) -> Points:
    given = _as_keys(by, data, math.prod(points.grid.shape) if points.grid.shape else None)
    if isinstance(given[0], list | tuple):  # a few strings for as many rows proved to be values
        own = {}
    keys: list[Key] = []
    for n, each in enumerate(given):
        key = own.get(n) or _read_key(each, data, points.grid, feature_dim, "by")
        keys.append(key._replace(name=free_name(key.name, (earlier.name for earlier in keys))))
    return replace(points, groups=Grouping(keys))


def _of_kept(points: Points, like: Reading | None, carried: Sequence[str]) -> Points:
    """The points that a result keeps, or those of their features that `like` names."""
    names = Names(points.features or list(map(str, range(points.n_features))))
    wanted = like.features or () if like and like.features != points.features else ()
    if lacking := [name for name in (*wanted, *carried) if len(names.matching(name)) != 1]:
        raise ValueError(
            f"The result keeps only the features {listed(names.names)}, and not {lacking[0]!r}. "
            "Pass the data that has it."
        )
    columns = {}
    for name, at in zip(carried, names.find(carried), strict=True):
        in_own_kind = partial(points.reading.in_own_kind, at)
        columns[name] = row_by_row(lambda _, own, f=in_own_kind: f(own), points.matrix[:, at])
    if places := names.find(wanted):
        kinds = points.reading.feature_kinds
        reading = replace(
            points.reading,
            features=wanted,
            feature_kinds=kinds and tuple(kinds[at] for at in places),
        )
        points = Points(points.matrix[:, places], points.grid, reading)
    return replace(points, carried=columns)


def _is_blank(data: Any) -> bool:
    """Whether it is a frame of no records, which has no columns either."""
    return type(data) is MemoryTable and not len(data.labels) and data.grid.shape == (0,)


def _of_array(data: Any, choice: ColumnChoice, feature_dim: FeatureDim) -> Points:
    if isinstance(data, xr.DataArray | xr.Dataset):
        return cube_points(data, choice, feature_dim)
    if feature_dim is None and choice.like is not None and choice.like.input_ndim == data.ndim:
        feature_dim = choice.like.feature_dim
    if feature_dim is None or data.shape == (0,):
        return array_points(data, choice)
    # As a cube, whose results lie on `point`, or on xarray's `dim_0`, `dim_1`, ...
    axes = as_dims(feature_dim)
    if not all(isinstance(a, numbers.Integral) or str(a).lstrip("-").isdecimal() for a in axes):
        raise ValueError(
            f"feature_dim={axes[0]!r} has no meaning for an array without dimension names. Give "
            f"the number of an axis, from 0 to {data.ndim - 1}."
        )
    numbered = tuple(int(axis) % data.ndim for axis in axes)  # type: ignore[call-overload]
    kept = set(range(data.ndim)) - set(numbered)
    dims = [POINT if kept == {axis} else f"dim_{axis}" for axis in range(data.ndim)]
    points = cube_points(xr.DataArray(data, dims=dims), choice, axes)  # which makes NaN of masks
    reading = replace(points.reading, feature_dim=numbered, input_ndim=data.ndim)
    return replace(points, reading=reading)


def _column(data: Any, column: Column, feature_dim: FeatureDim) -> Any:
    """One value for each row of an array or an xarray object."""
    if isinstance(data, xr.Dataset) and column in data.variables:
        return data[column]
    if isinstance(data, xr.DataArray) and column in data.coords:
        return data.coords[column]
    matrix = _of_array(data, ColumnChoice(get_metric("euclidean"), (column,)), feature_dim).matrix
    if matrix.shape[1] != 1:
        raise ValueError(f"Column {column!r} holds several numbers in each row; it needs one.")
    return matrix[:, 0]


def _require_like(points: Points, like: Reading, any_kinds: bool) -> None:
    """Refuse points whose features differ from the fit's in number, calendar or kind."""
    n_rows, n_features = points.matrix.shape
    if like.features is not None and n_features != len(like.features):
        raise ValueError(
            f"The points have {n_features} features, but the fit used {len(like.features)}. "
            f"Pass {list(like.features)}, in that order."
        )
    have_times = n_rows and like.time_origin and points.reading.time_origin
    if have_times and like.calendar != (own := points.reading.calendar):
        raise ValueError(
            f"These times are in the calendar {own or 'standard'!r}, but those of the fit were in "
            f"{like.calendar or 'standard'!r}. Convert them, as with xarray's convert_calendar."
        )
    if n_rows == 0 or not (like.feature_kinds or (like.features and not any_kinds)):
        return
    kinds, fitted = (r.feature_kinds or (NUMBER,) * n_features for r in (points.reading, like))
    for at, (kind, expected) in enumerate(zip(kinds, fitted, strict=False)):
        if kind != expected:
            raise TypeError(
                f"Feature {like.features[at] if like.features else at!r} holds {kind}s here, but "
                f"held {expected}s in the fit. Pass a table or a Dataset in which it does too."
            )


def _guarded(points: Points, source: Source, beside: Sequence[Any]) -> Points:
    """The points with where and how they are read, once their stores are found to be whole."""
    places, stored = source.places, points.stored or tuple(zarr_behind(points.matrix))
    for values in beside:
        if is_lazy(values) or isinstance(values, xr.DataArray):
            places += open_input(values).places
    reading = replace(points.reading, read_options=dict(source.options) or None)
    points = replace(
        points,
        reading=reading,
        stamp=source.stamp,
        source=tuple(dict.fromkeys(places)),
        stored=stored,
    )
    if points.lazy and source.places and points.grid.shape:
        longest = max(points.matrix.chunks[0]) * points.n_features * points.matrix.dtype.itemsize
        points = replace(points, chunk_bytes=longest)
    if stored or zarr_behind(points.weights) or zarr_behind(points.chosen):
        from dask_hclust.inputs.zarr_stores import guarded

        points = guarded(points, source.options.get("absent_chunks"))
    require_readable(points.chunk_bytes)
    return points


def only_features(data: Any, reading: Reading) -> Any:
    """The input without the columns and variables that a fit did not take."""
    names = {name for feature in reading.features or () for name in (feature, whole_of(feature))}
    if isinstance(data, xr.Dataset) and names:
        return data[[name for name in data.variables if str(name) in names]]
    if isinstance(data, xr.DataArray) and names and reading.input_positions:
        return data.isel(feature=sorted(reading.input_positions))
    if not (names and reading.input_positions and (table := as_table(data))):
        return data
    frames = table.read([at for at, name in enumerate(table.labels) if str(name) in names], [])
    if isinstance(frames, pd.DataFrame):
        return frames.copy()
    return pd.concat(dask.compute(*frames.to_delayed(False)))


def takes_feature_dim(source: Source, feature_dim: FeatureDim) -> bool:
    """Whether the option could be meant for this input, where it is given for two."""
    if source.has_names:
        return not isinstance(source.data, Table)
    return source.data.ndim != 2 and all(isinstance(a, int) for a in as_dims(feature_dim))


def _as_keys(by: Any, data: Any, n_rows: int | None = None) -> list[Any]:
    """The option as a list of keys, each a column's name or number, or a value for each row."""
    if isinstance(by, pd.MultiIndex):
        by = by.to_frame(index=False)
    if isinstance(by, pd.DataFrame) or is_a(by, "dask.dataframe", "DataFrame"):
        by = [by[name] for name in by.columns]
    if callable(by) or isinstance(by, Mapping | set | frozenset | bool | float | pd.Grouper):
        raise TypeError(
            f"by must be a column's name, a list of them, or a value for each row, not {by!r:.60}."
        )
    if isinstance(by, list | tuple) and not by:
        raise ValueError("by is empty. Name a column, or leave it out.")
    is_list = isinstance(by, list | tuple) and len(by) <= _MOST_KEYS
    if is_list and all(isinstance(key, str) for key in by):
        # A few strings for as many rows are values, unless each names a column.
        is_list = len(by) != n_rows or len({*by} & {*names_in(data)}) == len(by)
    elif is_list:
        is_list = all(isinstance(key, str) or getattr(key, "ndim", 0) for key in by)
    return list(by) if is_list else [by]


def _columns_among(keys: list[Any], data: Any) -> list[Column]:
    """Those of the keys that would otherwise be taken as features."""
    if not keys:
        return []
    known = _feature_labels(data) if isinstance(data, xr.DataArray) else names_in(data)
    if isinstance(data, Table):
        keys = [key if data.column_of(key) is None else _key_name(key) for key in keys]
        return [key for key in keys if _is_name(key) and Names(list(known)).matching(key)]
    return [key for key in keys if _is_name(key) and (key in known or not isinstance(key, str))]


def names_in(data: Any) -> list[str]:
    """The names of a table's columns, or of a cube's coordinates, dimensions and variables."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        names = [*data.coords, *data.dims, *getattr(data, "data_vars", ())]
        return list(dict.fromkeys(map(str, names)))
    return list(map(str, data.labels)) if isinstance(data, Table) else []


def _feature_labels(array: xr.DataArray) -> set[str]:
    """What could name a feature of a DataArray: the text in its indexes."""
    indexes = (index for index in array.indexes.values() if index.inferred_type == "string")
    return {label for index in indexes for label in index} - {*names_in(array)}


def _is_name(key: Any) -> bool:
    return isinstance(key, str | numbers.Integral)


def _key_name(values: Any) -> str:
    name = None if is_a(values, "dask.array", "Array") else getattr(values, "name", None)
    return _UNNAMED if name is None else str(name)


def _read_key(key: Any, data: Any, grid: Grid, feature_dim: FeatureDim, option: str) -> Key:
    """A value for each row, from anything that `by` can give but a table's own column."""
    if not _is_name(key):
        return Key(_key_name(key), _by_row(key, grid), False)
    known = names_in(data)
    if isinstance(data, Table):
        for name, coordinate in grid.coords.items():  # the levels of its index
            if key == (coordinate.attrs.get("long_name") if name == POINT else name):
                return Key(str(key), coordinate.to_index(), True)
    elif key in known or str(key).partition(".")[0] in known:  # xarray reads `time.month` too
        return Key(str(key), _by_row(data[key], grid), True)
    elif not isinstance(data, xr.Dataset):
        return Key(str(key), _column(data, key, feature_dim), True)
    raise ValueError(f"{option} names {key!r}, which the input lacks; choose from {listed(known)}.")


def _by_row(values: Any, grid: Grid) -> Any:
    if isinstance(values, list | tuple | range):
        values = pd.Series(values).array  # which keeps tuples whole, and numbers apart from text
    values = paired(spread(values, grid), grid, "by")
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), None, values)  # type: ignore[call-overload]
    return values.reshape(-1) if values.ndim > 1 else values
