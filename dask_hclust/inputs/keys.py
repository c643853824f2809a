"""``by``: each row's keys, from the input's columns or from values beside it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.columns import Column, listed
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.pairing import data_array_values, require_labels, require_shape
from dask_hclust.inputs.points import is_a
from dask_hclust.inputs.tables import DaskTable, Table

UNNAMED = "group"
_MOST_KEYS = 16


class Key(NamedTuple):
    name: str
    # By row. Of a Dask array, only the blocks may be used: they can be frames of one column.
    values: Any
    is_column: bool  # of the input, so that new points can have it too


def as_keys(by: Any, data: Any, n_rows: int | None = None) -> list[Any]:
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
        is_list = len(by) != n_rows or len({*by} & {*_names_in(data)}) == len(by)
    elif is_list:
        is_list = all(isinstance(key, str) or getattr(key, "ndim", 0) for key in by)
    keys = list(by) if is_list else [by]
    return [str(key.name) if isinstance(data, Table) and data.has(key) else key for key in keys]


def columns_among(keys: list[Any], data: Any) -> tuple[Column, ...]:
    """Those of the keys that would otherwise be taken as features."""
    names = [key for key in keys if is_name(key)]
    if isinstance(data, xr.DataArray):
        return tuple(
            key for key in names if key in _feature_labels(data) or not isinstance(key, str)
        )
    return tuple(key for key in names if key in _names_in(data) or not isinstance(key, str))


def _names_in(data: Any) -> list[str]:
    if isinstance(data, xr.Dataset | xr.DataArray):
        names = [*data.coords, *data.dims, *getattr(data, "data_vars", ())]
        return list(dict.fromkeys(map(str, names)))
    return list(map(str, data.labels)) if isinstance(data, Table) else []


def _feature_labels(array: xr.DataArray) -> set[str]:
    """What could name a feature of a DataArray: the text in its indexes."""
    indexes = (index for index in array.indexes.values() if index.inferred_type == "string")
    return {label for index in indexes for label in index} - {*_names_in(array)}


def is_name(key: Any) -> bool:
    return isinstance(key, str | numbers.Integral)


def read_key(key: Any, data: Any, grid: Grid, feature: Callable[[Column], Any]) -> Key:
    """`feature` gives a column of an array."""
    if not is_name(key):
        name = getattr(key, "name", None) if not is_a(key, "dask.array", "Array") else None
        return Key(UNNAMED if name is None else str(name), _by_row(key, grid), False)
    if isinstance(data, Table):
        return _of_table(data, key, grid)
    known = _names_in(data)
    if key in known or str(key).partition(".")[0] in known:  # xarray reads `time.month` too
        return Key(str(key), _by_row(data[key], grid), True)
    if isinstance(data, xr.Dataset):
        raise ValueError(f"by names {key!r}, which the input lacks; choose from {listed(known)}.")
    return Key(str(key), feature(key), True)


def _of_table(table: Table, key: Column, grid: Grid) -> Key:
    labels = _names_in(table)
    if labels.count(str(key)) == 1:
        return Key(str(key), table.values(labels.index(str(key))), True)
    if not isinstance(key, str) and -len(labels) <= key < len(labels):
        return Key(labels[key], table.values(key % len(labels)), True)
    for name, coordinate in grid.coords.items():
        if key == (coordinate.attrs.get("long_name") if name == POINT else name):
            return Key(str(key), coordinate.to_index(), True)
    raise ValueError(
        f"by names {key!r}, but the input has {labels.count(str(key)) or 'no'} such columns; "
        f"choose from {listed(labels)}."
    )


def _by_row(values: Any, grid: Grid) -> Any:
    index = None
    if isinstance(values, xr.DataArray):
        if set(values.dims) < set(grid.dims):
            sizes = dict(zip(grid.dims, grid.shape or (), strict=True))
            values = values.expand_dims({d: n for d, n in sizes.items() if d not in values.dims})
        values = data_array_values(values, grid, "by")
    elif isinstance(values, pd.Series):
        index = values.index
    elif is_a(values, "dask.dataframe", "Series", "Index"):
        table = DaskTable(values.to_frame(name=UNNAMED))
        values, index = table.values(0), table.grid.coords[POINT].to_index()
    elif isinstance(values, list | tuple | range):
        values = pd.Series(values)  # which keeps tuples whole, and numbers apart from text
    elif np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), None, values)  # type: ignore[call-overload]
    elif not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = values if is_a(values, "dask.array", "Array") else np.asarray(values)
    if np.isnan(values.size):
        values = values.copy().compute_chunk_sizes()
    require_shape(values.shape if index is None else index.shape, grid, "by")
    if index is not None and len(grid.dims) == 1:
        require_labels(index, grid, grid.dims[0], "by")
    return values.reshape(-1) if values.ndim > 1 and index is None else values
