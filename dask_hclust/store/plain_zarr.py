"""Opening a result from Zarr's own metadata, for want of a manifest.

That is a copy that xarray made, or a store on a web server that lists no folders.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from dask_hclust.blocks.chunks import Region
from dask_hclust.store import catalog, zarr_store
from dask_hclust.store.catalog import CATALOG, MARKER, METADATA, RESULT, Generation, StoreError
from dask_hclust.store.location import Location
from dask_hclust.store.secrets import hiding_secrets
from dask_hclust.store.stored_arrays import MOST_UNLISTED_CHUNKS, Chunking
from dask_hclust.store.zarr_private import dimension_names


def open_copy(location: Location) -> xr.Dataset | None:
    """A result that xarray's `to_zarr` wrote, or None. It has no checksums."""
    if not any(map(location.is_file, (METADATA, ".zgroup"))):
        return None
    options = dict(location.options) or None
    consolidated = not location.lists_all
    try:
        group = zarr.open_group(
            location.address, mode="r", storage_options=options, use_consolidated=consolidated
        )
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    if not {"format_version", "method"} <= group.attrs.keys():
        return None
    # Unlike our arrays, those of a copy keep their chunks in a folder.
    if MARKER in group.attrs and zarr_store.own_members(catalog.read_root(location)):
        raise catalog.damaged(location, f"folder {CATALOG}", "lost")
    with catalog.reporting_damage(location):
        for path, array in group.arrays():
            layout = Chunking(array.shape, array.chunks, array.dtype, "")
            layout.check_size(path, MOST_UNLISTED_CHUNKS)
            if dimension_names(array) == (path,):
                layout.require_room(f"The array {path!r}")
        copy = xr.open_zarr(_Discreet(group.store), consolidated=consolidated)
        if isinstance(marker := copy.attrs.pop(MARKER, None), str):  # copied from a NetCDF file
            for key in copy.attrs.keys() & json.loads(marker)["json_attributes"]:
                copy.attrs[key] = json.loads(copy.attrs[key])
    return copy


class _Discreet(WrapperStore):
    """A copy's chunks are read by Zarr itself, long after it was opened."""

    async def get(self, *arguments: Any, **options: Any) -> Any:
        with hiding_secrets():
            return await super().get(*arguments, **options)


def open_unlisted(location: Location) -> xr.Dataset:
    """The result in a Zarr store whose manifest was not found."""
    root = catalog.read_root(location)
    if catalog.format_of(root) == 1:
        raise StoreError(
            f"{location.url} has format 1, which opens only where the server lists folders. Save "
            "it again with this release, and publish that."
        )
    members = zarr_store.own_members(root)
    if not members or catalog.format_of(root) is None:
        if (copy := open_copy(location)) is not None:
            return copy
        raise FileNotFoundError(
            f"There is no result at {location.url}: it does not exist, is unfinished or is not "
            "of dask_hclust. Check the URL."
        )
    if METADATA in (location.names(CATALOG) or ()):
        raise catalog.damaged(location, "manifest", "lost")
    # Early stores of format 2 name no manifest. Zarr's own metadata describes the arrays too.
    with catalog.reporting_damage(location):
        variables = {path: _variable(location, path, member) for path, member in members.items()}
        attrs = {key: value for key, value in root["attributes"].items() if key != MARKER}
        return xr.decode_cf(xr.Dataset(variables, attrs=attrs)).drop_encoding()


def _variable(location: Location, path: str, member: dict[str, Any]) -> xr.Variable:
    is_text = member["data_type"] == "string"
    entry = {
        "shape": member["shape"],
        "chunks": member["chunk_grid"]["configuration"]["chunk_shape"],
        "dtype": "|O" if is_text else member["data_type"],
        "encoding": "text" if is_text else "number",
        "crc32": None,
    }
    array = _Array(location, Generation(0, "", RESULT, "", True), path, entry)
    dims = member.get("dimension_names") or ()
    data = array.load() if list(dims) == [path] else array.to_dask(array.layout.dask_chunks())
    return xr.Variable(dims, data, member["attributes"])


class _Array(zarr_store.ZarrArray):
    """Checked only by the CRC-32C at the end of each chunk."""

    def read_chunk(self, chunk: Region) -> np.ndarray:
        key = f"{self.path}/{self.layout.chunk_name(chunk)}"
        try:
            return self.decompress(chunk, self._location.read(key))
        except FileNotFoundError:
            raise catalog.damaged(self._location, f"chunk {key}", "lost") from None
        except ValueError:
            raise catalog.damaged(self._location, f"chunk {key}") from None
