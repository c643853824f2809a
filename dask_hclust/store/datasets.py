"""An xarray.Dataset as plain arrays that anyone can read, and a description that restores it."""

import contextlib
import itertools
import json
import math
import re
import statistics
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

from dask_hclust.blocks.chunks import chunk_shape, even_chunks
from dask_hclust.store import json_values
from dask_hclust.store.json_values import UnsavableError
from dask_hclust.store.stored_arrays import Chunking, PlainArray, StoredArray, source_of

# 8 MiB of float64: about a hundred tasks for 100 million rows, each over in milliseconds.
CHUNK_ELEMENTS = 1 << 20
# Values are stored decoded. Given these attributes, other readers would decode them again.
_CF_ENCODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

StoredArrays = Mapping[str, StoredArray]


class Plain(NamedTuple):
    """The arrays by path and the attributes that other readers get, and the manifest's part."""

    arrays: dict[str, PlainArray]
    attrs: dict[str, Any]
    description: dict[str, Any]


def flatten(dataset: xr.Dataset) -> Plain:
    """The dataset as plain arrays. A TypeError names whatever would not come back as it is."""
    paths = _paths([*dataset.variables, *dataset.dims])
    blocks, sides = _plan_chunks(dataset)
    arrays, described = {}, []
    for name, variable in dataset.variables.items():
        index = dataset.xindexes.get(name)
        role = "index" if index is not None else "coordinate" if name in dataset.coords else "data"
        own_attrs = _encode_attrs(variable.attrs, f" of {name!r}")
        with _naming(f"The variable {name!r}"):
            if index is not None and not isinstance(index, PandasIndex):
                raise UnsavableError(
                    f"it has a {type(index).__name__}. Take that off with drop_indexes, and put "
                    "it back with set_xindex after open_result."
                )
            entry = {"name": json_values.encode(name), "role": role, "attrs": own_attrs}
            entry["dims"] = json_values.encode(list(variable.dims))
            if isinstance(index, PandasMultiIndex) and name == index.dim:
                levels = json_values.encode(list(index.index.names))
                described.append(entry | {"content": {"kind": "multiindex", "levels": levels}})
                continue
            data, attrs, content = _plain_values(variable, index, name)
            layout = Chunking.choose(data, tuple(sides[dim] for dim in variable.dims))
            dims, attrs = [paths[dim] for dim in variable.dims], _plain_attrs(variable) | attrs
            arrays[paths[name]] = array = PlainArray(data, layout, dims, attrs)
            for chunk, block in array.blocks(skip={}) if layout.encoding == "json" else ():
                layout.encode(chunk, block)  # only each object tells whether it can be saved
        # xarray infers a new dtype for objects when it computes them.
        if content.pop("lazy", False) and (variable.chunks or layout.encoding != "json"):
            content["chunks"] = [blocks[dim] for dim in variable.dims]
        described.append(entry | {"content": content | {"path": paths[name]}})
    description = {"attrs": _encode_attrs(dataset.attrs, ""), "variables": described}
    others = [paths[n] for n in dataset.coords if paths[n] in arrays and n not in dataset.dims]
    attrs = _plain_attrs(dataset) | ({"coordinates": " ".join(others)} if others else {})
    return Plain(arrays, attrs, description)


def _encode_attrs(attrs: Mapping[Any, Any], of_what: str) -> Any:
    for key, value in attrs.items():
        with _naming(f"The attribute {key!r}{of_what}"):
            json_values.check_depth(value)
            json_values.encode([key, value])
    return json_values.encode(dict(attrs))


@contextlib.contextmanager
def _naming(subject: str) -> Iterator[None]:
    try:
        yield
    except UnsavableError as error:
        raise TypeError(f"{subject} cannot be saved: {error}") from None
    except RecursionError:  # of objects in an array
        raise TypeError(f"{subject} cannot be saved: it is nested too deeply. Drop it.") from None


def _paths(names: list[Hashable]) -> dict[Hashable, str]:
    """Names that are safe, and unlike each other, in NetCDF and on any file system."""
    paths: dict[Hashable, str] = {}
    for name in dict.fromkeys(names):
        stem = re.sub(r"[^\w.-]", "_", str(name))[:60].strip("._-") or "array"
        taken = {"zarr.json", *(path.lower() for path in paths.values())}
        candidates = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        paths[name] = next(path for path in candidates if path.lower() not in taken)
    return paths


