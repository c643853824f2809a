"""A generation as a Zarr group: written in the catalog, then put at the top of the store.

Zarr encodes each chunk in memory, and the bytes are moved here. Left to itself it reads a missing
chunk as zeros, and keeps writing on its own event loop after an interrupt.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from dask_hclust.execution.alerts import warn
from dask_hclust.execution.chunks import Region
from dask_hclust.store import catalog, errors
from dask_hclust.store.blocks import run_in_threads
from dask_hclust.store.catalog import CATALOG, FORMAT_VERSION, MARKER, METADATA, Generation
from dask_hclust.store.datasets import Plain
from dask_hclust.store.errors import StoreError
from dask_hclust.store.location import Location
from dask_hclust.store.stored_arrays import Chunking, StoredArray, write_on_workers

_GROUP = {"zarr_format": 3, "node_type": "group"}
_SPARE_TRIES = 8


def _in_memory(files: dict[str, Any], layout: Chunking, **details: Any) -> zarr.Array:
    dtype = layout.stored_dtype
    return zarr.create_array(
        MemoryStore(files),
        shape=layout.shape,
        chunks=layout.chunks,
        dtype=str if dtype.kind == "T" else dtype,
        # What other readers get for a lost chunk: not 0, which is a cluster's label.
        fill_value=np.iinfo(dtype).min if dtype.kind == "i" else {"f": np.nan}.get(dtype.kind),
        filters=None,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True, "order": "C"},
        zarr_format=3,
        **details,
    )


def write_group(
    location: Location, generation: Generation, plain: Plain, *, flush: bool
) -> dict[str, Any]:
    """Fill a generation, and return its manifest."""
    folder, members = generation.folder, {}
    for path, array in plain.arrays.items():
        files: dict[str, Any] = {}
        _in_memory(files, array.layout, dimension_names=array.dims, attributes=array.attrs)
        members[path] = json.loads(files[METADATA].to_bytes())
        location.make_folder(f"{folder}/{path}")
    root = _GROUP | {
        "attributes": plain.attrs | {MARKER: {"format_version": FORMAT_VERSION}},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    documents = {METADATA: root} | {f"{path}/{METADATA}": members[path] for path in members}
    run_in_threads(
        partial(location.write, f"{folder}/{key}", json.dumps(document).encode(), flush=flush)
        for key, document in documents.items()
    )
    writers = {
        path: partial(_write_chunk, location, f"{folder}/{path}", array.layout, flush)
        for path, array in plain.arrays.items()
    }
    checksums = write_on_workers(plain.arrays, writers, partial(_sees, location, folder))

    def write(path: str, chunk: Region, block: np.ndarray) -> None:
        checksums[path][plain.arrays[path].layout.chunk_name(chunk)] = writers[path](chunk, block)

    run_in_threads(
        partial(write, path, *piece)
        for path, array in plain.arrays.items()
        for piece in array.blocks(skip=checksums[path])
    )
    entries = {path: a.layout.to_manifest(checksums[path]) for path, a in plain.arrays.items()}
    return plain.description | {"arrays": entries}


def _sees(location: Location, folder: str) -> bool:
    """Whether this process reaches the very store: no other has a generation of this name."""
    try:
        is_writable = not location.is_local or os.access(location.path(folder), os.W_OK)
        return is_writable and location.is_file(f"{folder}/{METADATA}")
    except Exception:  # Each file system has its own errors for no route and no credentials.
        return False


def _write_chunk(
    location: Location, folder: str, layout: Chunking, flush: bool, chunk: Region, block: np.ndarray
) -> int:
    files: dict[str, Any] = {}
    _in_memory(files, layout)[chunk] = layout.encode(chunk, block)
    name = layout.chunk_name(chunk)
    location.write(f"{folder}/{name}", data := files[name].to_bytes(), flush=flush)
    return zlib.crc32(data)


def check_names_free(location: Location, plain: Plain) -> None:
    before = catalog.generations(location, catalog.RESULT)
    theirs = {*plain.arrays} & {*(location.names() or ())} - _published(location, before)
    if theirs and catalog.generations(location, catalog.RESULT) == before:
        raise FileExistsError(
            f"{location.url} holds {min(theirs)!r}, which is no part of its result but has the "
            "name of a variable. Move it, or choose another store."
        )


def _published(location: Location, generations: list[Generation]) -> set[str]:
    """The arrays that these generations, or the last save that finished, may have put on top."""
    names = set()
    for generation in generations:
        if generation.is_complete and generation.folder.startswith(CATALOG):
            with contextlib.suppress(FileNotFoundError, StoreError):
                names |= {*catalog.read_manifest(location, generation)["arrays"]}
    with contextlib.suppress(KeyError, TypeError):
        names |= {*catalog.read_root(location)["consolidated_metadata"]["metadata"]}
    return names


def publish(location: Location, generation: Generation, paths: list[str]) -> None:
    """Put a committed generation where other readers look. `open_result` does not depend on it."""
    try:
        _replace_top(location, generation, paths)
    except OSError as error:
        if catalog.is_superseded(location, generation):
            raise errors.overtaken(location) from None
        warn(
            f"The result is saved in {location.url}, but only open_result finds it, as its arrays "
            f"could not be put in place ({error}). Save it again to mend that."
        )


def _replace_top(location: Location, generation: Generation, paths: list[str]) -> None:
    folder, older = generation.folder, catalog.older_than(location, generation)
    catalog.require_current(location, generation)
    rivals = [each for each in older if each.is_complete and each.folder.startswith(CATALOG)]
    is_contested = any(location.is_file(f"{each.folder}/{METADATA}") for each in rivals)
    # Every rename at the top is into or out of a writer's own folder, so this stops any rival.
    for rival in rivals:
        _stop(location, rival)
    # The group's metadata goes first and comes last, so other readers see no mixture.
    outdated = (_published(location, older) | {*paths}) & {*(location.names() or ())}
    for names in ([METADATA], outdated):
        _for_each(location, partial(_take_down, location, generation), names)
    location.write(f"{CATALOG}/{METADATA}", json.dumps(_GROUP).encode())
    for names in (paths, [METADATA]):
        _for_each(location, lambda name: location.transfer(f"{folder}/{name}", name), names)
    # A rival's request may still reach an object store, so there a contested copy is kept.
    location.remove(f"{folder}/{METADATA}" if is_contested and not location.can_rename else folder)
    catalog.remove(location, older)


def _stop(location: Location, rival: Generation) -> None:
    """Remove a rival's folder, to which it may be adding: once for each name at the top."""
    for _ in range(len(location.names() or ()) + _SPARE_TRIES):
        with contextlib.suppress(OSError):
            return location.remove(rival.folder)
    location.remove(rival.folder)


