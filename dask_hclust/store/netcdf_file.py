"""A result as one NetCDF-4 file. Its manifest lies in a group that xarray passes over."""

import contextlib
import errno
import json
import threading
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.chunks import Region
from dask_hclust.kernels.runtime.system import collector_paused
from dask_hclust.store import catalog, datasets
from dask_hclust.store.catalog import CATALOG, FORMAT_VERSION, MARKER
from dask_hclust.store.location import Location
from dask_hclust.store.stored_arrays import PlainArray, StoredArray

try:
    import h5netcdf
    import h5py
except ImportError as error:
    raise ImportError(
        "A NetCDF file needs h5netcdf and h5py. Install them with "
        "`pip install h5netcdf h5py`, or save to a name that does not end in .nc."
    ) from error

_SUBSTITUTES = {"?": np.int8, "e": np.float32, "T": h5py.string_dtype()}
_RENAMED = "_nc4_non_coord_"  # a variable that has a dimension's name but is not its coordinate
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_READ_AHEAD = 1 << 20
_COLLECTOR = threading.Lock()


def write_file(path: str, plain: datasets.Plain) -> None:
    """Write a local file. HDF5 takes one writer, so the chunks come to this process."""
    with h5netcdf.File(path, "w") as file:
        as_text = [key for key, value in plain.attrs.items() if not _is_native(value)]
        marker = {"format_version": FORMAT_VERSION, "json_attributes": as_text}
        _set_attributes(file, plain.attrs | {MARKER: marker})
        entries = {name: _write_array(file, name, array) for name, array in plain.arrays.items()}
        manifest = catalog.seal(plain.description | {"arrays": entries})
        file.create_group(CATALOG).attrs["manifest"] = manifest.decode()


def _write_array(file: Any, name: str, array: PlainArray) -> dict[str, Any]:
    layout, checksums = array.layout, {}
    for dim, size in zip(array.dims, layout.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    dtype = _SUBSTITUTES.get(layout.stored_dtype.char, layout.stored_dtype)
    variable = file.create_variable(name, tuple(array.dims), dtype)
    _set_attributes(variable, array.attrs | ({"dtype": "bool"} if layout.dtype == bool else {}))
    for chunk, block in array.blocks(skip={}):
        block = layout.encode(chunk, block)
        variable[chunk or ...] = block.astype(dtype, copy=False)
        checksums[layout.chunk_name(chunk)] = _checksum(block)
    return layout.to_manifest(checksums)


def _set_attributes(owner: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        with contextlib.suppress(AttributeError, TypeError, ValueError):  # reserved, or a NUL
            owner.attrs[key] = value if _is_native(value) else json.dumps(value)


def _is_native(value: Any) -> bool:
    """NetCDF has text, numbers and lists of either, but reads a list of one as its item."""
    is_list = isinstance(value, list) and len(value) > 1
    kinds = set(map(type, value if is_list else [value]))
    return kinds == {str} or kinds <= {int, float}


def _checksum(block: np.ndarray) -> int:
    is_text = block.dtype.kind == "T"
    return zlib.crc32("\0".join(block.flat).encode() if is_text else block.tobytes())


class _GarbledError(Exception):
    """The file was read, but is not what was expected."""


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[Any]:
    """Opened anew for each read, so that nothing holds the file and workers can read it too."""
    with (
        location.using(),
        location.raw_file(block_size=_READ_AHEAD) as raw,
        contextlib.nullcontext() if location.is_local else without_collection(),
    ):
        try:
            with h5py.File(raw, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            # h5py passes on the file system's errors. Its own have no number; a wild seek's has.
            is_own = type(error) is OSError and error.errno in (None, errno.EINVAL)
            if isinstance(error, OSError) and not is_own:
                raise
            raise _GarbledError(str(error)) from error


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """h5py holds its lock while it waits for fsspec's or SSH's thread. If the garbage collector
    freed any h5py object in that thread, it would wait for the lock, and neither would go on.
    """
    with _COLLECTOR, collector_paused():
        yield


def read_manifest(location: Location) -> dict[str, Any]:
    try:
        with _opened(location) as file:
            text = file[CATALOG].attrs["manifest"]
    except _GarbledError as error:
        raise catalog.foreign(location, "it is another program's file, or is damaged") from error
    return catalog.unseal(location, text)


def check_nothing_added(location: Location) -> None:
    """Refuse to replace a file that is not ours, or has a user's variables or groups."""
    ours = {CATALOG, *read_manifest(location)["arrays"]}
    with _opened(location) as file:
        names = {
            name.removeprefix(_RENAMED)
            for name, member in file.items()
            if _BARE_DIMENSION not in str(member.attrs.get("NAME"))
        }
    if theirs := names - ours:
        raise catalog.added_to(location, theirs)


def open_dataset(location: Location) -> xr.Dataset:
    manifest = read_manifest(location)
    with catalog.reporting_damage(location):
        entries = manifest["arrays"].items()
        return datasets.restore(manifest, {p: _Array(location, p, entry) for p, entry in entries})


class _Array(StoredArray):
    def __init__(self, location: Location, path: str, entry: dict[str, Any]) -> None:
        super().__init__(path, entry)
        self._location = location

    def read_chunk(self, chunk: Region) -> np.ndarray:
        location, dtype = self._location, self.layout.stored_dtype
        name = self.layout.chunk_name(chunk)
        with contextlib.suppress(FileNotFoundError, _GarbledError):
            with _opened(location) as file:
                stored = file.get(_RENAMED + self.path) or file[self.path]
                block = np.asarray((stored.asstr() if dtype.kind == "T" else stored)[chunk], dtype)
            if _checksum(block) == self.checksums[name]:
                return block
        if not location.is_file():
            raise catalog.removed(location)
        if read_manifest(location)["arrays"].get(self.path, {}).get("crc32") != self.checksums:
            raise catalog.replaced(location)
        raise catalog.damaged(location, f"chunk {self.path}/{name}")
