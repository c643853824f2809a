"""An xarray.Dataset as the arrays of a group and a JSON description, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

from dask_hclust.execution.alerts import warn
from dask_hclust.store import blocks, values
from dask_hclust.store.columns import (
    add_column,
    as_index,
    describe_string_dtype,
    load_column,
    restore_string_dtype,
)
from dask_hclust.store.group import GroupWriter, StoredArray

# Values are stored decoded. Given these attributes, other readers would decode them again.
_CF_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype")


def write_dataset(writer: GroupWriter, dataset: xr.Dataset) -> dict[str, Any]:
    """Write the dataset's arrays, and return its manifest."""
    plan = blocks.plan_chunks(dataset.variables.values())
    described = []
    for name, variable in dataset.variables.items():
        index = dataset.xindexes.get(name)
        if isinstance(index, PandasMultiIndex):
            content = _add_multiindex_part(writer, name, variable, index)
        else:
            content = _add_variable(writer, name, variable, plan)
            if isinstance(index, PandasIndex) and isinstance(index.index.dtype, pd.StringDtype):
                content["index_dtype"] = describe_string_dtype(index.index.dtype)
        if index is not None and not isinstance(index, PandasIndex):
            warn(
                f"The coordinate {name!r} is saved without its {type(index).__name__}. "
                "Restore that with set_xindex after open_result."
            )
        role = "coordinate" if name in dataset.coords else "data"
        described.append(
            {
                "name": values.encode(name),
                "dims": values.encode(list(variable.dims)),
                "attrs": values.encode(dict(variable.attrs)),
                "role": "index" if isinstance(index, PandasIndex) else role,
                "content": content,
            }
        )
    coordinates = [e["content"].get("path") for e in described if e["role"] != "data"]
    attributes = _plain_attrs(dataset.attrs) | {"coordinates": " ".join(filter(None, coordinates))}
    return {
        "attrs": values.encode(dict(dataset.attrs)),
        "variables": described,
        "arrays": writer.write(attributes),
    }


def _add_variable(
    writer: GroupWriter, name: Hashable, variable: xr.Variable, plan: Mapping[Hashable, int]
) -> dict[str, Any]:
    if variable.dims and not isinstance(variable.dtype, np.dtype):
        # xarray hands out some extension arrays wrapped, or as objects.
        column = getattr(variable.data, "array", variable.data)
        return add_column(writer, str(name), pd.array(column, dtype=variable.dtype, copy=False))
    data = np.asarray(variable.values) if variable.chunks is None else variable.data
    dims = [str(dim) for dim in variable.dims]
    chunks = blocks.chunks_of(variable, plan)
    path = writer.add(str(name), data, dims, chunks, _plain_attrs(variable.attrs))
    # xarray infers a new dtype for objects when it computes them, so those in memory stay there.
    in_memory = variable.chunks is None and writer.layout(path).encoding == "json"
    return {"kind": "array", "path": path, "lazy": not in_memory}


def _add_multiindex_part(
    writer: GroupWriter, name: Hashable, variable: xr.Variable, index: PandasMultiIndex
) -> dict[str, Any]:
    """Levels and codes, not values: they are smaller, and keep the order that `unstack` gives."""
    names = list(index.index.names)
    if name not in names:
        return {"kind": "multiindex", "levels": values.encode(names)}
    position = names.index(name)
    return {
        "kind": "level",
        "dtype": values.encode(variable.dtype) if isinstance(variable.dtype, np.dtype) else None,
        "codes": add_column(writer, f"{name}.codes", index.index.codes[position]),
        "labels": add_column(writer, f"{name}.labels", index.index.levels[position]),
    }


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that other Zarr readers get. The manifest has all of them, exactly."""
    plain = {}
    for key, value in attrs.items():
        if key in _CF_ENCODING:
            continue
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        try:
            plain[str(key)] = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            continue
    return plain


def read_dataset(manifest: dict[str, Any], arrays: Mapping[str, StoredArray]) -> xr.Dataset:
    """The dataset, with everything lazy that xarray can hold lazily."""
    described = {values.decode(entry["name"]): entry for entry in manifest["variables"]}
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, xr.Index] = {}
    lazy: dict[Hashable, StoredArray] = {}

    for name, entry in described.items():
        dims, content = values.decode(entry["dims"]), entry["content"]
        index: xr.Index | None = None
        if content["kind"] == "level":
            continue
        if content["kind"] == "multiindex":
            levels = {key: described[key]["content"] for key in values.decode(content["levels"])}
            index = _load_multiindex(dims[0], levels, arrays)
            created = index.create_variables()
        elif entry["role"] == "index":
            index = _load_index(name, dims[0], content, arrays)
            created = index.create_variables()
        elif content.get("lazy") and (dims or entry["role"] == "data"):
            lazy[name] = array = arrays[content["path"]]
            # It stands in until every shape is known and the chunks can be planned.
            created = {name: xr.Variable(dims, np.broadcast_to(False, array.shape))}
        else:
            column = load_column(content, lambda path: arrays[path].load())
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                column = as_index(column)  # The only form in which xarray keeps the zone.
            # Without fastpath, xarray infers a new dtype from objects.
            created = {name: xr.Variable(dims, column, fastpath=isinstance(column, np.ndarray))}
        variables.update(created)
        if index is not None:
            indexes.update(dict.fromkeys(created, index))

    variables = {name: variables[name] for name in described}
    plan = blocks.plan_chunks(variables.values())
    for name, array in lazy.items():
        chunks = blocks.chunks_of(variables[name], plan)
        variables[name] = xr.Variable(variables[name].dims, array.to_dask(chunks))
    for name, entry in described.items():
        variables[name].attrs = values.decode(entry["attrs"])
    data = {name: variables.pop(name) for name, e in described.items() if e["role"] == "data"}
    return xr.Dataset(data, xr.Coordinates(variables, indexes), values.decode(manifest["attrs"]))


def _load_index(
    name: Hashable, dim: Hashable, content: dict[str, Any], arrays: Mapping[str, StoredArray]
) -> PandasIndex:
    column = load_column(content, lambda path: arrays[path].load())
    index: Any = column
    if "index_dtype" in content:
        index = pd.Index(column, dtype=restore_string_dtype(content["index_dtype"]))
    elif not isinstance(column, np.ndarray) or column.dtype == object:
        index = as_index(column)
    return PandasIndex(index, dim, coord_dtype=column.dtype).rename({dim: name}, {})


def _load_multiindex(
    dim: Hashable, levels: dict[Hashable, dict[str, Any]], arrays: Mapping[str, StoredArray]
) -> PandasMultiIndex:
    def load(part: str) -> list[Any]:
        return [load_column(one[part], lambda path: arrays[path].load()) for one in levels.values()]

    labels = [as_index(column) for column in load("labels")]
    index = pd.MultiIndex(labels, load("codes"), names=list(levels), verify_integrity=False)
    dtypes = {
        name: own.dtype if level["dtype"] is None else values.decode(level["dtype"])
        for (name, level), own in zip(levels.items(), labels, strict=True)
    }
    return PandasMultiIndex(index, dim, level_coords_dtype=dtypes)
