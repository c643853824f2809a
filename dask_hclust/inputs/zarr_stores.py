"""The stores of Zarr input: where they are, whether they are whole, and keeping them unharmed.

Zarr reads whatever it does not find as the fill value, so nothing else would tell of a loss.
"""

from __future__ import annotations

import base64
import contextlib
import math
import os
import posixpath
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.blocks.dask_private import block_type, wrapped_arrays
from dask_hclust.inputs.arrays import chunk_variable, zarr_behind
from dask_hclust.inputs.conventions import NODATA, without_missing
from dask_hclust.inputs.limits import MAX_CHUNKS, require_readable
from dask_hclust.inputs.places import stamp
from dask_hclust.inputs.points import Points
from dask_hclust.store.secrets import without_secrets
from dask_hclust.store.zarr_private import (
    dimension_names,
    exist,
    files_under,
    get_all,
    innermost,
    is_open,
    keys_under,
    was_made_for_writing,
)

_NO_CHUNK = 2**64 - 1  # in a shard's index
_TALL = 10  # rows for each column, from which an array is a table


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
        return os.path.abspath(url[7:]) if url.startswith("file://") else without_secrets(url)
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
    if strict and was_made_for_writing(zipped) and not is_open(zipped):
        raise ValueError(
            f"The input reads {zipped.path} through a closed ZipStore that was made for writing. "
            "Pass the archive's path, or open it again with mode='r'."
        )
    return was_made_for_writing(zipped) and is_open(zipped)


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


def safely_lazy(data: Any, behind: Mapping[Any, Sequence[Any]]) -> Any:
    """A Dask array or an xarray object, lazy where Zarr holds it and safe to send to workers.

    `behind` has each variable's Zarr arrays, and under None those of an array's own values.
    """
    if any(is_being_written(array.store, strict=True) for own in behind.values() for array in own):
        return data.compute(scheduler="threads")  # a worker would open the archive and empty it
    if isinstance(data, xr.Dataset):
        unchunked = (
            n for n in data.data_vars if n in behind and data[n].ndim and not data[n].chunks
        )
        return data.assign({name: chunk_variable(data.variables[name]) for name in unchunked})
    if isinstance(data, xr.DataArray):
        is_unchunked = None in behind and data.ndim and not data.chunks
        return (
            data.copy(deep=False, data=chunk_variable(data.variable).data) if is_unchunked else data
        )
    # Dask's from_zarr drops the attributes. Once its values were changed, they may not hold.
    whole = wrapped_arrays(data).get(data.name)
    if isinstance(whole, zarr.Array):
        return without_missing(data, stored_attributes(whole), {"dtype": data.dtype}, "The input")
    return data


def stored_attributes(array: Any) -> dict[str, Any]:
    """With `_FillValue` as a number."""
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    if array.dtype.kind not in "iuf":
        attrs.pop("_FillValue", None)
    elif isinstance(fill := attrs.get("_FillValue"), str):
        # xarray writes a float64 in base64, which ends in padding; other writers spell "NaN".
        packed = fill.endswith("=") and struct.unpack("<d", base64.b64decode(fill))
        attrs["_FillValue"] = packed[0] if packed else float(fill)
    return attrs


def regular_chunks(array: Any) -> tuple[int, ...] | None:
    """None on a rectilinear grid."""
    try:
        return array.chunks
    except NotImplementedError:
        return None


