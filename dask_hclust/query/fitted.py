"""The points of a fit: read again and held to its fingerprint, or kept in its result."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region
from dask_hclust.inputs.arrays import dense_if_small, is_sparse
from dask_hclust.inputs.checks import OF_ENTRIES, digest_of_entries, digest_of_rows
from dask_hclust.inputs.columns import Names
from dask_hclust.inputs.geographic import as_crs
from dask_hclust.inputs.points import FeatureDim, Points, Reading, computed, counted, matrix_grid
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.sources import Source, open_input, share_options
from dask_hclust.inputs.where import only_chosen
from dask_hclust.kernels.labels import HAS_NAN
from dask_hclust.metrics import PRECOMPUTED, get_metric, metric_of
from dask_hclust.metrics.base import canonical
from dask_hclust.result.backing import fold, nearest_data
from dask_hclust.result.read import check, grid_of, read, read_labels
from dask_hclust.result.schema import INPUTS, fitted_rows
from dask_hclust.store import save_result

T = TypeVar("T")
KEPT = "fitted_points"  # the variable
_DENSE_VALUES = BLOCK_VALUES // 4  # of a sparse matrix, that are made dense at once


class Verified(NamedTuple, Generic[T]):
    points: Points
    order: Reading  # in which bare columns proved to hold the features
    found: T


def describes_points(result: xr.Dataset) -> bool:
    return "fingerprint" in result.attrs and result.attrs.get("metric", PRECOMPUTED) != PRECOMPUTED


def is_of_distances(result: xr.Dataset) -> bool:
    return result.attrs.get("metric") == PRECOMPUTED


def open_fitted(
    result: xr.Dataset,
    data: Any,
    storage_options: Any = None,
    read_options: Any = None,
    keeps_sparse: bool = False,
) -> Source:
    """The data, opened with the read_options that the result remembers.

    A sparse matrix is made dense a block at a time. With `keeps_sparse`, a large one stays as it
    is, unless the fit was of dense rows, whose fingerprint passes through every zero.
    """
    if is_sparse(data := dense_if_small(data)):
        is_of_entries = result.attrs.get("fingerprint", "").endswith(OF_ENTRIES)
        if math.prod(data.shape) <= _DENSE_VALUES:
            data = data.toarray()
        elif keeps_sparse and (is_of_entries or is_of_distances(result)):
            return open_input([], storage_options, read_options)._replace(data=data)
        else:
            data = _dense_in_blocks(data)
    return open_input(data, storage_options, read_options, result.attrs.get("read_options"))


def _dense_in_blocks(matrix: Any) -> Any:
    import dask.array as da

    chunks = math.ceil(_DENSE_VALUES / matrix.shape[1]), -1
    blocks = da.from_array(matrix.tocsr(), chunks, name=False, asarray=False)
    return blocks.map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), matrix.dtype))


def only_digest(points: Points) -> tuple[int, None]:
    return fold(_digest, operator.add, points.matrix) % 2**64, None


def _digest(region: Region, block: np.ndarray) -> int:
    return digest_of_rows(block, region[0].start)[0]


def verified(
    result: xr.Dataset,
    opened: Source,
    one_pass: Callable[[Points], tuple[int, T]],
    subject: str = "points",
    *,
    feature_dim: FeatureDim = None,
    carried: Sequence[str] = (),
    in_memory: bool = False,
) -> Verified[T]:
    """The fit's points, with what `one_pass` finds in them beside their digest.

    Other points are refused, as the parameter `subject`. With `in_memory`, lazy ones are computed.
    """
    if not describes_points(result):
        raise ValueError(
            "This result does not describe any points: it was made from distances, or has lost "
            "its attributes. Leave the points out."
        )
    like, metric = Reading.of_result(result.attrs), metric_of(result.attrs)
    expected = result.attrs["fingerprint"]
    # Bare columns may be in the order of the features or of the input; the fingerprint tells.
    for order in [like] if opened.has_names else like.orders():
        points = _read(opened, feature_dim, carried, metric=metric, like=order)
        if math.isnan(points.matrix.shape[0]):  # counting reads it, so keep it if it is to be held
            points = replace(points, matrix=(computed if in_memory else counted)(points.matrix))
        fingerprint = shape = f"{len(points.matrix)}x{points.n_features}"
        if not expected.startswith(f"{shape}-"):
            continue
        if in_memory and points.lazy:
            points = replace(points, matrix=computed(points.matrix))
        if expected.endswith(OF_ENTRIES):
            fingerprint = f"{shape}-{_digest_of_entries(points):016x}{OF_ENTRIES}"
            found = one_pass(points)[1] if fingerprint == expected else None
        else:
            digest, found = one_pass(points)
            fingerprint = f"{shape}-{digest:016x}"
        if fingerprint == expected:
            return Verified(points, order, cast(T, found))
    raise ValueError(
        f"`{subject}` is not the input of this result: its fingerprint (rows x features, and a "
        f"hash) is {fingerprint}, not {expected}. Pass the same values, in the same order of rows "
        "and features, with the same feature_dim."
    )


def beside_distances(
    result: xr.Dataset, opened: Source, feature_dim: FeatureDim, carried: Sequence[str]
) -> Points:
    """The points between which a fit was given distances. Only their number can be checked."""
    points = _read(opened, feature_dim, carried, metric=get_metric(None))
    if len(matrix := counted(points.matrix)) != result["labels"].size:
        raise ValueError(
            f"`points` has {len(matrix)} rows, but the fit had {result['labels'].size}. Pass the "
            "points that the distances were measured between, in the same order."
        )
    return replace(points, matrix=matrix)


def _read(opened: Source, feature_dim: FeatureDim, carried: Sequence[str], **how: Any) -> Points:
    if not is_sparse(opened.data):
        return as_points(opened, feature_dim=feature_dim, carried=carried, **how)
    points = as_points(opened.data, feature_dim=feature_dim, metric=how["metric"])
    names = Names(list(map(str, range(points.n_features))) if carried else [])
    columns = points.sparse[:, names.find(carried)].toarray().T
    return replace(
        points, sparse=canonical(points.sparse), carried=dict(zip(carried, columns, strict=True))
    )


def _digest_of_entries(points: Points) -> int:
    if points.sparse is not None:
        return digest_of_entries(points.sparse, 0)
    return fold(_of_dense_entries, operator.add, points.matrix) % 2**64


def _of_dense_entries(region: Region, block: np.ndarray) -> int:
    return digest_of_entries(np.ma.filled(block.astype(np.float64), np.nan), region[0].start)


def chosen_rows(result: xr.Dataset, lazily: bool = False) -> Any:
    """By row, whether a fit with `where` used it; None after any other fit."""
    if "where" not in result.attrs:
        return None
    if "labels" in result.variables:
        return read_labels(result, lazily) != HAS_NAN
    for name in filter(result.variables.__contains__, ("core_distances", "reachability")):
        return ~np.isnan(read(result, name, lazily=lazily)[0])
    ends = read(result, "mst_edges")[0].ravel()
    return np.bincount(ends, minlength=fitted_rows(result.attrs) or 0) > 0


def save(
    result: xr.Dataset, store: Any, points: Any, overwrite: bool, storage_options: Any
) -> None:
    """The result, with the features of any points as a variable."""
    check(result)
    source = tuple(result.encoding.get(INPUTS, ()))
    if points is not None:
        for_points, storage_options = share_options(storage_options, points, store)
        opened = open_fitted(result, points, for_points)
        result, source = result.assign({KEPT: _kept(result, opened)}), source + opened.places
    save_result(result, store, overwrite=overwrite, source=source, storage_options=storage_options)


def _kept(result: xr.Dataset, opened: Source) -> xr.Variable:
    """Rows that `where` left out stay out of it, so it has a fingerprint of its own."""
    points = verified(result, opened, only_digest).points
    attributes = {"long_name": "features of the fitted points", "feature_units": [*points.units]}
    attributes |= {} if points.crs is None else {"crs_wkt": as_crs(points.crs).to_wkt()}
    chosen = chosen_rows(result, points.lazy)
    points = only_chosen(points, np.ones(len(points.matrix), bool) if chosen is None else chosen)
    attributes["fingerprint"] = "{}x{}-{:016x}".format(*points.matrix.shape, only_digest(points)[0])
    return xr.Variable(("fitted_row", "fitted_feature"), points.matrix, attributes)


def or_kept(result: xr.Dataset, given: Any, name: str) -> tuple[xr.Dataset, Any]:
    """The points given as `name`, or else the result's own, and a result that describes them."""
    if given is not None:
        return result, given
    if (kept := result.variables.get(KEPT)) is None:
        raise TypeError(
            f"This result does not hold its points, so pass them as {name}=. A result that was "
            "saved with save(store, points=...) needs none."
        )
    if kept.chunks is not None and len(kept.chunks[1]) > 1:
        kept = kept.chunk({"fitted_feature": -1})
    points = Points(
        nearest_data(kept),
        grid_of(result) if "labels" in result.variables else matrix_grid(len(kept)),
        Reading.of_result(result.attrs),
        units=tuple(kept.attrs.get("feature_units", ())),
        crs=kept.attrs.get("crs_wkt"),
    )
    return result.assign_attrs(fingerprint=kept.attrs["fingerprint"]), Source(points, (), {})
