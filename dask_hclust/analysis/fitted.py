"""The points of a fit, checked against its result and joined with what it says of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask import config
from dask.utils import format_bytes, parse_bytes

from dask_hclust.inputs.checks import check_block
from dask_hclust.inputs.columns import is_part
from dask_hclust.inputs.convert import (
    FeatureDim,
    Points,
    as_points,
    is_url,
    open_input,
    takes_feature_dim,
)
from dask_hclust.inputs.points import Reading
from dask_hclust.inputs.tables import Table, require_same_crs
from dask_hclust.metrics import Metric, get_metric
from dask_hclust.result.reader import fitted_rows, grid_of, is_weighted, read, rearranged, require
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.system import free_bytes
from dask_hclust.spatial.rows import Rows

_BY_ROW = ("labels", "leave_distance")
_BY_NODE = ("cluster_node", "node_label", "node_birth_distance", "node_last_distance")
_MOST_COUNT = 2**31 - 1
_NOT_WORTH_ASKING = 64 << 20  # bytes
# At the peak of building a model: the points as read, as checked and in trees, and what it sorts.
_COPIES_PER_TREE, _BYTES_PER_TREE, _BYTES_PER_ROW = 1.6, 30, 50
_IN_MEMORY = np.ndarray | pd.DataFrame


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


class Question(NamedTuple):
    """The arguments of `predict` and its kin."""

    new: Any  # None to ask about the fitted points
    fitted: Any
    feature_dim: FeatureDim = None
    storage_options: Mapping[str, Any] | None = None


def read_points(
    pool: Pool, result: xr.Dataset, question: Question, n_trees: int = 1
) -> tuple[Points, Fitted]:
    """(the points asked about; the fit), if there is room for the fit's points in `n_trees`."""
    new, fitted, feature_dim, storage_options = question
    require(result, _BY_ROW + _BY_NODE)
    if missing := [name for name in ("fingerprint", "metric") if name not in result.attrs]:
        raise ValueError(
            f"This dataset lacks the attributes {missing}, which describe the fitted points. Use "
            "a result that was fitted to points, with its attributes."
        )
    metric, like = get_metric(result.attrs["metric"]), Reading.of_result(result.attrs)
    _require_room_for_fit(result, metric, n_trees, is_held=isinstance(fitted, _IN_MEMORY))
    for_new = storage_options if is_url(new) else None
    fitted = open_input(fitted, storage_options if is_url(fitted) or not for_new else None)
    new = None if new is None else open_input(new, for_new)
    # One of the two may be a cube and the other a plain table.
    fitted_dim, new_dim = (
        feature_dim if data and takes_feature_dim(data, feature_dim) else None
        for data in (fitted, new)
    )
    if fitted_dim is None and new_dim is None:
        fitted_dim = feature_dim  # to be refused
    # Bare columns may be in the order of the features or of the input; the fingerprint tells.
    orders = like.orders() if not fitted.has_names else [like]
    for order in orders:
        points = as_points(fitted, metric=metric, feature_dim=fitted_dim, like=order)
        points, rows, fingerprint = _load(pool, result, points, metric)
        if fingerprint == result.attrs["fingerprint"]:
            break
    else:
        raise ValueError(
            "`fitted` is not the input of this result: its fingerprint (rows x features, and a "
            f"hash) is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same "
            "values, in the same order of rows and features, with the same feature_dim."
        )
    labels, leave_distance = read(result, *_BY_ROW)
    clusters = _read_clusters(result, n_clusters=max(labels.max() + 1, 0))
    min_samples = result.attrs.get("min_samples", 1)
    fit = Fitted(points, rows, metric, min_samples, labels, leave_distance, clusters)
    if new is None:
        return points, fit
    if like.features is None and points.features is not None:
        like = replace(points.reading, feature_dim=like.feature_dim)
    elif not new.has_names:
        like = order
    tables = [each.data for each in (fitted, new) if isinstance(each.data, Table)]
    if tables[1:] and like.features and is_part(like.features[0], str(tables[0].geometry)):
        require_same_crs(tables[0].crs, tables[1].crs, "The fitted and the new points")
    asked = as_points(new, metric=metric, feature_dim=new_dim, like=like)
    if asked.matrix.shape[0] == 0:
        asked = replace(asked, matrix=points.matrix[:0])
    if asked.matrix.shape[1] != points.matrix.shape[1]:
        raise ValueError(
            f"The new points have {asked.matrix.shape[1]} features, but the fitted ones have "
            f"{points.matrix.shape[1]}. Pass the same features, in the same order."
        )
    return asked, fit


def _load(
    pool: Pool, result: xr.Dataset, points: Points, metric: Metric
) -> tuple[Points, Rows, str]:
    n_features, n_rows = points.matrix.shape[1], fitted_rows(result) or 0
    if points.matrix.shape[0] > n_rows:  # not the fit's, so the room for them was not checked
        return points, Rows(*[np.empty(0)] * 3), "{}x{}".format(*points.matrix.shape)
    matrix = points.matrix.compute() if points.lazy else points.matrix
    counts = None
    if is_weighted(result) and len(matrix) == n_rows:
        counts = np.minimum(read(result, "sample_weight")[0], _MOST_COUNT).astype(np.int32)
    rows, findings = check_block(pool, matrix, 0, counts, metric=metric, n_features=n_features)
    return replace(points, matrix=matrix, grid=grid_of(result)), rows, findings.fingerprint


def _require_room_for_fit(result: xr.Dataset, metric: Metric, n_trees: int, is_held: bool) -> None:
    """By the fingerprint, before anything is read."""
    n_rows, n_features = map(int, result.attrs["fingerprint"].partition("-")[0].split("x"))
    n_axes = metric.embedded_features(n_features)
    copies = (not is_held) * n_features + (1 + n_trees * _COPIES_PER_TREE) * n_axes
    require_room(
        int(n_rows * (8 * copies + _BYTES_PER_ROW + n_trees * _BYTES_PER_TREE)),
        f"Holding the {n_rows:,} fitted points in this process",
        "fit a sample of the points and ask that result",
    )


def require_room(needed: int, subject: str, remedy: str) -> None:
    if (limit := config.get("hclust.query-memory", None)) is not None:
        available, source, more = parse_bytes(limit), "'hclust.query-memory' allows", "Raise that"
    elif needed > _NOT_WORTH_ASKING:
        available, source, more = free_bytes(), "this machine has free", "Free some memory"
    else:
        return
    if needed > available:
        raise MemoryError(
            f"{subject} needs about {format_bytes(needed)}, and {source} "
            f"{format_bytes(available)}. {more}, or {remedy}."
        )


def _read_clusters(result: xr.Dataset, n_clusters: int) -> Clusters:
    nodes, node_label, birth, last = read(result, *_BY_NODE)
    if (nodes >= len(node_label)).any() or not np.array_equal(node_label[nodes], range(n_clusters)):
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    if 0 in nodes:  # the root is born at infinity, and holds its rows as far as selection did
        reach[:] = result.attrs["cluster_selection_epsilon"] or np.nan_to_num(last[0], posinf=0)
    return Clusters(np.append(reach, 0.0), np.append(last[nodes], 0.0))
