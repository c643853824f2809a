"""Zarr arrays and groups, zipped or not, with xarray's names and packing or OME-Zarr's axes.

Values come from the array given, by its own metadata. Its parent only lends names and coordinates.
"""

from __future__ import annotations

import contextlib
import posixpath
import zipfile
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.arrays import in_blocks
from dask_hclust.inputs.conventions import (
    NODATA,
    decode,
    is_time,
    require_loadable,
    without_missing,
)
from dask_hclust.inputs.cubes import USUAL_FEATURE_DIM, looks_like_a_table
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import ReadOptions
from dask_hclust.inputs.zarr_stores import (
    is_being_written,
    location,
    read_only,
    regular_chunks,
    stored_attributes,
)
from dask_hclust.store.secrets import hiding_secrets
from dask_hclust.store.zarr_private import dimension_names, innermost

Node = zarr.Array | zarr.Group
_ANY_GRID = {"array.rectilinear_chunks": True}  # Zarr opens those only on request
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_DESCRIBING = ("valid_range", "valid_min", "valid_max", "units", "grid_mapping")


def read(files: list[Place], place: Place, read_options: ReadOptions, inside: str) -> Any:
    """`files` is the one archive that holds the store, or nothing."""
    if files[1:]:
        raise ValueError(f"{place.url} holds several archives; pass one.")
    store: Any = place.address
    options: Any = dict(place.options) or None
    if files and place.is_local:
        store = ZipStore(files[0].url, mode="r")
    elif files:
        protocol = files[0].url.partition("://")[0]
        store, options = f"zip://::{files[0].address}", {protocol: options or {}}
    elif place.is_local:
        store = LocalStore(place.address, read_only=True)
    elif "::" not in store and not store.startswith("memory://"):  # for which Zarr takes no options
        # A file system that fsspec has cached would hide what is new.
        options = {"skip_instance_cache": True, **place.options}
    try:
        if files:
            with files[0].open() as stream:  # a zipped folder has the store one level down
                names = zipfile.ZipFile(stream).namelist()
            tops = {name.partition("/")[0] for name in names} - {"__MACOSX"}
            if len(tops) == 1 and "/" in "".join(names) and inside.split("/")[0] not in tops:
                inside = posixpath.join(min(tops), inside).rstrip("/")
        with zarr.config.set(_ANY_GRID):
            node = zarr.open(store, path=inside, mode="r", storage_options=options)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"No Zarr array or group at {place.url}; check the path."
        ) from error
    return read_node(node, read_options)


def read_node(node: Any, options: ReadOptions) -> Any:
    """A Dataset for a group, a DataArray for an array that names its axes, else a Dask array."""
    fill = options.get("fill_value")
    with zarr.config.set(_ANY_GRID):
        node = _afresh(node if isinstance(node, Node) else zarr.open(read_only(node), mode="r"))
        if isinstance(node, zarr.Array):
            return _read_array(node, *_parent(node), fill)
        if images := _multiscales(node):
            finest = images[0]["datasets"][0]["path"]
            return _read_array(_afresh(node[finest]), node, finest, fill)
        return _read_group(node, fill)


def _afresh(node: Any) -> Any:
    """By its own metadata, as a consolidated copy can be stale, in a store that only reads."""
    where = {"path": node.path, "mode": "r", "zarr_format": node.metadata.zarr_format}
    store = read_only(node.store)
    if not store.read_only:
        return node
    with contextlib.suppress(FileNotFoundError):
        return zarr.open(store, **where)
    return node


def _read_group(group: zarr.Group, fill: str | None) -> xr.Dataset:
    names = set(group.array_keys()) if group.metadata.consolidated_metadata else set()
    with contextlib.suppress(OSError, NotImplementedError, ValueError):  # HTTP may not list
        listing = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=False)
        names = set(listing.array_keys()) or names
    # A store lists its arrays in no fixed order, and the features' order affects rounding.
    arrays = {name: _member(group, name) for name in sorted(names)}
    if not arrays or not all(a and dimension_names(a) is not None for a in arrays.values()):
        raise ValueError(
            f"The Zarr group {location(group) or group.name} is not a dataset written by xarray. "
            f"Pass the path of one of its members: {sorted(group.keys())}."
        )
    variables = {
        name: _variable(array, dimension_names(array), fill, load=_labels_an_axis(array, name))
        for name, array in arrays.items()
    }
    try:
        dataset = xr.Dataset(variables, attrs=dict(group.attrs))
    except ValueError as error:
        raise ValueError(
            f"The arrays of {location(group) or group.name} do not fit together ({error}). Pass "
            f"the path of one of them: {list(arrays)}."
        ) from error
    return decode(dataset)


def _read_array(array: zarr.Array, parent: zarr.Group | None, name: str, fill: str | None) -> Any:
    axes = _ome_axes(parent, name, array.ndim)
    dims = dimension_names(array) or tuple(axis["name"] for axis in axes)
    variable = _variable(array, dims or [f"dim_{axis}" for axis in range(array.ndim)], fill)
    attrs = variable.attrs
    variable.attrs = {k: v for k, v in variable.attrs.items() if _is_packing(k)}
    cube = decode(xr.Dataset({"values": variable}))["values"].rename(None)
    cube.attrs |= {key: attrs[key] for key in _DESCRIBING if key in attrs}
    if not dims:
        return without_missing(cube.data, cube.attrs, cube.encoding, "The input")
    if parent is not None:
        cube = cube.assign_coords(_coordinates(parent, array, name, dict(cube.sizes)))
    if axes:
        channels = [a["name"] for a in axes if a.get("type", a["name"]) in ("channel", "c")]
        cube.encoding[USUAL_FEATURE_DIM] = channels
        labels = [c.get("label") for c in _ome(parent).get("omero", {}).get("channels", [])]
        if channels and len(labels) == cube.sizes[channels[0]] and all(labels):
            cube = cube.assign_coords({channels[0]: labels})
    elif looks_like_a_table(cube):
        cube.encoding[USUAL_FEATURE_DIM] = dims[1]
    return cube


