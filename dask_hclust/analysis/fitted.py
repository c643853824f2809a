"""The points of a fit, checked against its result and joined with what it says of them."""

import os
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.inputs.checks import check_block
from dask_hclust.inputs.convert import FeatureDim, Points, as_points
from dask_hclust.metrics import Metric, get_metric
from dask_hclust.result.loading import load
from dask_hclust.result.reader import by_row, read_hierarchy, rearranged, require
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.rows import Rows

_SELECTION = (
    "labels",
    "leave_distance",
    "cluster_node",
    "node_label",
    "node_birth_distance",
    "node_last_distance",
)
_MOST_COUNT = 2**31 - 1


class Clusters(NamedTuple):
    """By label. Each has a last entry of 0 for noise, which the label -1 finds."""

    reach: np.ndarray  # the greatest distance at which a row can join the cluster
    densest: np.ndarray  # the distance from which down a row's probability is 1


class Fitted(NamedTuple):
    points: Points  # in memory, on the result's grid
    rows: Rows  # the usable ones, embedded
    metric: Metric
    min_samples: int
    labels: np.ndarray  # by row
    leave_distance: np.ndarray
    clusters: Clusters


def read_points(
    pool: Pool, result: xr.Dataset, new: Any, fitted: Any, feature_dim: FeatureDim
) -> tuple[Points, Fitted]:
    """(the points asked about, which are the fitted ones if `new` is None; the fit)"""
    require(result, _SELECTION)
    if missing := [name for name in ("fingerprint", "metric") if name not in result.attrs]:
        raise ValueError(
            f"This dataset lacks the attributes {missing}, which describe the fitted points. Use "
            "a result that was fitted to points, with its attributes."
        )
    # One of the two may be a cube and the other a plain table.
    fitted_dim, new_dim = (feature_dim if _may_name_dims(data) else None for data in (fitted, new))
    if fitted_dim is None and new_dim is None:
        fitted_dim = feature_dim  # to be refused
    metric, features = get_metric(result.attrs["metric"]), result.attrs.get("features")
    points = as_points(fitted, metric=metric, feature_dim=fitted_dim, features=features)
    if new is None:
        fit = _join(pool, result, points, metric)
        return fit.points, fit
    features = features or points.features
    asked = as_points(new, metric=metric, feature_dim=new_dim, features=features)
    if asked.matrix.shape[1] != points.matrix.shape[1]:
        raise ValueError(
            f"The new points have {asked.matrix.shape[1]} features, but the fitted ones have "
            f"{points.matrix.shape[1]}. Pass the same features, in the same order."
        )
    return asked, _join(pool, result, points, metric)


def _may_name_dims(data: Any) -> bool:
    if isinstance(data, str | os.PathLike):
        from dask_hclust.inputs import files

        return files.detect_format(files.absolute(os.fsdecode(data))) not in ("npy", "parquet")
    zarr = sys.modules.get("zarr")
    kinds = (xr.DataArray, xr.Dataset, *((zarr.Array, zarr.Group) if zarr else ()))
    return isinstance(data, kinds)


def _join(pool: Pool, result: xr.Dataset, points: Points, metric: Metric) -> Fitted:
    grid, numbers, _, _ = read_hierarchy(pool, result)
    matrix = points.matrix.compute() if points.lazy else points.matrix
    counts = None
    if "sample_weight" in result.variables and len(matrix) == numbers.n_rows:
        weights = by_row(result, "sample_weight", np.int64)
        counts = np.minimum(weights, _MOST_COUNT).astype(np.int32)
    rows, findings = check_block(pool, matrix, 0, counts, metric=metric)
    if findings.fingerprint != result.attrs["fingerprint"]:
        raise ValueError(
            "`fitted` is not the input of this result: its fingerprint (rows x features, and a "
            f"hash) is {findings.fingerprint}, not {result.attrs['fingerprint']}. Pass the same "
            "values, in the same order of rows and features, with the same feature_dim."
        )
    labels = by_row(result, "labels", np.int32)
    return Fitted(
        replace(points, matrix=matrix, grid=grid),
        rows,
        metric,
        result.attrs.get("min_samples", 1),
        labels,
        by_row(result, "leave_distance", np.float64),
        _read_clusters(result, n_clusters=max(labels.max() + 1, 0)),
    )


def _read_clusters(result: xr.Dataset, n_clusters: int) -> Clusters:
    nodes = load(result.variables["cluster_node"], np.int32)
    node_label = load(result.variables["node_label"], np.int32)
    birth = load(result.variables["node_birth_distance"], np.float64)
    last = load(result.variables["node_last_distance"], np.float64)
    if (nodes >= len(node_label)).any() or not np.array_equal(node_label[nodes], range(n_clusters)):
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    if 0 in nodes:  # the root is born at infinity, and holds its rows as far as selection did
        reach[:] = result.attrs["cluster_selection_epsilon"] or np.nan_to_num(last[0], posinf=0)
    return Clusters(np.append(reach, 0.0), np.append(last[nodes], 0.0))
