"""Results in Zarr stores and NetCDF files. `docs/store.md` gives the format and the guarantees."""

import contextlib
import os
import tempfile
from collections.abc import Collection, Sequence

import xarray as xr

from dask_hclust.parameters import described
from dask_hclust.store import catalog, datasets, format_1, zarr_store
from dask_hclust.store.catalog import CATALOG, FORMAT_VERSION, MARKER, RESULT, StoreError
from dask_hclust.store.location import (
    Location,
    Privacy,
    StorageOptions,
    StoreLike,
    flush_file,
    locate,
    overlaps,
)
from dask_hclust.store.secrets import hiding_secrets, without_secrets

__all__ = ["FORMAT_VERSION", "StoreError", "check_target", "open_result", "save_result"]

_WORKSPACE_SUFFIX = ".partial"


def check_target(
    store: StoreLike,
    *,
    overwrite: bool,
    source: str | Sequence[str] | None,
    storage_options: StorageOptions = None,
    known: xr.Dataset | None = None,
) -> str:
    """Raise unless a result may be saved to `store`; return its absolute path or URL.

    `source` is where the input lies, if anywhere. `known` is the part of the result that a fit has
    at its start, such as the coordinates. Nothing is written. The URL keeps its password.
    """
    with hiding_secrets(store):
        location = locate(store, storage_options)
        if not location.lists_all:  # nothing else can be asked of a web server
            location.check_writable()
        workspace = workspace_of(location)
        for place in [source] if isinstance(source, str) else source or ():
            if overlaps(location, place) or overlaps(workspace, place):
                raise ValueError(
                    f"The store {location.url} is, contains or lies inside the input "
                    f"{without_secrets(place)}. Save the result somewhere else."
                )
        paths = () if known is None else datasets.flatten(known).arrays
        _check_replaceable(location, overwrite, paths)
        workspace.check_writable()
        return location.address


def privacy_of(location: Location) -> Privacy:
    """Whom the result that is there keeps out. All that is written in its place does so too."""
    if _is_netcdf(location):
        return location.privacy([""])
    return zarr_store.privacy_of(location)


def workspace_of(location: Location) -> Location:
    """Where unfinished work is kept: in a Zarr store itself, and beside a NetCDF file."""
    if not _is_netcdf(location):
        return location
    return Location(location.address + _WORKSPACE_SUFFIX, location.options)


def _is_netcdf(location: Location) -> bool:
    """As its name says. But format 1 is a folder under any name, and such a store stays one."""
    with contextlib.suppress(NotADirectoryError):
        is_named_so = location.url.lower().endswith(".nc")
        return is_named_so and (location.is_file() or location.names() is None)
    return False


def _check_replaceable(location: Location, overwrite: bool, paths: Collection[str] = ()) -> bool:
    """Raise unless arrays may be saved at these paths. True if that replaces a result."""
    names = catalog.check_ours(workspace := workspace_of(location))
    if workspace is not location:
        from dask_hclust.store import netcdf_file

        if is_taken := location.is_file():
            netcdf_file.check_nothing_added(location)
    elif is_taken := bool(names):
        zarr_store.check_nothing_added(location, paths)
        is_taken = catalog.current(location) is not None or _has_arrays_on_top(location)
    if is_taken and not overwrite:
        raise FileExistsError(
            f"{location.url} already holds a result. "
            "Pass overwrite=True to replace it, or choose another store."
        )
    return is_taken


def _has_arrays_on_top(location: Location) -> bool:
    """Then other programs read a result there, even if its manifest is lost."""
    return bool(catalog.read_root(location).get("consolidated_metadata"))


