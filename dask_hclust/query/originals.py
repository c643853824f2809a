"""The data of a fit, read again and held to its fingerprint, or the points that a result keeps."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region
from dask_hclust.inputs.arrays import dense_if_small, is_sparse
from dask_hclust.inputs.checks import OF_ENTRIES, digest_of_entries, digest_of_rows
from dask_hclust.inputs.geographic import as_crs
from dask_hclust.inputs.points import FeatureDim, Points, Reading, counted, matrix_grid
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.sources import Source, open_input
from dask_hclust.inputs.where import only_chosen
from dask_hclust.kernels.runtime.codes import HAS_NAN
from dask_hclust.metrics import PRECOMPUTED, get_metric, metric_of
from dask_hclust.result.backing import fold, nearest_data
from dask_hclust.result.read import grid_of, read, read_labels
from dask_hclust.result.schema import fitted_rows

T = TypeVar("T")
KEPT = "fitted_points"  # the variable


def describes_points(result: xr.Dataset) -> bool:
    return "fingerprint" in result.attrs and result.attrs.get("metric", PRECOMPUTED) != PRECOMPUTED


def is_of_distances(result: xr.Dataset) -> bool:
    return result.attrs.get("metric") == PRECOMPUTED


def open_fitted(result: xr.Dataset, data: Any, storage: Any = None, options: Any = None) -> Source:
    """The data, opened with the read_options that the result remembers."""
    if not describes_points(result):
        raise ValueError(
            "This result does not describe any points: it was made from distances, or has lost "
            "its attributes. Leave the points out."
        )
    return _open(result, data, storage, options)


def beside_distances(
    result: xr.Dataset, data: Any, storage: Any, options: Any, **how: Any
) -> Points:
    """The points between which a fit was given distances. Only their number can be checked."""
    points = as_points(_open(result, data, storage, options), metric=get_metric(None), **how)
    if len(matrix := counted(points.matrix)) != result["labels"].size:
        raise ValueError(
            f"`points` has {len(matrix)} rows, but the fit had {result['labels'].size}. Pass the "
            "points that the distances were measured between, in the same order."
        )
    return replace(points, matrix=matrix)


def _open(result: xr.Dataset, data: Any, storage: Any, options: Any) -> Source:
    if is_sparse(data := dense_if_small(data)):
        data = _dense_in_blocks(data)
    return open_input(data, storage, options, result.attrs.get("read_options"))


def _dense_in_blocks(matrix: Any) -> Any:
    import dask.array as da

    chunks = math.ceil(BLOCK_VALUES // 4 / matrix.shape[1]), -1
    blocks = da.from_array(matrix.tocsr(), chunks, name=False, asarray=False)
    return blocks.map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), matrix.dtype))


def readings(
    result: xr.Dataset, opened: Source, feature_dim: FeatureDim = None, carried: Sequence[str] = ()
) -> Iterator[Points]:
    """Bare columns may be in the order of the features or in that of the input."""
    like, metric = Reading.of_result(result.attrs), metric_of(result.attrs)
    for order in [like] if opened.has_names else like.orders():
        points = as_points(
            opened, metric=metric, feature_dim=feature_dim, like=order, carried=carried
        )
        yield replace(points, matrix=counted(points.matrix))


def verified(
    result: xr.Dataset,
    candidates: Iterator[Points],
    one_pass: Callable[[Points], tuple[int, T]],
    subject: str = "points",
) -> tuple[Points, T]:
    """The reading that is the fit's, and what `one_pass` found in it beside its digest."""
    for points in candidates:
        if _has_entries_of(result, points):
            return points, one_pass(points)[1]
        fingerprint = "{}x{}".format(*points.matrix.shape)
        if result.attrs["fingerprint"].startswith(f"{fingerprint}-"):
            digest, found = one_pass(points)
            if (fingerprint := f"{fingerprint}-{digest:016x}") == result.attrs["fingerprint"]:
                return points, found
    raise ValueError(
        f"`{subject}` is not the input of this result: its fingerprint (rows x features, and a "
        f"hash) is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same values, in the "
        "same order of rows and features, with the same feature_dim."
    )


def _has_entries_of(result: xr.Dataset, points: Points) -> bool:
    """Whether the result is of a sparse matrix with the values of these points."""
    shape, own = "{}x{}".format(*points.matrix.shape), result.attrs["fingerprint"]
    if not (own.endswith(OF_ENTRIES) and own.startswith(f"{shape}-")):
        return False
    digest = fold(_of_entries, operator.add, points.matrix) % 2**64
    return own == f"{shape}-{digest:016x}{OF_ENTRIES}"


def _of_entries(region: Region, block: np.ndarray) -> int:
    return digest_of_entries(np.ma.filled(block.astype(np.float64), np.nan), region[0].start)


def only_digest(points: Points) -> tuple[int, None]:
    return fold(_digest, operator.add, points.matrix) % 2**64, None


def _digest(region: Region, block: np.ndarray) -> int:
    return digest_of_rows(block, region[0].start)[0]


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


def with_points(result: xr.Dataset, opened: Source) -> xr.Dataset:
    """The result with its features as a variable. Rows that `where` left out stay out of it."""
    points, _ = verified(result, readings(result, opened), only_digest)
    attributes = {"long_name": "features of the fitted points", "feature_units": [*points.units]}
    attributes |= {} if points.crs is None else {"crs_wkt": as_crs(points.crs).to_wkt()}
    chosen = chosen_rows(result, points.lazy)
    points = only_chosen(points, np.ones(len(points.matrix), bool) if chosen is None else chosen)
    digest = f"{only_digest(points)[0]:016x}"
    attributes["fingerprint"] = "{}x{}-{}".format(*points.matrix.shape, digest)
    return result.assign({KEPT: (("fitted_row", "fitted_feature"), points.matrix, attributes)})


def or_kept(result: xr.Dataset, given: Any, name: str | None) -> tuple[xr.Dataset, Any]:
    """The points that are given, or else the result's own, and the result that describes them.

    If there are neither, the parameter with this `name` is asked for; without a name it is None.
    """
    is_sparse_fit = result.attrs.get("fingerprint", "").endswith(OF_ENTRIES)
    if is_sparse_fit and name == "fitted" and given is not None:
        points = next(readings(result, open_fitted(result, given)))
        if _has_entries_of(result, points):  # the questions go by the fingerprint of dense rows
            dense = "{}x{}-{:016x}".format(*points.matrix.shape, only_digest(points)[0])
            result = result.assign_attrs(fingerprint=dense)
    is_optional = name is None or (name == "fitted" and is_of_distances(result))
    if given is not None or (is_optional and KEPT not in result.variables):
        return result, given
    if KEPT not in result.variables:
        raise TypeError(
            f"This result does not hold its points, so pass them as {name}=. A result that was "
            "saved with save(store, points=...) needs none."
        )
    kept = result.variables[KEPT]
    points = Points(
        nearest_data(
            kept
            if kept.chunks is None or len(kept.chunks[1]) == 1
            else kept.chunk({"fitted_feature": -1})
        ),
        grid_of(result) if "labels" in result.variables else matrix_grid(len(kept)),
        Reading.of_result(result.attrs),
        units=tuple(kept.attrs.get("feature_units", ())),
        crs=kept.attrs.get("crs_wkt"),
    )
    return result.assign_attrs(fingerprint=kept.attrs["fingerprint"]), Source(points, (), {})
