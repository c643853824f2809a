"""Opening an input, without reading its values, as a table, an xarray object or a bare array.

Other libraries are imported only for input that is theirs, so NumPy input costs nothing.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr
from dask.tokenize import tokenize

from dask_hclust.inputs.arrays import as_array, dense_if_small
from dask_hclust.inputs.chunking import zarr_behind
from dask_hclust.inputs.frames import as_table
from dask_hclust.inputs.points import Points, is_a
from dask_hclust.inputs.read_options import ZARR, ReadOptions, options_for
from dask_hclust.inputs.tables import FileTable, Table
from dask_hclust.store.location import StorageOptions


class Source(NamedTuple):
    data: Any  # a Table, an xarray object, a NumPy or Dask array, or the Points in a result
    places: tuple[str, ...]  # every path or URL that is read
    options: ReadOptions

    @property
    def has_names(self) -> bool:
        return isinstance(self.data, Table | xr.DataArray | xr.Dataset | Points)

    @property
    def stamp(self) -> str | None:
        """Of a table in local files. It is the same only for the same files, read the same way."""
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
    """`remembered` are the read_options of a fit, for an input that may be its own."""
    [storage_options] = share_options(storage_options, data)
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        from dask_hclust.inputs.formats import open_path

        return Source(*open_path(data, storage_options, read_options, remembered))
    if is_a(data, "zarr", "Array", "Group") or is_a(data, "zarr.abc.store", "Store"):
        from dask_hclust.inputs.formats.zarr import read_node
        from dask_hclust.inputs.zarr_stores import location

        options = options_for(ZARR, read_options, remembered)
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
    options = options_for(ZARR if behind else None, read_options, remembered)
    return Source(data, tuple(dict.fromkeys(places)), options)


def _variables(data: Any) -> Mapping[Any, Any]:
    """By name; None stands for an array's own values."""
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