def _take_down(location: Location, generation: Generation, name: str) -> None:
    if location.can_rename:
        with contextlib.suppress(FileNotFoundError):
            location.transfer(name, f"{generation.folder}/_old-{name}")
    else:
        catalog.require_current(location, generation)
        location.remove(name)


def _for_each(location: Location, change: Callable[[str], None], names: Iterable[str]) -> None:
    """Renames are quick and go in turn. Requests to an object store wait, and go at once."""
    if location.can_rename:
        for name in names:
            change(name)
    else:
        run_in_threads(partial(change, name) for name in names)


class ZarrArray(StoredArray):
    def __init__(
        self, location: Location, generation: Generation, path: str, entry: dict[str, Any]
    ) -> None:
        super().__init__(path, entry)
        self._location, self._generation = location, generation

    def keys(self, name: str) -> list[str]:
        """Where a chunk may be, in the order that finds one that is just being moved."""
        top, own = f"{self.path}/{name}", f"{self._generation.folder}/{self.path}/{name}"
        return [top, own, top] if self._generation.series == catalog.RESULT else [own]

    def read_chunk(self, chunk: Region) -> np.ndarray:
        name, how = self.layout.chunk_name(chunk), "lost"
        for key in self.keys(name):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                if zlib.crc32(data := self._location.read(key)) == self.checksums[name]:
                    return self.decompress(chunk, data)
                how = "damaged"
        raise self.explain(name, how)

    def decompress(self, chunk: Region, data: bytes) -> np.ndarray:
        files: dict[str, Any] = {}
        array = _in_memory(files, self.layout)
        files[self.layout.chunk_name(chunk)] = default_buffer_prototype().buffer.from_bytes(data)
        return np.asarray(array[chunk], self.layout.stored_dtype)

    def explain(self, name: str, how: str) -> StoreError:
        if not self._location.names():
            return errors.removed(self._location)
        if catalog.is_superseded(self._location, self._generation):
            return errors.replaced(self._location)
        return errors.damaged(self._location, f"chunk {self.path}/{name}", how)


def open_arrays(
    location: Location, generation: Generation, manifest: dict[str, Any], kind: type = ZarrArray
) -> dict[str, ZarrArray]:
    """The arrays of a generation, none of whose chunks is lost."""
    present = location.keys_under(generation.folder) | location.keys_under()
    arrays = {path: kind(location, generation, path, e) for path, e in manifest["arrays"].items()}
    for array in arrays.values():
        for name in array.checksums:
            if present.isdisjoint(array.keys(name)):
                raise array.explain(name, "lost")
    return arrays


def open_copy(location: Location) -> xr.Dataset | None:
    """A result that xarray's `to_zarr` wrote, or None. It has no checksums."""
    if location.is_file() or not any(map(location.is_file, (METADATA, ".zgroup"))):
        return None
    with contextlib.suppress(ValueError, KeyError, TypeError):
        options = None if location.is_local else location.options or None
        copy = xr.open_zarr(location.address, consolidated=False, storage_options=options)
        if not {"format_version", "method"} <= copy.attrs.keys():
            return None
        # Unlike our arrays, those of a copy keep their chunks in a folder.
        root = json.dumps(catalog.read_root(location))
        if (marker := copy.attrs.pop(MARKER, None)) and '"separator": "."' in root:
            raise errors.damaged(location, f"folder {CATALOG}", "lost")
        if isinstance(marker, str):  # It was copied from a NetCDF file.
            for key in copy.attrs.keys() & json.loads(marker)["json_attributes"]:
                copy.attrs[key] = json.loads(copy.attrs[key])
        return copy
    return None
