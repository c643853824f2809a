"""The stores of Zarr input: where they are, whether they are whole, and keeping them unharmed."""

from __future__ import annotations

import asyncio
import itertools
import math
import os
import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from dask_hclust.execution.alerts import warn

_AT_ONCE = 32  # requests
_NO_CHUNK = 2**64 - 1  # in a shard's index


def innermost(store: Any) -> Any:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def _file_systems(store: Any) -> Iterator[Any]:
    """The links of an fsspec chain, from the outside in."""
    fs = getattr(innermost(store), "fs", None)
    while fs is not None:
        yield fs
        fs = vars(fs).get("sync_fs") or vars(fs).get("fs")


def location(node: Any) -> str | None:
    """The absolute path or URL of an array, a group or a store; None if it is in memory."""
    is_node = isinstance(node, zarr.Array | zarr.Group)
    store, inside = (innermost(node.store), node.path) if is_node else (innermost(node), "")
    if isinstance(store, ZipStore):
        return os.path.abspath(store.path)
    if isinstance(store, LocalStore):
        return os.path.abspath(store.root / inside)
    if isinstance(store, FsspecStore):
        path = posixpath.join(store.path, inside)
        for fs in _file_systems(store):
            if archive := vars(fs).get("of"):
                fs, path = getattr(archive, "fs", fs), getattr(archive, "path", path)
                break
            if "dir" in fs.protocol and "path" in vars(fs):
                path = posixpath.join(fs.path, path.lstrip("/"))
        url = fs.unstrip_protocol(path).rstrip("/")
        return os.path.abspath(url[7:]) if url.startswith("file://") else url
    if (objects := getattr(store, "store", None)) is not None and hasattr(objects, "prefix"):
        path = posixpath.join(str(objects.prefix or ""), inside).rstrip("/")  # obstore's
        config = getattr(objects, "config", {})
        protocol = {"S3Store": "s3", "GCSStore": "gs", "AzureStore": "az"}.get(
            type(objects).__name__
        )
        bucket = config.get("bucket") or config.get("container_name")
        return f"{protocol}://{bucket}/{path}" if protocol else os.path.abspath(path)
    return None


def is_being_written(store: Any, *, strict: bool = False) -> bool:
    """Whether it is an archive that is open for writing, which only this process can read.

    With `strict`, one that was closed is refused: the next read would open and empty it.
    """
    zipped = innermost(store)
    if not isinstance(zipped, ZipStore):
        return any(vars(fs).get("mode", "r") in ("w", "a", "x") for fs in _file_systems(store))
    if strict and zipped._zmode != "r" and not zipped._is_open:
        raise ValueError(
            f"The input reads {zipped.path} through a closed ZipStore that was made for writing. "
            "Pass the archive's path, or open it again with mode='r'."
        )
    return zipped._zmode != "r" and zipped._is_open


def read_only(store: Any) -> Any:
    """A twin that cannot write, and that means the same after `chdir` and on a worker."""
    if is_being_written(store):
        return store
    inner = innermost(store)
    if isinstance(inner, ZipStore):
        return ZipStore(inner.path.absolute(), mode="r")
    if type(store) is LocalStore:
        return LocalStore(store.root.absolute(), read_only=True)
    try:
        return store if store.read_only else store.with_read_only(True)
    except NotImplementedError:
        return store


def chunk_lengths(array: Any, *, stored: bool = False) -> tuple[tuple[int, ...], ...]:
    """Along each axis, of the chunks, or of the `stored` files, which may be shards of them."""
    try:
        steps = (stored and array.shards) or array.chunks
    except NotImplementedError:  # a rectilinear grid
        return array.write_chunk_sizes if stored else array.read_chunk_sizes
    return tuple(
        tuple(min(step, size - start) for start in range(0, size, max(step, 1)))
        for size, step in zip(array.shape, steps, strict=True)
    )


class Indexable:
    """For Dask, which asks a Zarr array for its `shards`: an error if they are rectilinear."""

    def __init__(self, array: zarr.Array) -> None:
        self.zarr_array = array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype

    def __getitem__(self, region: Any) -> Any:
        return self.zarr_array[region]


@dataclass(frozen=True)
class Witness:
    """Passes a block on if this process sees the arrays' metadata, as the caller did."""

    documents: tuple[tuple[Any, str, str], ...]  # (store, key, a name for it)

    @classmethod
    def of(cls, arrays: Iterable[zarr.Array]) -> Witness:
        documents = []
        for array in arrays:
            name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
            key, place = posixpath.join(array.path, name), location(array)
            if place is not None and _get(array.store, [key])[0] is not None:
                documents.append((array.store, key, place))
        return cls(tuple(documents))

    def __call__(self, block: Any) -> Any:
        for store, key, place in self.documents:
            if _get(store, [key])[0] is None:
                raise FileNotFoundError(
                    f"{place} is not there for the process that reads it, so it would read as "
                    "fill values. Put the input where every worker sees it, under the same "
                    "absolute path or URL."
                )
        return block