def save_result(
    dataset: xr.Dataset,
    store: StoreLike,
    *,
    overwrite: bool = False,
    source: str | Sequence[str] | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Save a result. Whatever goes wrong, the store holds the earlier result whole, or this one."""
    check_target(store, overwrite=overwrite, source=source, storage_options=storage_options)
    location = locate(store, storage_options)
    dataset = dataset.copy()
    dataset.attrs.pop(MARKER, None)  # from a store that plain xarray opened
    if "format_version" in dataset.attrs:
        dataset.attrs["format_version"] = FORMAT_VERSION
    save = _save_netcdf if _is_netcdf(location) else _save_zarr
    with hiding_secrets(store):
        save(location, datasets.flatten(dataset), overwrite)


def _save_zarr(location: Location, plain: datasets.Plain, overwrite: bool) -> None:
    # Waiting for the disk is worth its time only when an earlier result is about to be removed.
    is_replacing = _check_replaceable(location, overwrite, plain.arrays)
    privacy = privacy_of(location)
    with catalog.new_generation(location, RESULT, privacy) as generation:
        # Another writer may finish meanwhile, and then it removes this generation.
        try:
            manifest = zarr_store.write_group(location, generation, plain, flush=is_replacing)
        except FileNotFoundError:
            _check_replaceable(location, overwrite)
            raise
        _check_replaceable(location, overwrite, plain.arrays)
        catalog.require_current(location, generation)
        catalog.commit(location, generation, manifest)
    if privacy.closed:  # so far only the catalog's own folder has guarded them
        location.restrict(location.keys_under(CATALOG, folders=True), privacy)
    zarr_store.publish(location, generation, list(plain.arrays))
    catalog.remove(location, catalog.checkpoints(location))


def _save_netcdf(location: Location, plain: datasets.Plain, overwrite: bool) -> None:
    from dask_hclust.store import netcdf_file

    workspace, privacy = workspace_of(location), privacy_of(location)
    try:
        with (
            catalog.new_generation(workspace, RESULT, privacy) as generation,
            tempfile.TemporaryDirectory(
                dir=workspace.path_of(generation.folder) if location.is_local else None
            ) as scratch,
        ):
            netcdf_file.write_file(draft := os.path.join(scratch, "result.nc"), plain)
            if workspace.can_rename and workspace.names(generation.folder) is None:
                raise catalog.overtaken(location)  # which has removed the drafts before its own
            if location.can_rename and not location.is_local:  # an upload is not atomic there
                with location.using() as fs:
                    fs.put_file(draft, draft := workspace.path_of(f"{generation.folder}/result.nc"))
            if privacy.closed:
                workspace.restrict(workspace.keys_under(generation.folder), privacy)
            if _check_replaceable(location, overwrite) and location.is_local:
                flush_file(draft)
            with location.using() as fs:
                move = fs.mv if location.can_rename else fs.put_file
                (os.replace if location.is_local else move)(draft, location.path)
        outdated = [*catalog.older_than(workspace, generation), generation]
        catalog.remove(workspace, outdated + catalog.checkpoints(workspace))
    finally:
        with contextlib.suppress(OSError), workspace.using() as fs:  # unless they are in use
            for key in (CATALOG, "") if workspace.can_rename else ():
                fs.rmdir(workspace.path_of(key))


@described
def open_result(store: StoreLike, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a saved result lazily. It answers `result.hclust` as a fresh one does.

    Parameters
    ----------
    store
        The path or fsspec URL of a Zarr store, a NetCDF file, or a copy that `to_zarr` made.

    Returns
    -------
    xarray.Dataset
        Backed by Dask arrays. Each chunk is checked again when it is read.

    Raises
    ------
    FileNotFoundError
        If nothing is there.
    StoreError
        If the store is unfinished, damaged, of a newer format or not a result.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> points = [[0.0], [1.0], [2.0], [8.0], [9.0]]
    >>> result = dh.hdbscan(points, min_cluster_size=2, store="clusters.zarr")
    >>> dh.open_result("clusters.zarr").labels.values.tolist()
    [0, 0, 0, 1, 1]
    """
    with hiding_secrets(store):
        return _open(locate(store, storage_options))


def _is_file(location: Location) -> bool:
    try:
        return location.is_file()
    except PermissionError:  # credentials for the store's own prefix still list it
        if location.names():
            return False
        raise


def _open(location: Location) -> xr.Dataset:
    if _is_file(location):
        from dask_hclust.store import netcdf_file

        return netcdf_file.open_dataset(location)
    from dask_hclust.store import plain_zarr

    if not location.lists_all:
        result = _open_current(location)
        return plain_zarr.open_unlisted(location) if result is None else result
    try:
        names = catalog.check_ours(location)
    except catalog.ForeignStoreError:
        if (copy := plain_zarr.open_copy(location)) is None:
            raise
        return copy
    if (result := _open_current(location)) is not None:
        return result
    if names and _has_arrays_on_top(location):
        raise catalog.damaged(location, "manifest", "lost")
    if names or workspace_of(location).names():
        raise StoreError(
            f"The store {location.url} is unfinished: the job that writes it is still running, or "
            "was stopped. Wait for it, or run it again with the same store."
        )
    raise FileNotFoundError(
        f"There is no result at {location.url}: it "
        f"{'does not exist' if names is None else 'is empty'}. Check the path."
    )


def _open_current(location: Location) -> xr.Dataset | None:
    """The result of the greatest generation that has a manifest, if there is one."""
    while (generation := catalog.current(location)) is not None:
        try:
            manifest = catalog.read_manifest(location, generation)
            with catalog.reporting_damage(location):
                if manifest["format_version"] == 1:
                    return format_1.open_dataset(location, generation, manifest)
                arrays = zarr_store.open_arrays(location, generation, manifest)
                return datasets.restore(manifest, arrays)
        except (FileNotFoundError, StoreError):
            if not catalog.is_superseded(location, generation):
                raise
    return None
