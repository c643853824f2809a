"""``by``: each row's keys, from the input's columns or from values beside it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.columns import Column, Names, listed
from dask_hclust.inputs.grid import POINT, Grid
from dask_hclust.inputs.grouping import Key
from dask_hclust.inputs.pairing import paired, spread
from dask_hclust.inputs.points import is_a
from dask_hclust.inputs.tables import Table

UNNAMED = "group"
_MOST_KEYS = 16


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
        is_list = len(by) != n_rows or len({*by} & {*names_in(data)}) == len(by)
    elif is_list:
        is_list = all(isinstance(key, str) or getattr(key, "ndim", 0) for key in by)
    return list(by) if is_list else [by]


def columns_among(keys: list[Any], data: Any) -> tuple[Column, ...]:
    """Those of the keys that would otherwise be taken as features."""
    if not keys:
        return ()
    known = _feature_labels(data) if isinstance(data, xr.DataArray) else names_in(data)
    if isinstance(data, Table):
        keys = [key if data.column_of(key) is None else key_name(key) for key in keys]
        return tuple(key for key in keys if is_name(key) and Names(list(known)).matching(key))
    return tuple(k for k in keys if is_name(k) and (k in known or not isinstance(k, str)))


def names_in(data: Any) -> list[str]:
    if isinstance(data, xr.Dataset | xr.DataArray):
        names = [*data.coords, *data.dims, *getattr(data, "data_vars", ())]
        return list(dict.fromkeys(map(str, names)))
    return list(map(str, data.labels)) if isinstance(data, Table) else []


def _feature_labels(array: xr.DataArray) -> set[str]:
    """What could name a feature of a DataArray: the text in its indexes."""
    indexes = (index for index in array.indexes.values() if index.inferred_type == "string")
    return {label for index in indexes for label in index} - {*names_in(array)}


def is_name(key: Any) -> bool:
    return isinstance(key, str | numbers.Integral)


def key_name(values: Any) -> str:
    name = None if is_a(values, "dask.array", "Array") else getattr(values, "name", None)
    return UNNAMED if name is None else str(name)


def read_key(
    key: Any, data: Any, grid: Grid, feature: Callable[[Column], Any], option: str = "by"
) -> Key:
    """Any key but a table's own column. `feature` gives a column of an array."""
    if not is_name(key):
        return Key(key_name(key), _by_row(key, grid), False)
    known = names_in(data)
    if isinstance(data, Table):
        for name, coordinate in grid.coords.items():  # the levels of its index
            if key == (coordinate.attrs.get("long_name") if name == POINT else name):
                return Key(str(key), coordinate.to_index(), True)
    elif key in known or str(key).partition(".")[0] in known:  # xarray reads `time.month` too
        return Key(str(key), _by_row(data[key], grid), True)
    elif not isinstance(data, xr.Dataset):
        return Key(str(key), feature(key), True)
    raise ValueError(f"{option} names {key!r}, which the input lacks; choose from {listed(known)}.")


def _by_row(values: Any, grid: Grid) -> Any:
    if isinstance(values, list | tuple | range):
        values = pd.Series(values).array  # which keeps tuples whole, and numbers apart from text
    values = paired(spread(values, grid), grid, "by")
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), None, values)  # type: ignore[call-overload]
    return values.reshape(-1) if values.ndim > 1 else values
