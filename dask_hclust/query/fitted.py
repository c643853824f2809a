"""The points of a fit, checked against its result and joined with what it says of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from dask import config
from dask.utils import format_bytes, parse_bytes

from dask_hclust.inputs.checks import check_block
from dask_hclust.inputs.chunking import flatten_cubes, side_by_side
from dask_hclust.inputs.dimensions import FeatureDim
from dask_hclust.inputs.grouping import find_groups
from dask_hclust.inputs.points import Points, Reading, computed, counted
from dask_hclust.inputs.reading import as_points, takes_feature_dim
from dask_hclust.inputs.sources import Source, is_stored, open_input, share_options
from dask_hclust.inputs.units import require_same_crs, require_same_units
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.kernels.spatial.rows import Rows
from dask_hclust.metrics import Metric, metric_of
from dask_hclust.metrics.apart import Apart
from dask_hclust.options import MOST_SAMPLES
from dask_hclust.result.groups import keys_of
from dask_hclust.result.read import as_counts, fitted_rows, grid_of, is_weighted, read, require

# At the peak of building a model: the points as read, as checked and in trees, and what it sorts.
_COPIES_PER_TREE, _BYTES_PER_TREE, _BYTES_PER_ROW = 1.6, 30, 50
_IN_MEMORY = np.ndarray | pd.DataFrame


class Reader(NamedTuple):
    """How new points are read: as the fitted ones were."""

    metric: Metric
    n_features: int
    named: Reading  # for points with names
    bare: Reading
    crs: Any  # of the fitted features
    keys: dict[str, pd.Index] | None = None  # of any groups, which the metric then keeps apart
    has_key_columns: bool = False
    units: tuple[str, ...] = ()  # that the fitted features declare

    def as_plain(self) -> dict[str, Any]:
        within = self.metric.within if isinstance(self.metric, Apart) else self.metric
        crs = self.crs.to_wkt() if hasattr(self.crs, "to_wkt") else self.crs
        own = {"metric": within.attributes(), "named": vars(self.named), "bare": vars(self.bare)}
        return self._asdict() | own | {"crs": crs}

    @classmethod
    def of_plain(cls, plain: Mapping[str, Any]) -> "Reader":
        metric = metric_of(plain["metric"])
        if keys := plain["keys"]:
            metric = Apart.of(metric, plain["n_features"], len(next(iter(keys.values()))))
        readings = {name: Reading(**plain[name]) for name in ("named", "bare")}
        return cls(**{**plain, **readings, "metric": metric})

    def read(self, new: Source, feature_dim: FeatureDim, by: Any = None) -> Points:
        """Where there are groups, the matrix ends with a column of their numbers."""
        if self.keys is None:
            if by is not None:
                raise ValueError("by has no meaning here, as the fit had no groups. Leave it out.")
            return self._features(new, feature_dim, self.metric)
        names, within = list(self.keys), cast(Apart, self.metric).within
        if by is None and self.has_key_columns and (new.has_names or names[0].isdecimal()):
            by = names if names[1:] else names[0]
        points = self._features(new, feature_dim, within, by)
        if points.matrix.shape[0] == 0:
            return _with_groups(points, np.empty(0))
        if points.groups is None:
            raise ValueError(
                "The fit had groups, and these points have no column that tells theirs. Pass by=, "
                "with a column's name or a value for each new row."
            )
        if len(keys := points.groups.given) != len(names):
            raise ValueError(f"by has {len(keys)} keys, but the fit had {names}. Pass as many.")
        return _with_groups(points, find_groups(keys, list(self.keys.values())))

    def _features(
        self, new: Source, feature_dim: FeatureDim, metric: Metric, by: Any = None
    ) -> Points:
        like = self.named if new.has_names else self.bare
        points = as_points(new, metric=metric, feature_dim=feature_dim, like=like, by=by)
        require_same_crs(self.crs, points.crs, "The fitted and the new points")
        require_same_units(self.units, points)
        if points.matrix.shape[0] == 0:
            return replace(points, matrix=np.empty((0, self.n_features)))
        if points.matrix.shape[1] != self.n_features:
            raise ValueError(
                f"The new points have {points.matrix.shape[1]} features, but the fitted ones have "
                f"{self.n_features}. Pass the same features, in the same order."
            )
        return points


def _with_groups(points: Points, numbers: Any) -> Points:
    matrix = counted(points.matrix)
    if len(numbers) != len(matrix):
        raise ValueError(f"by has {len(numbers)} values for {len(matrix)} rows; pass one for each.")
    if points.lazy:
        return replace(points, matrix=flatten_cubes([matrix, numbers], 1))
    return replace(points, matrix=side_by_side(1, matrix, computed(numbers)))


class Fitted(NamedTuple):
    result: xr.Dataset
    points: Points  # in memory, on the result's grid
    rows: Rows  # the usable ones, embedded
    labels: np.ndarray  # by row
    reader: Reader

    @property
    def metric(self) -> Metric:
        return self.reader.metric


class Question(NamedTuple):
    """The arguments of `predict` and its kin."""

    new: Any  # None to ask about the fitted points
    fitted: Any
    feature_dim: FeatureDim = None
    storage_options: Mapping[str, Any] | None = None
    read_options: Mapping[str, Any] | None = None
    by: Any = None  # the groups of the new points


def read_points(
    pool: Pool, result: xr.Dataset, question: Question, n_trees: int = 1
) -> tuple[Points, Fitted]:
    """The points asked about, and the fit. There must be room for `n_trees` of its points."""
    new, fitted, feature_dim, storage_options, read_options, by = question
    metric = _searchable_metric(result)
    _require_room_for_fit(result, metric, n_trees, is_held=isinstance(fitted, _IN_MEMORY))
    for_new, for_fitted = share_options(storage_options, new, fitted)
    of_new, of_fitted = (read_options, None) if is_stored(new) else (None, read_options)
    fitted = open_input(fitted, for_fitted, of_fitted, result.attrs.get("read_options"))
    new = None if new is None else open_input(new, for_new, of_new)
    # One of the two may be a cube and the other a plain table.
    fitted_dim, new_dim = (
        feature_dim if data and takes_feature_dim(data, feature_dim) else None
        for data in (fitted, new)
    )
    if fitted_dim is None and new_dim is None:
        fitted_dim = feature_dim  # to be refused
    fit = _read_fit(pool, result, metric, fitted, fitted_dim)
    fit = _in_groups(fit) if "by" in result.attrs else fit
    if new is None and by is not None:
        raise ValueError("by gives the groups of new points, but there are none. Leave it out.")
    return fit.points if new is None else fit.reader.read(new, new_dim, by), fit


def _in_groups(fit: Fitted) -> Fitted:
    """With a further axis, along which no row is near one of another group."""
    [numbers], keys = read(fit.result, "point_group"), keys_of(fit.result)
    has_columns, n_groups = bool(fit.result.attrs["by_columns"]), len(next(iter(keys.values())))
    metric = Apart.of(fit.metric, fit.reader.n_features, n_groups)
    rows = fit.rows.take(np.flatnonzero(numbers[fit.rows.index] >= 0))
    return fit._replace(
        points=_with_groups(fit.points, np.where(numbers < 0, np.nan, numbers)),
        rows=rows._replace(points=metric.with_axis(rows.points, numbers[rows.index])),
        reader=fit.reader._replace(metric=metric, keys=keys, has_key_columns=has_columns),
    )


def _searchable_metric(result: xr.Dataset) -> Metric:
    require(result, ["labels"])
    if missing := [name for name in ("fingerprint", "metric") if name not in result.attrs]:
        raise ValueError(
            f"This dataset lacks the attributes {missing}, which describe the fitted points. Use "
            "a result that was fitted to points, with its attributes."
        )
    if (metric := metric_of(result.attrs)).by_pairs:
        raise ValueError(
            f"New points cannot be placed under metric={metric.name!r}, which no k-d tree can "
            "search. Fit them together with the others, or give each its nearest row's label."
        )
    return metric


def _read_fit(
    pool: Pool, result: xr.Dataset, metric: Metric, fitted: Source, feature_dim: FeatureDim
) -> Fitted:
    like = Reading.of_result(result.attrs)
    # Bare columns may be in the order of the features or of the input; the fingerprint tells.
    for order in [like] if fitted.has_names else like.orders():
        points = as_points(fitted, metric=metric, feature_dim=feature_dim, like=order)
        points, rows, fingerprint = _load(pool, result, points, metric)
        if fingerprint == result.attrs["fingerprint"]:
            break
    else:
        raise ValueError(
            "`fitted` is not the input of this result: its fingerprint (rows x features, and a "
            f"hash) is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same "
            "values, in the same order of rows and features, with the same feature_dim."
        )
    if like.features is None and points.features is not None:
        like = order = replace(points.reading, feature_dim=like.feature_dim)
    reader = Reader(metric, points.matrix.shape[1], like, order, points.crs, units=points.units)
    return Fitted(result, points, rows, read(result, "labels")[0], reader)


def _load(
    pool: Pool, result: xr.Dataset, points: Points, metric: Metric
) -> tuple[Points, Rows, str]:
    n_features, n_rows = points.matrix.shape[1], fitted_rows(result) or 0
    if points.matrix.shape[0] > n_rows:  # not the fit's, so the room for them was not checked
        return points, Rows(*[np.empty(0)] * 3), "{}x{}".format(*points.matrix.shape)
    matrix = points.matrix.compute() if points.lazy else points.matrix
    counts = None
    if is_weighted(result) and len(matrix) == n_rows:
        counts = as_counts(result, read(result, "sample_weight")[0])
        counts = np.minimum(counts, MOST_SAMPLES).astype(np.int32)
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
    if (limit := config.get("hclust.query-memory", None)) is None:
        require_free(needed, subject, f"or {remedy}")
    elif needed > (allowed := parse_bytes(limit)):
        raise MemoryError(
            f"{subject} needs about {format_bytes(needed)}, and 'hclust.query-memory' allows "
            f"{format_bytes(allowed)}. Raise that, or {remedy}."
        )
