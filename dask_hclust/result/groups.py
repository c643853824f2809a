"""The keys of a result that was fitted with `by`: those of its groups and of its clusters."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.result.folding import fold
from dask_hclust.result.read import read

_GROUP, _OF_GROUPS, _OF_CLUSTERS = "by_group", "group_key", "cluster_group"


def with_keys(
    result: xr.Dataset, keys: Mapping[str, pd.Index], labels: Any = None, groups: Any = None
) -> xr.Dataset:
    """With the keys as coordinates. `labels`, if there are any, and `groups` are by row."""
    tables = {(_GROUP, _OF_GROUPS): np.arange(len(next(iter(keys.values()))))}
    if labels is not None:
        of_block = partial(_groups_of_clusters, result.sizes["cluster"])
        tables["cluster", _OF_CLUSTERS] = fold(of_block, np.maximum, labels, groups)
    coordinates = {
        name: xr.Variable(dim, _for_xarray(column[places]), {"long_name": key})
        for (dim, prefix), places in tables.items()
        for name, (key, column) in zip(_names(prefix, list(keys)), keys.items(), strict=True)
    }
    return result.assign_coords(coordinates)


def _groups_of_clusters(n_clusters: int, _: Any, labels: np.ndarray, groups: np.ndarray) -> Any:
    own = np.zeros(n_clusters, np.intp)
    own[labels[labels >= 0]] = groups[labels >= 0]
    return own


def with_cluster_keys(result: xr.Dataset) -> xr.Dataset:
    """For a result whose clusters were selected anew."""
    if "by" not in result.attrs:
        return result
    return with_keys(result, keys_of(result), *read(result, "labels", "point_group", lazily=True))


def keys_of(result: xr.Dataset) -> dict[str, pd.Index]:
    """By name, each group's value."""
    keys = list(result.attrs["by"])
    names = _names(_OF_GROUPS, keys)
    if missing := [name for name in names if name not in result.variables]:
        raise ValueError(f"This dataset has no {missing[0]}. Use the whole result of the fit.")
    columns = (result.variables[name].compute().data for name in names)
    return {
        key: pd.Index(column, tupleize_cols=False)
        for key, column in zip(keys, columns, strict=True)
    }


def _names(prefix: str, keys: list[str]) -> list[str]:
    return [f"{prefix}_{key}" for key in keys] if keys[1:] else [prefix]


def _for_xarray(column: pd.Index) -> Any:
    is_text = isinstance(column.dtype, pd.StringDtype)
    return column.to_numpy() if is_text or isinstance(column.dtype, np.dtype) else column