def _chunk_lengths(array: Any, *, stored: bool = False) -> tuple[tuple[int, ...], ...]:
    """Along each axis, of the chunks, or of the `stored` files, which may be shards of them."""
    try:
        steps = (stored and array.shards) or array.chunks
    except NotImplementedError:  # a rectilinear grid
        return array.write_chunk_sizes if stored else array.read_chunk_sizes
    pairs = [(size, max(step, 1)) for size, step in zip(array.shape, steps, strict=True)]
    if (count := math.prod(-(-size // step) for size, step in pairs)) > MAX_CHUNKS:
        raise ValueError(
            f"{_name(array)} has {count:,} chunks, and the limit is {MAX_CHUNKS:,}. Store it in "
            "larger chunks."
        )
    return tuple(
        (step,) * (size // step) + (size % step,) * bool(size % step) for size, step in pairs
    )


def _name(array: Any) -> str:
    return location(array) or "The Zarr array"


def guarded(points: Points, absent_chunks: str | None) -> Points:
    """The points once their stores are found whole, in blocks that fail where those are unseen."""
    weighing, choosing = zarr_behind(points.weights), zarr_behind(points.chosen)
    sides = (regular_chunks(a) or map(max, a.read_chunk_sizes) for a in points.stored)
    sizes = [math.prod(own) * a.dtype.itemsize for own, a in zip(sides, points.stored, strict=True)]
    require_readable(chunk_bytes := max([points.chunk_bytes, *sizes]))
    is_table = len(points.grid.dims) == 1 and absent_chunks != "fill"
    tables = [a for a in points.stored if is_table and _holds_rows(a, points)]
    stored = {
        id(a): _stored_chunks(a)
        for a in (*points.stored, *weighing, *choosing)
        if _sharding(a) or any(a is t for t in tables)
    }
    matrix = points.matrix
    for array, gaps in _absent_rows(tables, stored, points):
        if absent_chunks is None:
            raise ValueError(
                f"The chunks of {_name(array)} that hold rows {gaps[0, 0]:,} to {gaps[0, 1] - 1:,} "
                f"are absent, so {np.diff(gaps).sum():,} points in all would be the fill value, "
                f"{array.fill_value}. If the store is incomplete, write it again, or leave those "
                "rows out with read_options={'absent_chunks': 'missing'}. If they are real, "
                "pass read_options={'absent_chunks': 'fill'}."
            )
        if array.shape[_row_axis(array, points)] != matrix.shape[0]:
            raise ValueError(
                f"The points are not the rows of {_name(array)} as it has them, so its absent "
                "chunks cannot be left out. Pass the array itself, or fill those chunks with NaN."
            )
        starts = np.cumsum([0, *matrix.chunks[0]])
        matrix = matrix.map_blocks(_blank_rows, gaps=gaps, starts=starts, meta=np.empty((0, 0)))
    return replace(
        points,
        matrix=_witnessed(matrix, points.stored),
        weights=_witnessed(points.weights, weighing),
        chosen=_witnessed(points.chosen, choosing),
        chunk_bytes=chunk_bytes,
    )


def _holds_rows(array: Any, points: Points) -> bool:
    """Whether it is a column or a table of the points, and not an image that they were made of."""
    if array.ndim != 2:
        return array.ndim == 1
    n_rows, width = array.shape
    return (
        points.matrix.shape[0] in array.shape
        or width == points.n_features
        or n_rows >= _TALL * width
    )


def _row_axis(array: Any, points: Points) -> int:
    return int(array.shape[0] != points.matrix.shape[0] == array.shape[-1])


def _absent_rows(
    tables: Sequence[Any], stored: Mapping[int, np.ndarray], points: Points
) -> Iterator[tuple[Any, np.ndarray]]:
    """An array, and the ranges of its rows in which every feature is absent and not missing."""
    lengths = [array.shape[_row_axis(array, points)] for array in tables]
    sets: dict[Any, list[Any]] = {}  # of the arrays that lie side by side
    for array, length in zip(tables, lengths, strict=True):
        is_alone = array.size >= length * points.n_features
        sets.setdefault((length, is_alone and id(array)), []).append(array)
    for (length, _), arrays in sets.items():
        if sum(a.size for a in arrays) < length * points.n_features or any(
            map(_fill_is_missing, arrays)
        ):
            continue
        ends = [np.cumsum(_chunk_lengths(a)[_row_axis(a, points)]) for a in arrays]
        borders = np.unique(np.concatenate([[0], *ends])).astype(np.int64)
        is_gap = np.ones(len(borders) - 1, bool)
        for array, own in zip(arrays, ends, strict=True):
            by_row = np.moveaxis(stored[id(array)], _row_axis(array, points), 0)
            has_any: Any = by_row.any(axis=tuple(range(1, array.ndim)))
            is_gap &= ~has_any[own.searchsorted(borders[:-1], "right")]
        if is_gap.any():
            yield arrays[0], borders[np.diff(is_gap, prepend=False, append=False)].reshape(-1, 2)


def _fill_is_missing(array: Any) -> bool:
    fill, attrs = array.fill_value, stored_attributes(array)
    if array.metadata.zarr_format == 2 and dimension_names(array) and fill is not None:
        return True  # as xarray marks it; a fill of 0 is settled where it is read
    declared = (np.ravel(value).tolist() for key, value in attrs.items() if NODATA.fullmatch(key))
    return fill != fill or any(fill in values for values in declared)


def _blank_rows(block: Any, gaps: np.ndarray, starts: np.ndarray, block_id: Any = None) -> Any:
    rows = starts[block_id[0]] + np.arange(len(block))
    is_absent = gaps.ravel().searchsorted(rows, "right") % 2 == 1
    return np.where(is_absent[:, None], np.nan, np.ma.filled(block.astype(np.float64), np.nan))


def _witnessed(array: Any, stored: Sequence[Any]) -> Any:
    if not stored:
        return array
    return array.map_blocks(Witness.of(stored), name=unique_name("stored"), meta=block_type(array))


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
            if place is not None and get_all(array.store, [key])[0] is not None:
                documents.append((array.store, key, place))
        return cls(tuple(documents))

    def __call__(self, block: Any) -> Any:
        for store, key, place in self.documents:
            if get_all(store, [key])[0] is None:
                raise FileNotFoundError(
                    f"{place} is not there for the process that reads it, so it would read as "
                    "fill values. Put the input where every worker sees it, under the same "
                    "absolute path or URL."
                )
        return block


def remote_stamps(array: Any) -> Any:
    """What changes when any file of an array at a URL is written."""
    store = innermost(array.store)
    if not (isinstance(store, FsspecStore) and store.supports_listing):
        return None
    store.fs.invalidate_cache()
    with contextlib.suppress(PermissionError):  # a store may allow reading but not listing
        found = files_under(store, posixpath.join(store.path, array.path))
        return sorted((path, *stamp(details)) for path, details in found.items())
    return None


def _sharding(array: Any) -> Any:
    codecs: Any = getattr(array.metadata, "codecs", ())
    return codecs[0] if len(codecs) == 1 and hasattr(codecs[0], "index_codecs") else None


def _stored_chunks(array: Any) -> np.ndarray:
    """Whether each chunk is there, in shards too. A shard that was cut short is refused."""
    prefix, store = f"{array.path}/" if array.path else "", array.store
    is_stored = np.zeros(list(map(len, _chunk_lengths(array))), bool)
    if (sharding := _sharding(array)) is None:
        try:  # Zarr's nchunks_initialized is quadratic in the number of chunks
            listed = keys_under(store, prefix) if store.supports_listing else ()
        except (OSError, NotImplementedError):
            listed = ()  # a store may allow reading but not listing
        names = {key.removeprefix(prefix) for key in listed}
        if names & {"zarr.json", ".zarray"}:
            for name in names:
                place = tuple(map(int, re.findall(r"\d+", name)))
                if len(place) == array.ndim and array.metadata.encode_chunk_key(place) == name:
                    is_stored[tuple(slice(at, at + 1) for at in place)] = True
            return is_stored
    lengths = _chunk_lengths(array, stored=True)
    files = {
        prefix + array.metadata.encode_chunk_key(at): at for at in np.ndindex(*map(len, lengths))
    }
    if sharding is None:
        return np.reshape(exist(store, list(files)), is_stored.shape)
    counts = [
        -(-np.array(axis) // step) for axis, step in zip(lengths, sharding.chunk_shape, strict=True)
    ]
    ends = [np.cumsum(axis) for axis in counts]
    for place, offsets in _shard_indexes(array, sharding, list(files.items())):
        region = [
            slice(end[at] - n[at], end[at]) for end, n, at in zip(ends, counts, place, strict=True)
        ]
        part = is_stored[tuple(region)]
        part[...] = offsets[tuple(map(slice, part.shape))] != _NO_CHUNK
    return is_stored


def _shard_indexes(
    array: Any, sharding: Any, shards: list[tuple[str, tuple[int, ...]]]
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each shard that is there, its place and the offset of each of its chunks."""
    try:
        wholes = [array.shards] * len(shards)
    except NotImplementedError:
        edges = array.metadata.chunk_grid.chunk_shapes  # newer Zarr has them in runs
        grid = [list(axis.expand()) if hasattr(axis, "expand") else axis for axis in edges]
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
    parts = [RangeByteRequest(0, n) if at_start else SuffixByteRequest(n) for n in sizes.values()]
    for (key, place), index in zip(shards, get_all(array.store, list(sizes), parts), strict=True):
        if index is None:
            continue
        if len(index) < sizes[key]:
            raise ValueError(
                f"The shard {key} of {_name(array)} is empty or cut short, "
                "and would read as fill values. Write or copy the store again."
            )
        entries = np.frombuffer(index.to_bytes()[: sizes[key] - checksum], "<u8")
        yield place, entries[::2].reshape(sides[key])