def inspect_chunks(array: Any) -> None:
    """Warn of absent chunks, in shards too, and refuse a shard that was cut short."""
    prefix = f"{array.path}/" if array.path else ""
    lengths = chunk_lengths(array, stored=True)
    places = list(np.ndindex(*map(len, lengths)))
    keys = [prefix + array.metadata.encode_chunk_key(place) for place in places]
    stored = _stored(array.store, prefix, keys)
    codecs: Any = getattr(array.metadata, "codecs", ())
    sharding = codecs[0] if len(codecs) == 1 and hasattr(codecs[0], "index_codecs") else None
    total, absent = len(keys), len(keys) - len(stored)
    if sharding is not None:
        total = absent = 0
        for at in range(0, len(keys), _AT_ONCE):
            batch = [(keys[n], places[n]) for n in range(at, min(at + _AT_ONCE, len(keys)))]
            for n_chunks, n_absent in _count_in_shards(array, sharding, lengths, batch):
                total, absent = total + n_chunks, absent + n_absent
    if absent:
        warn(
            f"{absent} of the {total} chunks of {location(array) or 'the Zarr array'} are absent, "
            f"and read as the fill value ({array.fill_value}). Zarr omits a chunk that holds only "
            "that value; if that is not the reason, the store is incomplete and must be written "
            "again."
        )


def _stored(store: Any, prefix: str, keys: list[str]) -> set[str]:
    try:  # Zarr's nchunks_initialized is quadratic in the number of chunks
        listed = set(collect_aiterator(store.list_prefix(prefix))) if store.supports_listing else ()
    except (OSError, NotImplementedError):
        listed = ()  # a store may allow reading but not listing
    if any(f"{prefix}{name}" in listed for name in ("zarr.json", ".zarray")):
        return set(keys).intersection(listed)
    return set(itertools.compress(keys, _each(store.exists, keys)))


def _count_in_shards(
    array: Any, sharding: Any, lengths: Any, shards: list[tuple[str, tuple[int, ...]]]
) -> Iterator[tuple[int, int]]:
    """For each shard, (the chunks that lie within the array, how many of them are absent)."""
    try:
        wholes = [array.shards] * len(shards)
    except NotImplementedError:
        grid = array.metadata.chunk_grid.chunk_shapes
        wholes = [
            [a if isinstance(a, int) else a[n] for a, n in zip(grid, at, strict=True)]
            for _, at in shards
        ]
    checksum = 4 * (len(sharding.index_codecs) - 1)
    at_start = getattr(sharding.index_location, "value", sharding.index_location) == "start"
    sides = {
        key: np.floor_divide(whole, sharding.chunk_shape)
        for (key, _), whole in zip(shards, wholes, strict=True)
    }
    sizes = {key: 16 * math.prod(counts.tolist()) + checksum for key, counts in sides.items()}

    def index_of(key: str) -> Any:
        part = RangeByteRequest(0, sizes[key]) if at_start else SuffixByteRequest(sizes[key])
        return array.store.get(key, default_buffer_prototype(), part)

    for (key, place), index in zip(shards, _each(index_of, list(sides)), strict=True):
        used = [
            -(-axis[n] // step)
            for axis, n, step in zip(lengths, place, sharding.chunk_shape, strict=True)
        ]
        if index is None:
            yield math.prod(used), math.prod(used)
            continue
        if len(index) < sizes[key]:
            raise ValueError(
                f"The shard {key} of {location(array) or 'the Zarr array'} is empty or cut short, "
                "and would read as fill values. Write or copy the store again."
            )
        entries = np.frombuffer(index.to_bytes()[: sizes[key] - checksum], "<u8")
        offsets = entries[::2].reshape(sides[key])[tuple(map(slice, used))]
        yield offsets.size, int(np.count_nonzero(offsets == _NO_CHUNK))


def _get(store: Any, keys: list[str]) -> list[Any]:
    return _each(lambda key: store.get(key, default_buffer_prototype()), keys)


def _each(request: Any, keys: list[str]) -> list[Any]:
    async def batch(some: list[str]) -> list[Any]:
        return await asyncio.gather(*map(request, some))

    starts = range(0, len(keys), _AT_ONCE)
    return [answer for at in starts for answer in sync(batch(keys[at : at + _AT_ONCE]))]
