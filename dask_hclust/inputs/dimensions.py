"""Which dimensions hold the features."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from dask_hclust.inputs.points import Reading

Dims = tuple[Hashable, ...]
FeatureDim = Hashable | Sequence[Hashable] | None

USUAL_FEATURE_DIM = "dask_hclust_feature_dim"  # a key of `encoding`, for a format that says

_IMAGE_AXIS = re.compile(
    r"(?i)(n|dim_?)?[xyz][chqtuv]?|r?(lat|lon)(itude|gitude)?|(north|east)ing|south_north"
    r"|west_east|height|width|lines?|range|azimuth"
)
_INDEX_AXIS = re.compile(r"(?i)n?(rows?|col(umn)?s?|[ij])|pixels?|scan(line)?s?")
_WIDEST_PLAIN_TABLE, _LEAST_ASPECT = 3, 10


def feature_dims_of(
    cube: xr.DataArray | xr.Dataset,
    arrays: Sequence[xr.DataArray],
    feature_dim: Any,
    like: Reading | None,
    *,
    several: bool,
) -> Dims:
    """Those asked for, or an earlier fit's, or those that the names leave no doubt of."""
    sizes = dict(cube.sizes)
    if feature_dim is None and like is not None and like.feature_dim is not None:
        single = isinstance(cube, xr.Dataset) or _usual(arrays[0]) is None
        if all(dim in sizes for dim in like.feature_dim) and (like.feature_dim or single):
            return like.feature_dim
    if feature_dim is None:
        # A lone variable may be a matrix or a raster of one feature, just as a DataArray may.
        if isinstance(cube, xr.Dataset) and (len(arrays) > 1 or arrays[0].ndim == 1):
            return ()
        if (feature_dim := _usual(arrays[0])) is None:
            if several and not looks_like_a_table(arrays[0]):
                return ()
            raise ValueError(
                f"Cannot tell which of the dimensions {sizes} holds the features. Pass one name "
                "or several as feature_dim, or feature_dim=[] if each value is a point with a "
                "single feature."
            )
    order = arrays[0].dims
    dims = tuple(dim if dim in sizes else _by_number(dim, order) for dim in as_dims(feature_dim))
    if any(dim not in sizes for dim in dims) or len(set(dims)) < len(dims):
        raise ValueError(
            f"feature_dim={feature_dim!r} must name distinct dimensions among {sizes}."
        )
    return dims


def as_dims(feature_dim: Any) -> Dims:
    return tuple(feature_dim) if isinstance(feature_dim, list | tuple) else (feature_dim,)


def _by_number(dim: Any, dims: Dims) -> Hashable:
    counts = isinstance(dim, numbers.Integral) or re.fullmatch(r"-?\d+", str(dim))
    return dims[int(dim)] if counts and -len(dims) <= int(dim) < len(dims) else dim


def _usual(array: xr.DataArray) -> Any:
    dims = array.dims
    named = [dim for dim in dims if dim in ("feature", "features")]
    if len(named) == 1:
        return named[0]
    if dims == ("dim_0", "dim_1"):  # xarray's names for a wrapped matrix
        return "dim_1"
    others = [dim for dim in dims if dim not in ("point", "points", "sample", "samples")]
    if len(dims) == 2 and len(others) == 1 and others[0] not in ("line", "lines"):
        return others[0]
    return array.encoding.get(USUAL_FEATURE_DIM)


def looks_like_a_table(array: xr.DataArray) -> bool:
    """Whether a stored array is tall, and its dimensions are not those of an image."""
    if array.ndim != 2 or array.shape[0] <= array.shape[1]:
        return False
    is_image = all(_IMAGE_AXIS.fullmatch(str(dim)) for dim in array.dims)
    is_image |= array.dims[0] in ("time", "t") and bool(_IMAGE_AXIS.fullmatch(str(array.dims[1])))
    # A table has rows and columns too, but many more of the first.
    is_flat = array.shape[0] < _LEAST_ASPECT * array.shape[1]
    is_image |= is_flat and all(_INDEX_AXIS.fullmatch(str(dim)) for dim in array.dims)
    return not is_image or array.shape[1] <= _WIDEST_PLAIN_TABLE