def _plan_chunks(dataset: xr.Dataset) -> tuple[dict[Hashable, Any], dict[Hashable, int]]:
    """For each dimension, Dask's blocks on opening, and the side of the stored chunks.

    The chunks follow the blocks unless these are huge or tiny, so even blocks need no shuffle.
    """
    blocks: dict[Hashable, Any] = {}
    sides: dict[Hashable, int] = {}
    for variable in [*dataset.coords.variables.values(), *dataset.data_vars.variables.values()]:
        blocks |= variable.chunksizes
    for variable in sorted(dataset.variables.values(), key=lambda variable: -variable.size):
        room = CHUNK_ELEMENTS // math.prod(sides.get(dim, 1) for dim in variable.dims)
        free = {dim: size for dim, size in variable.sizes.items() if dim not in sides}
        shape = list(free.values())
        wanted = [_usual_length(blocks.get(dim, [size])) for dim, size in free.items()]
        own = chunk_shape(wanted, room * (4 if blocks.keys() & free else 1))
        sides.update(zip(free, chunk_shape(shape, room // 64, unit=own), strict=True))
        blocks |= {d: even_chunks([n], sides[d])[0] for d, n in free.items() if d not in blocks}
    return blocks, sides


def _usual_length(blocks: Sequence[int]) -> int:
    """The median, as a small block must read the whole of any larger chunk that it touches."""
    return max(statistics.median_high(blocks), 1)


def _plain_values(variable: xr.Variable, index: Any, name: Hashable) -> tuple[Any, dict, dict]:
    """A NumPy or Dask array, the CF attributes that explain it, and how to restore it."""
    content: dict[str, Any] = {"kind": "array", "lazy": index is None}
    if isinstance(index, PandasIndex):
        column = index.index
        if isinstance(index, PandasMultiIndex):
            content["sorted"] = column.levels[column.names.index(name)].is_monotonic_increasing
            column = column.get_level_values(name)
        content["dtype"] = json_values.encode(variable.dtype)
        if isinstance(column, pd.RangeIndex) and len(column) > CHUNK_ELEMENTS:
            import dask.array as da

            span = [column.start, column.stop, column.step]  # so that no process holds it whole
            numbers = da.arange(*span, chunks=CHUNK_ELEMENTS, dtype=np.int64)
            return numbers, {}, content | {"range": span}
    elif variable.dims and not isinstance(variable.dtype, np.dtype):
        # xarray hands out some extension arrays wrapped, or as objects.
        column = pd.array(getattr(variable.data, "array", variable.data), dtype=variable.dtype)
    else:
        column = variable.values if variable.chunks is None else variable.data
    if not isinstance(column.dtype, np.dtype):
        content |= {"lazy": False, "extension": json_values.encode(column.dtype)}
        column = _without_extension(pd.array(column, copy=False), content)
    # Values that this process holds need no trip to the cluster.
    is_lazy = variable.chunks is not None
    data = getattr(source_of(column), "array", column) if is_lazy else np.asarray(column)
    attrs: dict[str, Any] = {}
    if data.dtype.kind in "mM":
        unit = _TIME_UNITS[np.datetime_data(data.dtype)[0]]
        since = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        attrs = since if data.dtype.kind == "M" else {"units": unit, "dtype": data.dtype.name}
    elif isinstance(data, np.ndarray) and data.size and all(map(json_values.is_cftime, data.flat)):
        encoded = xr.coders.CFDatetimeCoder().encode(xr.Variable(variable.dims, data))
        data, attrs = encoded.values, dict(encoded.attrs)
        content |= {"lazy": False, "cftime": attrs}
    return data, attrs, content


def _without_extension(column: Any, content: dict[str, Any]) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return np.asarray(column.tz_convert(None))
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.asi8
    plain, missing = np.asarray(column), np.asarray(column.isna())
    if not missing.any():
        return plain
    if plain.dtype.kind == "f" and (np.abs(plain[~missing]) >= 2**53).any():
        return json_values.array_of(list(column), np.dtype(object))  # floats would round them
    if plain.dtype == object and all(type(item) is str and item for item in plain[~missing]):
        content["blank_is_missing"] = True
        return np.where(missing, "", plain)
    return plain


def _plain_attrs(owner: xr.Dataset | xr.Variable) -> dict[str, Any]:
    """The attributes that other readers get. The manifest has all of them, exactly."""
    plain = {}
    for key, value in owner.attrs.items():
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if key not in _CF_ENCODING and key != "coordinates":
            with contextlib.suppress(TypeError, ValueError):
                plain[str(key)] = json.loads(json.dumps(value, allow_nan=False))
    return plain


def load_column(content: dict[str, Any], arrays: StoredArrays) -> Any:
    """The values that `_plain_values` was given, as an array of NumPy or pandas."""
    if "range" in content:
        return pd.RangeIndex(*content["range"])
    column = arrays[content["path"]].load()
    if "cftime" in content:
        encoded = xr.Variable(map(str, range(column.ndim)), column, content["cftime"])
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(encoded).values
    dtype = json_values.decode(content.get("extension"))
    if dtype is None or isinstance(dtype, np.dtype):
        return column
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.array(column).tz_localize("UTC").tz_convert(dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.arrays.PeriodArray(column, dtype=dtype)
    if content.get("blank_is_missing"):
        column[column == ""] = None
    return pd.array(column, dtype=dtype)


def load_level(content: dict[str, Any], arrays: StoredArrays) -> tuple[np.ndarray, pd.Index]:
    """The codes and the labels of a MultiIndex level, in the order that `unstack` gave."""
    return json_values.as_index(load_column(content, arrays)).factorize(sort=content["sorted"])


def restore(
    manifest: dict[str, Any],
    arrays: StoredArrays,
    load_column: Callable[..., Any] = load_column,
    load_level: Callable[..., Any] = load_level,
) -> xr.Dataset:
    """The dataset, with everything lazy that xarray can hold lazily.

    Format 1 brings its own way to load a column, and a level.
    """
    described = {json_values.decode(entry["name"]): entry for entry in manifest["variables"]}
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, xr.Index] = {}
    # MultiIndexes first, as they bring their levels.
    for name in sorted(described, key=lambda name: "levels" not in described[name]["content"]):
        if name in variables:
            continue
        content, role = described[name]["content"], described[name]["role"]
        dims = json_values.decode(described[name]["dims"])
        if "chunks" in content and (dims or role == "data"):
            lazy = arrays[content["path"]].to_dask(tuple(map(tuple, content["chunks"])))
            variables[name] = xr.Variable(dims, lazy)
        elif role != "index":
            variables[name] = _variable(dims, load_column(content, arrays))
        else:
            if "levels" in content:
                keys = json_values.decode(content["levels"])
                levels = {key: described[key]["content"] for key in keys}
                index = _multiindex(dims[0], levels, partial(load_level, arrays=arrays))
            else:
                index = _index(name, dims[0], content, load_column(content, arrays))
            variables.update(created := index.create_variables())
            indexes.update(dict.fromkeys(created, index))
    for name, entry in described.items():
        variables[name].attrs = json_values.decode(entry["attrs"])
    data = {name: variables[name] for name, entry in described.items() if entry["role"] == "data"}
    coords = {name: variables[name] for name in described if name not in data}
    return xr.Dataset(data, xr.Coordinates(coords, indexes), json_values.decode(manifest["attrs"]))


def _variable(dims: list[Hashable], column: Any) -> xr.Variable:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = json_values.as_index(column)  # the only form in which xarray keeps the zone
    # Without fastpath, xarray infers a new dtype from objects.
    return xr.Variable(dims, column, fastpath=isinstance(column, np.ndarray))


def _index(name: Hashable, dim: Hashable, content: dict[str, Any], column: Any) -> PandasIndex:
    dtype = json_values.decode(content.get("dtype")) or column.dtype
    is_plain = isinstance(column, np.ndarray) and column.dtype != object
    if not (is_plain or content.keys() & {"cftime", "range"}):
        column = json_values.as_index(column)
    return PandasIndex(column, dim, dtype).rename({dim: name}, {})


def _multiindex(dim: Hashable, levels: dict[Any, Any], load: Callable[..., Any]) -> PandasIndex:
    codes, labels = zip(*map(load, levels.values()), strict=True)
    dtypes = {
        key: json_values.decode(levels[key]["dtype"]) or own.dtype
        for key, own in zip(levels, labels, strict=True)
    }
    joined = pd.MultiIndex(labels, codes, names=list(levels), verify_integrity=False)
    return PandasMultiIndex(joined, dim, level_coords_dtype=dtypes)
