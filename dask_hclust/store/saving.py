"""Saving and opening a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dask_hclust.store import catalog
from dask_hclust.store.catalog import RESULT
from dask_hclust.store.errors import StoreError
from dask_hclust.store.location import Location, StorageOptions, StoreLike, locate, overlaps

if TYPE_CHECKING:
    import xarray as xr


def check_target(
    store: StoreLike,
    *,
    overwrite: bool,
    source: str | Sequence[str] | None,
    storage_options: StorageOptions = None,
) -> str:
    """Raise unless a result may be saved to `store`; return its absolute path or URL.

    `source` is the path or URL of the input, if it has one. Nothing is written.
    """
    location = locate(store, storage_options)
    for place in [source] if isinstance(source, str) else source or ():
        if overlaps(location, place):
            raise ValueError(
                f"The store {location.url} is, contains or lies inside the input {place}. "
                "Save the result somewhere else."
            )
    _check_replaceable(location, overwrite)
    location.check_writable()
    return location.url


def _check_replaceable(location: Location, overwrite: bool) -> None:
    if catalog.current_generation(catalog.list_store(location), RESULT) and not overwrite:
        raise FileExistsError(
            f"{location.url} already holds a result. "
            "Pass overwrite=True to replace it, or choose another store."
        )


def save_result(
    dataset: xr.Dataset,
    store: StoreLike,
    *,
    overwrite: bool = False,
    source: str | Sequence[str] | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Save a result. Whatever goes wrong, the store holds the earlier result whole, or this one."""
    from dask_hclust.store.datasets import write_dataset
    from dask_hclust.store.group import GroupWriter

    check_target(store, overwrite=overwrite, source=source, storage_options=storage_options)
    location = locate(store, storage_options)
    # Waiting for the disk is worth its time only when an earlier result is about to be removed.
    replacing = catalog.current_generation(location.names(), RESULT) is not None
    with catalog.new_generation(location, RESULT) as generation:
        try:
            manifest = write_dataset(GroupWriter(location, generation, flush=replacing), dataset)
        except OSError as error:
            if catalog.is_superseded(location, generation):
                raise _overtaken(location) from error
            error.add_note(f"Nothing was saved to {location.url}; any earlier result is unchanged.")
            raise
        _check_replaceable(location, overwrite)  # Another writer may have finished meanwhile.
        if not catalog.commit(location, generation, manifest):
            raise _overtaken(location)
    catalog.remove_checkpoints(location)


def _overtaken(location: Location) -> StoreError:
    return StoreError(
        f"Another save to {location.url} ran at the same time, and the store holds its result. "
        "Save again, or give each writer its own store."
    )


def open_result(store: StoreLike, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a saved result lazily, as a Dask-backed `xarray.Dataset`.

    `store` is a path or an fsspec URL. Raises `FileNotFoundError` if nothing is there, and
    `StoreError` if the store is unfinished, damaged, of a newer format or not a result. Each
    chunk is checked again when it is read.
    """
    location = locate(store, storage_options)
    while True:
        generation = _generation_to_open(location)
        try:
            return _open_generation(location, generation)
        except (FileNotFoundError, StoreError):
            if not catalog.is_superseded(location, generation):
                raise


def _generation_to_open(location: Location) -> str:
    names = catalog.list_store(location)
    if not names:
        raise FileNotFoundError(
            f"There is no result at {location.url}: it "
            f"{'does not exist' if names is None else 'is empty'}. Check the path."
        )
    generation = catalog.current_generation(names, RESULT)
    if generation is None:
        raise StoreError(
            f"The store {location.url} is unfinished: the job that writes it is still running, or "
            "was stopped. Wait for it, or run it again with the same store."
        )
    return generation


def _open_generation(location: Location, generation: str) -> xr.Dataset:
    from dask_hclust.store.datasets import read_dataset
    from dask_hclust.store.group import StoredArray

    manifest = catalog.read_manifest(location, generation)
    present = location.keys_under(generation)
    arrays = {
        path: StoredArray(location, generation, path, entry)
        for path, entry in manifest["arrays"].items()
    }
    for array in arrays.values():
        array.check_present(present)
    return read_dataset(manifest, arrays)
