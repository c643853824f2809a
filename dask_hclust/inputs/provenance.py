"""The Zarr arrays that an input reads: where they are, and whether they are whole."""

from __future__ import annotations

import itertools
import os
import posixpath
from collections.abc import Iterable
from typing import Any

import zarr
from zarr.core.sync import collect_aiterator
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from dask_hclust.execution.alerts import warn
from dask_hclust.inputs.files import absolute


def location(node: zarr.Array | zarr.Group) -> str | None:
    """The absolute path or URL of an array or group; None for a store in memory."""
    store = node.store
    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, ZipStore):
        return absolute(os.fspath(store.path))
    if isinstance(store, LocalStore):
        return absolute(os.fspath(store.root / node.path))
    if isinstance(store, FsspecStore):
        return absolute(store.fs.unstrip_protocol(posixpath.join(store.path, node.path)))
    return None


def inspect_sources(lazy_arrays: Iterable[Any]) -> str | None:
    """Warn of absent chunks behind Dask arrays or xarray variables, and say where they are."""
    arrays = {id(array): array for lazy in lazy_arrays for array in zarr_arrays_behind(lazy)}
    for array in arrays.values():
        _warn_of_absent_chunks(array)
    places = [place for array in arrays.values() if (place := location(array))]
    if len(set(places)) > 1 and len(groups := set(map(posixpath.dirname, places))) == 1:
        (group,) = groups
        if all(array.path for array in arrays.values()):
            return group
    return places[0] if places else None


def zarr_arrays_behind(lazy: Any) -> list[zarr.Array]:
    """Look through Dask's and xarray's wrappers, as neither records a variable's store."""
    data = getattr(lazy, "_data", lazy)
    layers = getattr(getattr(data, "dask", None), "layers", None)
    if layers is None:
        wrapped = [data]
    else:
        # from_array keeps its argument alone in a layer named so.
        wrapped = [layers[name].get(name) for name in layers if str(name).startswith("original-")]
    return [array for array in map(_unwrap, wrapped) if array is not None]


def _unwrap(wrapper: Any) -> zarr.Array | None:
    while type(wrapper).__module__.startswith("xarray."):
        wrapper = getattr(wrapper, "array", getattr(wrapper, "_array", None))
    return wrapper if isinstance(wrapper, zarr.Array) else None


def _warn_of_absent_chunks(array: zarr.Array) -> None:
    # Zarr's nchunks_initialized is quadratic in the number of chunks.
    if not array.store.supports_listing:
        return
    prefix = f"{array.path}/" if array.path else ""
    try:
        steps = array.shards or array.chunks
        stored = set(collect_aiterator(array.store.list_prefix(prefix)))
    except (OSError, NotImplementedError):
        return  # a store may allow reading but not listing
    if not stored:
        return  # not even the metadata was listed, so the listing says nothing
    counts = [-(-size // max(step, 1)) for size, step in zip(array.shape, steps, strict=True)]
    total = absent = 0
    for chunk in itertools.product(*map(range, counts)):
        total += 1
        absent += prefix + array.metadata.encode_chunk_key(chunk) not in stored
    if absent:
        warn(
            f"{absent} of the {total} {'shards' if array.shards else 'chunks'} of "
            f"{location(array) or 'the Zarr array'} are absent, and read as the fill value "
            f"({array.fill_value}). Zarr omits a chunk that holds only that value; if that is "
            "not the reason, the store is incomplete and must be written again."
        )
