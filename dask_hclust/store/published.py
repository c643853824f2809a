"""Opening a result that a web server hands out, whether or not it lists folders."""

from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.chunks import Region
from dask_hclust.store import catalog, errors, zarr_store
from dask_hclust.store.catalog import CATALOG, MARKER, RESULT, Generation
from dask_hclust.store.errors import StoreError
from dask_hclust.store.location import Location


def open_unlisted(location: Location) -> xr.Dataset:
    """The result in a Zarr store whose manifest was not found."""
    root = catalog.read_root(location)
    if catalog.version_of(root) == 1:
        raise StoreError(
            f"{location.url} has format 1, which opens only where the server lists folders. Save "
            "it again with this release, and publish that."
        )
    members = zarr_store.own_members(root)
    if not members or catalog.version_of(root) is None:
        if (copy := zarr_store.open_copy(location)) is not None:
            return copy
        raise FileNotFoundError(
            f"There is no result at {location.url}: it does not exist, is unfinished or is not "
            "of dask_hclust. Check the URL."
        )
    if catalog.METADATA in (location.names(CATALOG) or ()):
        raise errors.damaged(location, "manifest", "lost")
    # An earlier release did not name its manifest. Zarr's own metadata describes the arrays too.
    with errors.understanding(location):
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
    data = array.load() if list(dims) == [path] else array.to_dask(entry["chunks"])
    return xr.Variable(dims, data, member["attributes"])


class _Array(zarr_store.ZarrArray):
    """Checked only by the CRC-32C at the end of each chunk."""

    def read_chunk(self, chunk: Region) -> np.ndarray:
        key = f"{self.path}/{self.layout.chunk_name(chunk)}"
        try:
            return self.decompress(chunk, self._location.read(key))
        except FileNotFoundError:
            raise errors.damaged(self._location, f"chunk {key}", "lost") from None
        except ValueError:
            raise errors.damaged(self._location, f"chunk {key}") from None
