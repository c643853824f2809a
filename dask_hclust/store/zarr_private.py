"""All that is used of Zarr beyond what it promises."""

import asyncio
from collections.abc import Sequence
from typing import Any

from zarr.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import WrapperStore

_AT_ONCE = 32  # requests


def dimension_names(array: Any) -> tuple[str, ...] | None:
    """None if some axis has no name."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = tuple(names or ())
    return names if len(names) == array.ndim and all(names) else None


def get_all(store: Any, keys: Sequence[str], parts: Sequence[Any] | None = None) -> list[Any]:
    """The buffer under each key, or its given range of bytes; None where a key is absent."""
    pairs = zip(keys, parts or [None] * len(keys), strict=True)
    return _in_batches(store.get, [(key, default_buffer_prototype(), part) for key, part in pairs])


def exist(store: Any, keys: Sequence[str]) -> list[bool]:
    return _in_batches(store.exists, [(key,) for key in keys])


def _in_batches(request: Any, arguments: list[tuple[Any, ...]]) -> list[Any]:
    async def batch(some: list[tuple[Any, ...]]) -> list[Any]:
        return await asyncio.gather(*(request(*own) for own in some))

    starts = range(0, len(arguments), _AT_ONCE)
    return [answer for at in starts for answer in sync(batch(arguments[at : at + _AT_ONCE]))]


def keys_under(store: Any, prefix: str) -> Sequence[str]:
    return collect_aiterator(store.list_prefix(prefix))


def files_under(store: Any, path: str) -> dict[str, Any]:
    """fsspec's details of each file. The store's file system lives on Zarr's own event loop."""
    return sync(store.fs._find(path, detail=True))


def innermost(store: Any) -> Any:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def was_made_for_writing(zipped: Any) -> bool:
    return zipped._zmode != "r"


def is_open(zipped: Any) -> bool:
    return zipped._is_open
