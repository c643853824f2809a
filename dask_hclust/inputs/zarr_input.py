"""Zarr arrays and groups, opened lazily and decoded as xarray would."""

from __future__ import annotations

import base64
import posixpath
import struct
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from dask_hclust.execution.chunks import BLOCK_VALUES, chunk_shape
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.provenance import location

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def open_node(source: str) -> zarr.Array | zarr.Group:
    try:
        return zarr.open(source, mode="r")
    except FileNotFoundError as error:
        raise FileNotFoundError(f"No Zarr array or group at {source}; check the path.") from error


def read_lazily(node: zarr.Array | zarr.Group) -> da.Array | xr.DataArray | xr.Dataset:
    """A Dataset for a group, a DataArray for an array that names its axes, else a Dask array."""
    if isinstance(node.store, LocalStore):
        # A relative root would read as fill values after chdir, or on a worker.
        store = LocalStore(node.store.root.absolute(), read_only=True)
        node = zarr.open(store, path=node.path, mode="r", zarr_format=node.metadata.zarr_format)
    if isinstance(node, zarr.Group):
        return _read_group(node)
    dims = _dimension_names(node)
    if dims and (found := _parent(node)):
        group, name = found
        array = _open_dataset(group)[name]
        return array.copy(deep=False, data=chunk_variable(array.variable).data)
    values = _read_array(node)
    return xr.DataArray(values, dims=dims) if dims else values


def chunk_variable(variable: xr.Variable) -> xr.Variable:
    """Put a variable that xarray opened without Dask into a graph with keys of its own."""
    stored = variable.encoding.get("preferred_chunks", {})
    steps = [int(np.max(stored.get(dim, 1))) for dim in variable.dims]
    chunks = dict(zip(variable.dims, chunk_shape(variable.shape, BLOCK_VALUES, steps), strict=True))
    return variable.chunk(chunks, from_array_kwargs={"name": unique_name("read-zarr")})


def _dimension_names(array: zarr.Array) -> tuple[str, ...] | None:
    """None if some axis has no name."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = tuple(names or array.attrs.get("_ARRAY_DIMENSIONS") or ())  # type: ignore[arg-type]
    return names if len(names) == array.ndim and all(names) else None


def _read_group(group: zarr.Group) -> xr.Dataset:
    arrays = dict(group.arrays())
    if not arrays or any(_dimension_names(array) is None for array in arrays.values()):
        raise ValueError(
            f"The Zarr group {location(group) or group.name} is not a dataset written by xarray. "
            f"Pass the path of one of its members: {sorted(group.keys())}."
        )
    dataset = _open_dataset(group)
    # A store lists its arrays in no fixed order, and the features' order affects rounding.
    names = sorted(dataset.data_vars, key=str)
    return dataset[names].assign(
        {name: chunk_variable(dataset[name].variable) for name in names if dataset[name].ndim}
    )


def _open_dataset(group: zarr.Group) -> xr.Dataset:
    # Consolidated metadata can be stale, so it is used only where listing is slow or impossible.
    remote_root = not isinstance(group.store, LocalStore) and not group.path
    return xr.open_zarr(
        group.store,
        group=group.path or None,
        chunks=None,
        consolidated=remote_root and group.metadata.consolidated_metadata is not None,
        decode_coords="all",  # cell bounds and map projections are not features
        decode_timedelta=False,
        zarr_format=group.metadata.zarr_format,
    )


def _parent(array: zarr.Array) -> tuple[zarr.Group, str] | None:
    """The xarray dataset that holds the array's coordinates, and the array's name in it."""
    try:
        if array.path:
            path, name = posixpath.split(array.path)
            group = zarr.open_group(array.store, path=path, mode="r")
        elif source := location(array):
            path, name = posixpath.split(source)
            group = zarr.open_group(path, mode="r")
        else:
            return None
    except (OSError, ValueError):
        return None
    arrays = dict(group.arrays())
    readable = name in arrays and all(_dimension_names(a) is not None for a in arrays.values())
    return (group, name) if readable else None


def _read_array(array: zarr.Array) -> da.Array:
    values = da.from_array(
        array,
        chunk_shape(array.shape, BLOCK_VALUES, array.chunks),
        name=unique_name("read-zarr"),
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    packing: dict[str, Any] = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    if isinstance(fill := packing.get("_FillValue"), str) and array.dtype.kind == "f":
        # xarray writes a float64 in base64, which ends in padding; other writers spell "NaN".
        packing["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if fill.endswith("=") else float(fill)
        )
    if array.metadata.zarr_format == 2 and _dimension_names(array) and array.fill_value is not None:
        packing.setdefault("_FillValue", array.fill_value)
    if not packing:
        return values
    dims = [f"axis_{axis}" for axis in range(array.ndim)]
    return xr.decode_cf(xr.Dataset({"values": (dims, values, packing)}))["values"].data
