"""Zarr arrays and groups, zipped or not, with xarray's names and packing or OME-Zarr's axes.

Values come from the array given, by its own metadata. Its parent only lends names and coordinates.
"""

from __future__ import annotations

import base64
import contextlib
import posixpath
import struct
import zipfile
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dask_hclust.execution.alerts import warn
from dask_hclust.execution.chunks import BLOCK_VALUES, chunk_shape
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.cubes import CAVEAT, NODATA, without_nodata
from dask_hclust.inputs.dimensions import USUAL_FEATURE_DIM, looks_like_a_table
from dask_hclust.inputs.formats.conventions import decode
from dask_hclust.inputs.formats.places import Place
from dask_hclust.inputs.stores import (
    Indexable,
    chunk_lengths,
    innermost,
    is_being_written,
    location,
    read_only,
)

Node = zarr.Array | zarr.Group
_ANY_GRID = {"array.rectilinear_chunks": True}  # Zarr opens those only on request
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def read(files: list[Place], place: Place, inside: str = "") -> Any:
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
        store = LocalStore(place.url, read_only=True)
    try:
        if files:
            with files[0].open() as stream:  # a zipped folder has the store one level down
                names = zipfile.ZipFile(stream).namelist()
            tops = {name.partition("/")[0] for name in names} - {"__MACOSX"}
            if len(tops) == 1 and "/" in "".join(names) and inside.split("/")[0] not in tops:
                inside = posixpath.join(min(tops), inside).rstrip("/")
        with zarr.config.set(_ANY_GRID):
            node = zarr.open(store, path=inside, mode="r", storage_options=options)
    except (FileNotFoundError, zipfile.BadZipFile) as error:
        raise FileNotFoundError(
            f"No Zarr array or group at {place.url}. Check the path, or unpack it if it is an "
            "archive of other files."
        ) from error
    return read_node(node)


def read_node(node: Any) -> Any:
    """A Dataset for a group, a DataArray for an array that names its axes, else a Dask array."""
    with zarr.config.set(_ANY_GRID):
        return _read_node(node)


def _read_node(node: Any) -> Any:
    if not isinstance(node, Node):
        node = zarr.open(read_only(node), mode="r")
    node = _afresh(node)
    if isinstance(node, zarr.Array):
        return _read_array(node, *_parent(node))
    if images := _multiscales(node):
        finest = images[0]["datasets"][0]["path"]
        return _read_array(_afresh(node[finest]), node, finest)
    return _read_group(node)


def _afresh(node: Any) -> Any:
    """By its own metadata, as a consolidated copy can be stale, in a store that only reads."""
    where = {"path": node.path, "mode": "r", "zarr_format": node.metadata.zarr_format}
    store = read_only(node.store)
    if not store.read_only:
        return node
    with contextlib.suppress(FileNotFoundError):
        return zarr.open(store, **where)
    return node


def _read_group(group: zarr.Group) -> xr.Dataset:
    names = set(group.array_keys()) if group.metadata.consolidated_metadata else set()
    with contextlib.suppress(OSError, NotImplementedError, ValueError):  # HTTP may not list
        listing = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=False)
        names = set(listing.array_keys()) or names
    # A store lists its arrays in no fixed order, and the features' order affects rounding.
    arrays = {name: _member(group, name) for name in sorted(names)}
    if not arrays or not all(a and _dimension_names(a) is not None for a in arrays.values()):
        raise ValueError(
            f"The Zarr group {location(group) or group.name} is not a dataset written by xarray. "
            f"Pass the path of one of its members: {sorted(group.keys())}."
        )
    variables = {
        name: _variable(array, _dimension_names(array), group, load=_labels_an_axis(array, name))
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


def _read_array(array: zarr.Array, parent: zarr.Group | None, name: str) -> Any:
    axes = _ome_axes(parent, name, array.ndim)
    dims = _dimension_names(array) or tuple(axis["name"] for axis in axes)
    variable = _variable(array, dims or [f"dim_{axis}" for axis in range(array.ndim)], parent)
    variable.attrs = {key: value for key, value in variable.attrs.items() if _is_packing(key)}
    cube = decode(xr.Dataset({"values": variable}))["values"].rename(None)
    if not dims:
        return without_nodata(cube, cube.data)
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


def _variable(array: Any, dims: Any, parent: zarr.Group | None, load: bool = False) -> xr.Variable:
    """Not yet decoded."""
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    kind, fill, encoding = array.dtype.kind, attrs.get("_FillValue"), {}
    if kind not in "iuf":
        attrs.pop("_FillValue", None)
    elif isinstance(fill, str):
        # xarray writes a float64 in base64, which ends in padding; other writers spell "NaN".
        packed = fill.endswith("=") and struct.unpack("<d", base64.b64decode(fill))
        attrs["_FillValue"] = packed[0] if packed else float(fill)
    elif fill is None and array.metadata.zarr_format == 2 and _dimension_names(array):
        is_missing = array.fill_value is not None
        if array.fill_value == 0:
            is_missing, encoding[CAVEAT] = _zero_is_missing(array, parent)
        if is_missing:
            attrs["_FillValue"] = array.fill_value
    if isinstance(attrs.get("nodata"), int | float):  # it is in packed units
        attrs.setdefault("missing_value", attrs.pop("nodata"))
    if load or not array.ndim or kind not in "biuf" or " since " in str(attrs.get("units")):
        values = np.asarray(array[...])
        return xr.Variable(dims, values.astype(object) if kind == "T" else values, attrs, encoding)

    lengths = chunk_lengths(array)
    steps = [max(axis, default=1) for axis in lengths]
    regular = all(set(axis[:-1]) <= {step} for axis, step in zip(lengths, steps, strict=True))
    values = da.from_array(
        array[...] if is_being_written(array.store) else Indexable(array),
        chunk_shape(array.shape, BLOCK_VALUES, steps) if regular else lengths,
        name=unique_name("read-zarr"),
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    return xr.Variable(dims, values, attrs, encoding)


def _zero_is_missing(array: zarr.Array, parent: Any) -> tuple[bool, str]:
    """Zarr 2 has one field for its default fill, 0, and for xarray's mark of missing values.

    xarray writes 0 there only on request, and it shows itself by packing or consolidating.
    """
    by_xarray = "scale_factor" in array.attrs or bool(
        parent and parent.metadata.consolidated_metadata
    )
    taken, other = ("missing", "False") if by_xarray else ("ordinary", "True")
    return by_xarray, (
        f"{location(array) or 'The array'} is Zarr 2 with the fill value 0, which may be a mere "
        f"default or mark what is missing. Its zeros are taken as {taken} values. Otherwise pass "
        f"xarray.open_zarr(..., mask_and_scale={other})."
    )


def _dimension_names(array: Any) -> tuple[str, ...] | None:
    """None if some axis has no name."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = tuple(names or ())
    return names if len(names) == array.ndim and all(names) else None


def _labels_an_axis(array: Any, name: str) -> bool:
    return _dimension_names(array) == (name,)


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
    for other in dict.fromkeys([*sizes, *" ".join(str(text or "") for text in named).split()]):
        sibling = None if other == name else _member(parent, other)
        if sibling is None or (dims := _dimension_names(sibling)) is None or set(dims) - set(sizes):
            continue
        if sibling.shape != tuple(sizes[dim] for dim in dims):
            warn(f"The coordinate {other!r} does not have the shape of {name!r}, and is left out.")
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
