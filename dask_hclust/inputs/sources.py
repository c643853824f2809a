"""Opening an input, without reading its values, as a table, an xarray object or a bare array.

Other libraries are imported only for input that is theirs, so NumPy input costs nothing.
"""

from __future__ import annotations

import functools
import math
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize

from dask_hclust.blocks.chunks import BLOCK_VALUES, chunk_shape, regions
from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.arrays import as_array, dense_if_small, zarr_behind
from dask_hclust.inputs.columns import whole_of
from dask_hclust.inputs.cubes import column_names
from dask_hclust.inputs.frames import as_table
from dask_hclust.inputs.points import Dims, Points, Reading, ReadOptions, is_a
from dask_hclust.inputs.tables import FileTable, Table
from dask_hclust.options import one_of
from dask_hclust.store.location import StorageOptions

# Of read_options, by format
_ENTRIES = {
    "text": ("encoding", "sep", "decimal", "thousands", "header", "skiprows", "date_format"),
    "zarr": ("absent_chunks", "fill_value"),
}
_FORMAT_NAMES = {"text": "text files", "zarr": "Zarr"}
_CHOICES = {"absent_chunks": ("fill", "missing"), "fill_value": ("number", "missing")}


class Source(NamedTuple):
    data: Any  # a Table, an xarray object, a NumPy or Dask array, or the Points in a result
    places: tuple[str, ...]  # every path or URL that is read
    options: ReadOptions

    @property
    def has_names(self) -> bool:
        return isinstance(self.data, Table | xr.DataArray | xr.Dataset | Points)

    @property
    def stamp(self) -> str | None:
        """For a table in local files, a token of those files and of how they are read."""
        if not (isinstance(self.data, FileTable) and self.data.place.is_local):
            return None
        return tokenize(
            [(file.path, file.member, file.stamp) for file in self.data.files], self.options
        )


def open_input(
    data: Any,
    storage_options: StorageOptions = None,
    read_options: ReadOptions | None = None,
    remembered: ReadOptions | None = None,
) -> Source:
    """The opened input. `remembered` are the read_options of a fit, whose input it may be."""
    [storage_options] = share_options(storage_options, data)
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        from dask_hclust.inputs.formats import open_path

        settled = functools.partial(_options_for, given=read_options, remembered=remembered)
        return Source(*open_path(data, storage_options, settled))
    if is_a(data, "zarr", "Array", "Group") or is_a(data, "zarr.abc.store", "Store"):
        from dask_hclust.inputs.formats.zarr import read_node
        from dask_hclust.inputs.zarr_stores import location

        options = _options_for("zarr", read_options, remembered)
        return Source(read_node(data, options), tuple(filter(None, [location(data)])), options)
    if type(data).__module__.startswith("laspy."):
        from dask_hclust.inputs.formats.las import in_memory

        data = in_memory(data)
    if not isinstance(data := dense_if_small(data), Table | xr.DataArray | xr.Dataset):
        data = as_table(data) or as_table(data := as_array(data)) or data
    variables = _variables(data)
    behind = {name: own for name in variables if (own := zarr_behind(variables[name]))}
    files = (getattr(each, "encoding", {}).get("source") for each in (data, *variables.values()))
    places = [place for place in files if isinstance(place, str)]
    if behind:
        from dask_hclust.inputs.zarr_stores import location, safely_lazy

        places += filter(None, (location(array) for own in behind.values() for array in own))
        data = safely_lazy(data, behind)
    options = _options_for("zarr" if behind else None, read_options, remembered)
    return Source(data, tuple(dict.fromkeys(places)), options)


def _variables(data: Any) -> Mapping[Any, Any]:
    """The arrays that make up the data, by name. None names an array's own values."""
    if isinstance(data, xr.DataArray):
        return {**data.coords.variables, None: data.variable}
    if isinstance(data, xr.Dataset):
        return data.variables
    return {None: data} if is_a(data, "dask.array", "Array") else {}


def is_stored(data: Any) -> bool:
    """Whether read_options could be meant for this input."""
    if isinstance(data, str | os.PathLike) or type(data).__module__.startswith("zarr."):
        return True
    return any(map(zarr_behind, _variables(data).values()))


def stamps_of(places: Sequence[str], stored: Sequence[Any]) -> int:
    """A number that changes when the input's Zarr arrays, or else its local files, are written."""
    from dask_hclust.inputs.places import local_stamps

    found = []
    if stored:
        from dask_hclust.inputs.zarr_stores import location, remote_stamps

        places = list(filter(None, map(location, stored)))  # not the rest of their group
        found = list(map(remote_stamps, stored))
    return zlib.crc32(repr([found, local_stamps(places)]).encode())