def _is_packing(key: str) -> bool:
    return key in _PACKING or bool(NODATA.fullmatch(key))


def _variable(array: Any, dims: Any, fill: str | None, load: bool = False) -> xr.Variable:
    """Not yet decoded. `fill` says what the array's fill value means, and `load` that it labels."""
    attrs, kind, is_doubtful = stored_attributes(array), array.dtype.kind, False
    if kind in "iuf" and "_FillValue" not in attrs and array.fill_value is not None:
        # Zarr 2 has one field for its default fill, 0, and for xarray's mark of missing values.
        is_mark = array.metadata.zarr_format == 2 and dimension_names(array) is not None
        if is_mark and array.fill_value == 0 and "scale_factor" not in attrs:
            is_mark, is_doubtful = False, fill is None and not load
        if is_mark if fill is None or load else fill == "missing":
            attrs["_FillValue"] = array.fill_value
    if load or not array.ndim or kind not in "biuf" or is_time(attrs):
        require_loadable(location(array) or "an array", array.shape, array.dtype.itemsize)
        values = np.asarray(array[...])
        return xr.Variable(dims, values.astype(object) if kind == "T" else values, attrs)
    stored, unit = _Stored(array, is_doubtful), regular_chunks(array)
    stored = stored[...] if is_being_written(array.store) else stored
    return xr.Variable(
        dims, in_blocks(stored, unit, None if unit else array.read_chunk_sizes), attrs
    )


class _Stored:
    """For Dask, which asks a Zarr array for its `shards`: an error if they are rectilinear."""

    def __init__(self, array: zarr.Array, has_doubtful_zeros: bool) -> None:
        self.zarr_array, self._has_doubtful_zeros = array, has_doubtful_zeros
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype

    def __getitem__(self, region: Any) -> Any:
        with hiding_secrets():
            values = self.zarr_array[region]
        if self._has_doubtful_zeros and not np.all(values):
            raise ValueError(
                f"{location(self.zarr_array) or 'The array'} holds zeros, and is Zarr 2 with the "
                "fill value 0, which may be a mere default or mark what is missing. Say which, "
                "with read_options={'fill_value': 'number'} or "
                "read_options={'fill_value': 'missing'}."
            )
        return values


def _labels_an_axis(array: Any, name: str) -> bool:
    return dimension_names(array) == (name,)


def _member(group: zarr.Group, name: str) -> Any:
    try:
        member = group[name]
    except (KeyError, OSError, ValueError):
        return None
    return _afresh(member) if isinstance(member, zarr.Array) else None


def _parent(array: zarr.Array) -> tuple[zarr.Group | None, str]:
    """The group that holds the array, and its name there. An array may be its store's root."""
    store: Any = array.store
    path, name = posixpath.split(array.path)
    if not array.path:
        store = innermost(store)
        if isinstance(store, LocalStore):
            store, name = LocalStore(store.root.parent, read_only=True), store.root.name
        elif isinstance(store, FsspecStore):
            root, name = posixpath.split(store.path.rstrip("/"))
            store = FsspecStore(store.fs, read_only=True, path=root)
    if name:
        with contextlib.suppress(OSError, ValueError):
            zarr_format = array.metadata.zarr_format
            return zarr.open_group(store, path=path, mode="r", zarr_format=zarr_format), name
    return None, name


def _coordinates(
    parent: zarr.Group, array: zarr.Array, name: str, sizes: dict[Any, int]
) -> dict[str, xr.Variable]:
    """Those of the array's siblings that it or its group names. Nothing else is opened."""
    named = [array.attrs.get("coordinates"), array.attrs.get("grid_mapping")]
    named += [parent.attrs.get("coordinates")]
    coordinates = {}
    for other in dict.fromkeys(
        [*sizes, *" ".join(str(text or "") for text in named).replace(":", " ").split()]
    ):
        sibling = None if other == name else _member(parent, other)
        if sibling is None or (dims := dimension_names(sibling)) is None or set(dims) - set(sizes):
            continue
        if sibling.shape != tuple(sizes[dim] for dim in dims):
            problem = f"The coordinate {other!r} does not have the shape of {name!r}"
            if sibling.dtype.kind not in "biufmM":  # it may say which feature is which
                raise ValueError(f"{problem}, whose columns it may name. Write it again.")
            warn(f"{problem}, and is left out.")
            continue
        raw = xr.Dataset({"values": _variable(sibling, dims, None, load=True)})
        coordinates[other] = decode(raw)["values"].variable
    return coordinates


def _ome(group: Any) -> Any:
    return {} if group is None else group.attrs.get("ome", group.attrs)


def _multiscales(group: zarr.Group | None) -> list[Any]:
    images = _ome(group).get("multiscales")
    return images if isinstance(images, list) and images and "axes" in images[0] else []


def _ome_axes(parent: zarr.Group | None, name: str, ndim: int) -> list[dict[str, str]]:
    for image in _multiscales(parent):
        if len(image["axes"]) == ndim and any(each["path"] == name for each in image["datasets"]):
            return [{"name": axis} if isinstance(axis, str) else axis for axis in image["axes"]]
    return []
