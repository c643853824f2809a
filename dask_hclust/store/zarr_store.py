"""A generation as a Zarr group: written in the catalog, then put at the top of the store.

Zarr encodes each chunk in memory, and the bytes are moved here. Left to itself it reads a missing
chunk as zeros, and keeps writing on its own event loop after an interrupt.
"""

import contextlib
import json
import os
import re
import zlib
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from dask_hclust.blocks.chunks import Region
from dask_hclust.store import catalog
from dask_hclust.store.catalog import (
    CATALOG,
    FORMAT_VERSION,
    MARKER,
    METADATA,
    Generation,
    StoreError,
)
from dask_hclust.store.datasets import Plain
from dask_hclust.store.location import Location, Privacy, in_threads
from dask_hclust.store.stored_arrays import Chunking, StoredArray, write_on_workers

_GROUP = {"zarr_format": 3, "node_type": "group"}
_KEYS: Any = {"name": "default", "configuration": {"separator": "."}}
_OF_AN_ARRAY = re.compile(r"zarr\.json|c(\.\d+)*")
_SPARE_TRIES = 8


def _in_memory(files: dict[str, Any], layout: Chunking, **details: Any) -> Any:
    """A Zarr array whose store is the dict."""
    import zarr  # which is slow to import
    from zarr.codecs import BloscCodec, Crc32cCodec

    dtype = layout.stored_dtype
    return zarr.create_array(
        files,
        shape=layout.shape,
        chunks=layout.chunks,
        dtype=str if dtype.kind == "T" else dtype,
        # What other readers get for a lost chunk: not 0, which is a cluster's label.
        fill_value=np.iinfo(dtype).min if dtype.kind == "i" else {"f": np.nan}.get(dtype.kind),
        filters=None,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding=_KEYS,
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

    def write_document(key: str) -> None:
        location.write(f"{folder}/{key}", json.dumps(documents[key]).encode(), flush=flush)

    in_threads(write_document, documents)
    writers = {
        path: partial(_write_chunk, location, f"{folder}/{path}", array.layout, flush)
        for path, array in plain.arrays.items()
    }
    checksums = write_on_workers(plain.arrays, writers, partial(_sees, location, folder))

    def write(piece: tuple[str, Region, np.ndarray]) -> None:
        path, chunk, block = piece
        checksums[path][plain.arrays[path].layout.chunk_name(chunk)] = writers[path](chunk, block)

    left = plain.arrays.items()
    in_threads(write, ((path, *own) for path, a in left for own in a.blocks(skip=checksums[path])))
    entries = {path: a.layout.to_manifest(checksums[path]) for path, a in plain.arrays.items()}
    return plain.description | {"arrays": entries}


def _sees(location: Location, folder: str) -> bool:
    """Whether this process reaches the very store: no other has a generation of this name."""
    try:
        is_writable = not location.is_local or os.access(location.path_of(folder), os.W_OK)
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


def check_nothing_added(location: Location, paths: Collection[str]) -> None:
    """Refuse to save arrays at these paths if that would harm what a user has put in the store."""
    before = catalog.generations(location, catalog.RESULT)
    names = {name for name in location.names() or () if not catalog.ENTRY.fullmatch(name)}
    ours = names & _published(location, before)
    # Other files stay. But a variable or a group would seem to belong to the new result.
    theirs = {
        name
        for name in names - ours - {CATALOG, METADATA}
        if name in paths or location.is_file(f"{name}/{METADATA}")
    }
    for key in location.keys_under(*ours) if ours else ():
        if not _OF_AN_ARRAY.fullmatch(inner := key.partition("/")[2]):
            theirs |= set() if catalog.LITTER.fullmatch(inner) else {key}
    if theirs and catalog.generations(location, catalog.RESULT) == before:
        raise catalog.added_to(location, theirs)


def privacy_of(location: Location) -> Privacy:
    """Whom the result in a store keeps out."""
    if not location.can_rename:
        return Privacy()
    results = catalog.generations(location, catalog.RESULT)
    paths = [*_published(location, results)]
    paths += [each.folder for each in results if not each.folder.startswith(CATALOG)]
    return location.privacy([METADATA, *paths, *location.keys_under(*paths)] if paths else [])


def _published(location: Location, generations: list[Generation]) -> set[str]:
    """The arrays that these generations may have put on top."""
    names = set()
    for generation in generations:
        if generation.is_complete and generation.folder.startswith(CATALOG):
            with contextlib.suppress(StoreError):
                names |= {*catalog.read_manifest(location, generation)["arrays"]}
    return names or {*own_members(catalog.read_root(location))}


def own_members(root: dict[str, Any]) -> dict[str, Any]:
    """The arrays of a group that are written as ours are. xarray lists a user's with them."""
    with contextlib.suppress(KeyError, TypeError, AttributeError):
        members = root["consolidated_metadata"]["metadata"].items()
        return {
            path: member
            for path, member in members
            if member.get("chunk_key_encoding") == _KEYS and {"name": "crc32c"} in member["codecs"]
        }
    return {}


def publish(location: Location, generation: Generation, paths: list[str]) -> None:
    """Put a committed generation where other readers look. `open_result` does not depend on it."""
    try:
        _replace_top(location, generation, paths)
    except OSError as error:
        if catalog.is_superseded(location, generation):
            raise catalog.overtaken(location) from None
        raise StoreError(
            f"The result is saved in {location.url}, but only open_result finds it, as its arrays "
            f"could not be put in place ({error}). Other readers find the earlier result or none. "
            "Open it and save it again, with overwrite=True, to mend that."
        ) from error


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
        location.each(partial(_take_down, location, generation), names)
    pointer = _GROUP | {"attributes": {"manifest": f"{generation.name}.json"}}
    location.write(f"{CATALOG}/{METADATA}", json.dumps(pointer).encode())
    for names in (paths, [METADATA]):
        location.each(lambda name: location.transfer(f"{folder}/{name}", name), names)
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
        from zarr.buffer.cpu import Buffer

        files: dict[str, Any] = {}
        array = _in_memory(files, self.layout)
        files[self.layout.chunk_name(chunk)] = Buffer.from_bytes(data)
        return np.asarray(array[chunk], self.layout.stored_dtype)

    def explain(self, name: str, how: str) -> StoreError:
        if self._location.lists_all and not self._location.names():
            return catalog.removed(self._location)
        if catalog.is_superseded(self._location, self._generation):
            return catalog.replaced(self._location)
        return catalog.damaged(self._location, f"chunk {self.path}/{name}", how)


def open_arrays(
    location: Location, generation: Generation, manifest: dict[str, Any], kind: type = ZarrArray
) -> dict[str, ZarrArray]:
    """The arrays of a generation, none of whose chunks is lost."""
    arrays = {path: kind(location, generation, path, e) for path, e in manifest["arrays"].items()}
    if not location.lists_all:
        return arrays
    # In the order in which they move.
    present = location.keys_under(generation.folder) | location.keys_under(*arrays)
    for array in arrays.values():
        for name in array.checksums:
            if present.isdisjoint(array.keys(name)):
                raise array.explain(name, "lost")
    return arrays