def share_options(options: StorageOptions, *places: Any) -> list[dict[str, Any] | None]:
    """For each of a call's inputs and outputs, the storage_options that are meant for it.

    As in fsspec, they may be keyed by protocol. Otherwise a web server gets none that an object
    store could take, as they may be its credentials.
    """
    urls = [str(p) if isinstance(p, str | os.PathLike) and "://" in str(p) else "" for p in places]
    if options and not any(urls):
        raise ValueError(
            "storage_options is for a URL, such as 's3://bucket/points.parquet', and this call "
            "has none. Leave it out."
        )
    options = dict(options or {})
    protocols = [url.partition("://")[0].rpartition("::")[2] for url in urls]
    others = set(protocols) - {"", "http", "https"}

    def own(url: str, protocol: str) -> dict[str, Any]:
        if "::" not in url and any(isinstance(options.get(p), Mapping) for p in protocols):
            return dict(options.get(protocol, {}))
        return options if protocol in others or (url and not others) else {}

    return [own(*pair) or None for pair in zip(urls, protocols, strict=True)]


def _options_for(kind: str | None, given: Any, remembered: ReadOptions | None) -> dict[str, Any]:
    """The read_options for an input of this format: those given, or else those that a fit had."""
    own = _ENTRIES.get(kind or "", ())
    if given is None or (isinstance(given, Mapping) and not given):
        return {key: value for key, value in (remembered or {}).items() if key in own}
    if not isinstance(given, Mapping):
        raise TypeError(f"read_options must be a dict, such as {{'sep': ';'}}, not {given!r:.60}.")
    for key, value in given.items():
        if (meant := next((each for each in _ENTRIES if key in _ENTRIES[each]), None)) is None:
            taken = ", ".join(entry for entries in _ENTRIES.values() for entry in entries)
            raise ValueError(f"read_options has {key!r}, but takes only: {taken}.")
        if meant != kind:
            raise ValueError(
                f"read_options has {key!r}, which is for {_FORMAT_NAMES[meant]}, and this input is "
                "something else. Leave it out."
            )
        if key in _CHOICES:
            one_of(f"read_options[{key!r}]", value, _CHOICES[key])
    return dict(given)


def rows_of(data: Any, reading: Reading, grid_dims: Dims) -> Iterator[Any]:
    """DataFrames or Arrow tables of one schema. A cube gives a row for each cell of its grid."""
    if isinstance(data, Table):
        features = {whole_of(name) for name in reading.features or ()}
        named = [at for at, label in enumerate(data.labels) if str(label) in features]
        return data.rows(named or reading.input_positions or range(len(data.labels)))
    if not isinstance(data, xr.DataArray | xr.Dataset):
        axes, dims = (1,) if reading.feature_dim is None else reading.feature_dim, iter(grid_dims)
        names = [f"axis_{axis}" if axis in axes else next(dims) for axis in range(data.ndim)]
        data = xr.DataArray(data, dims=names)
    if isinstance(data, xr.DataArray) and {*data.dims} == {*grid_dims}:
        data = data.to_dataset(name=data.name or "values")
    if isinstance(data, xr.DataArray):
        return _cube_rows(data, [data], grid_dims)
    allowed = {*grid_dims, *(reading.feature_dim or ())}
    arrays = [
        a for a in data.data_vars.values() if {*a.dims} & {*grid_dims} and {*a.dims} <= allowed
    ]
    if lost := [
        n for n, a in data.data_vars.items() if a.ndim and all(n != own.name for own in arrays)
    ]:
        warn(f"The variables {lost} lie on other dimensions, so a table lacks them.")
    return _cube_rows(data, arrays, grid_dims)


def _cube_rows(cube: Any, arrays: list[xr.DataArray], dims: Dims) -> Iterator[pd.DataFrame]:
    places = [dim for dim in dims if dim in cube.coords or len(dims) > 1]
    places += [n for n, c in cube.coords.items() if n not in dims and set() < {*c.dims} <= {*dims}]
    sources = [([str(name)], cube[name].variable) for name in places]
    for array in arrays:
        others = tuple(dim for dim in array.dims if dim not in dims)
        names = column_names(cube, [array], others)
        width = math.prod(array.sizes[dim] for dim in others)
        sources.append((names or list(map(str, range(width))), array.variable))
    shape = [cube.sizes[dim] for dim in dims]
    most = max(1, BLOCK_VALUES // sum(len(names) for names, _ in sources))
    for region in regions(shape, chunk_shape(shape, most)):
        spans = dict(zip(dims, region, strict=True))
        yield pd.concat([_frame(*source, spans) for source in sources], axis=1)


def _frame(names: list[str], variable: xr.Variable, spans: dict[Any, slice]) -> pd.DataFrame:
    sizes = {dim: span.stop - span.start for dim, span in spans.items()}
    part = variable.to_base_variable().isel(spans, missing_dims="ignore").compute()
    values = part.set_dims({**sizes, **part.sizes}).values.reshape(-1, len(names))
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    if values.dtype.kind in "OUT":  # text, or dates of another calendar
        return pd.DataFrame(values.astype(object), columns=names).astype("string")
    return pd.DataFrame(values.astype(values.dtype.newbyteorder("=")), columns=names)
