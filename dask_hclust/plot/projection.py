"""The two columns of the points that a plot shows."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.inputs.geographic import find_pairs
from dask_hclust.inputs.points import FeatureDim, Points, Reading, computed, counted, optional
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.sources import open_input
from dask_hclust.inputs.values import NUMBER, TIME
from dask_hclust.metrics import Metric, get_metric, metric_of
from dask_hclust.query.assign import places_in_fit, rows_at, sums_of_points
from dask_hclust.result.read import grid_of, is_large
from dask_hclust.result.schema import fitted_rows

Features = Sequence[str | int] | None


class Projection(NamedTuple):
    x: Any  # float64; a Dask array if the result is large and the points are lazy
    y: Any
    names: tuple[str, str]
    full_turn: float | None  # 360 or 2 pi, if x is a longitude and y a latitude
    are_dates: tuple[bool, ...] = ()  # which are then in matplotlib's days
    same_units: bool = True


def project(
    result: xr.Dataset, data: Any, feature_dim: FeatureDim, features: Features
) -> Projection:
    metric = metric_of(result.attrs)
    metric = metric if metric.spherical else get_metric("euclidean")  # only drawn, so of any width
    like = Reading.of_result(result.attrs)
    data = open_input(data, remembered=like.read_options)
    if features is None:
        points = _as_fitted(data, metric, feature_dim, like)
        columns = [1, 0] if metric.spherical else [0, 1][: points.matrix.shape[1]]
        on_sphere = metric.spherical
    else:
        points, columns = _as_asked(data, feature_dim, features, like)
        on_sphere = metric.spherical and _are_longitude_latitude(points, columns)
    axes = _axes(result, data, points, columns)
    names = [points.features[at] if points.features else f"feature {at}" for at in columns]
    if on_sphere:
        unit, turn = ("rad", 2 * np.pi) if metric.name == "haversine" else ("degrees", 360.0)
        return Projection(axes[0], axes[1], (f"longitude ({unit})", f"latitude ({unit})"), turn)
    kinds = [own[at] if (own := points.reading.feature_kinds) else NUMBER for at in columns]
    for side, kind in enumerate(kinds):
        if kind == TIME:
            dates = optional("matplotlib.dates", "A plot")
            origin = points.reading.in_own_kind(columns[side], np.zeros(1))[0]
            axes[side] = axes[side] / dates.SEC_PER_DAY + dates.date2num(origin)
        elif kind != NUMBER:
            names[side] += " (s)"
    same_units = kinds == [NUMBER] * 2 and len(_divisors(result, points, columns)) == 1
    are_dates = tuple(kind == TIME for kind in kinds)
    return Projection(axes[0], axes[1], (names[0], [*names, "row"][1]), None, are_dates, same_units)


def _divisors(result: xr.Dataset, points: Points, columns: list[int]) -> set[float | None]:
    """Those that the fit had for these columns."""
    scale, named = result.attrs.get("scale", ()), points.features and result.attrs.get("features")
    known = dict(zip(named or itertools.count(), scale, strict=False))
    return {known.get(points.features[at] if named and points.features else at) for at in columns}


def _axes(result: xr.Dataset, data: Any, points: Points, columns: list[int]) -> list[Any]:
    """The columns in the order of the fit's rows; after a single one, the row numbers."""
    stays_lazy = points.lazy and is_large(result)
    if points.grid.shape:  # before they are loaded
        _require_same_rows(result, points, len(points.matrix))
    matrix = (counted if stays_lazy else computed)(points.matrix[:, columns])
    _require_same_rows(result, points, len(matrix))
    if {"labels", "reachability"} & {*result.variables}:
        grid = grid_of(result)
        is_alike = points.grid.shape == grid.shape
        indexes = [points.grid.index(dim) for dim in points.grid.dims] if is_alike else [None]
        sums = partial(sums_of_points, replace(points, matrix=matrix))
        remedy = "Pass the rows in the order in which they were fitted."
        places = places_in_fit(result, data, indexes, sums, remedy=remedy, any_labels=True)
        if any(own is not None for own in places):
            matrix = matrix[np.argsort(rows_at(places, grid.shape or ()))]
    if stays_lazy:
        import dask.array as da

        axes = [
            matrix[:, at].map_blocks(_as_floats, dtype=np.float64) for at in range(len(columns))
        ]
        return [*axes, da.arange(len(matrix), chunks=matrix.chunks[:1], dtype=np.float64)][:2]
    axes = list(map(_as_floats, matrix.T))
    return axes if axes[1:] else [*axes, np.arange(len(matrix), dtype=np.float64)]


def _as_floats(column: np.ndarray) -> np.ndarray:
    return np.ma.filled(column.astype(np.float64), np.nan)


def _as_fitted(data: Any, metric: Metric, feature_dim: FeatureDim, like: Reading) -> Points:
    try:
        return as_points(data, metric=metric, feature_dim=feature_dim, like=like)
    except ValueError:
        if like.features is None:
            raise
    # Other coordinates of the same rows, such as an embedding.
    return as_points(data, metric=metric, feature_dim=feature_dim, like=like.of_dimensions())


def _as_asked(
    data: Any, feature_dim: FeatureDim, features: Any, like: Reading
) -> tuple[Points, list[int]]:
    pair = list(features) if np.iterable(features) and not isinstance(features, str) else []
    by_name = all(isinstance(feature, str) for feature in pair)
    if len(pair) != 2 or not (by_name or all(isinstance(feature, Integral) for feature in pair)):
        raise ValueError(
            f"features must be two names or two column numbers, across then up, not {features!r}."
        )
    options: Any = {"metric": get_metric("euclidean"), "feature_dim": feature_dim, "times": True}
    if by_name:
        # An unnamed matrix would be taken as it comes, or refused for its width.
        if data.has_names:
            points = as_points(data, like=like.of_dimensions(features=tuple(pair)), **options)
            if points.features is not None:
                return points, [0, 1]
        raise ValueError(f"The points' columns have no names; give features={pair} as numbers.")
    points = as_points(data, like=like.of_dimensions(), **options)
    width = points.matrix.shape[1]
    if not all(-width <= column < width for column in pair):
        raise ValueError(f"features={pair} must be column numbers from 0 to {width - 1}.")
    return points, [int(column) % width for column in pair]


def _are_longitude_latitude(points: Points, columns: list[int]) -> bool:
    if points.features is None:
        return points.matrix.shape[1] == 2 and columns == [1, 0]
    pairs = find_pairs([points.features[at] for at in columns])
    return bool(pairs) and pairs[0].latitude == 1


def _require_same_rows(result: xr.Dataset, points: Points, n_rows: int) -> None:
    per_point = [result[name] for name in ("labels", "reachability") if name in result]
    expected = fitted_rows(result.attrs) or (per_point[0].size if per_point else n_rows)
    if expected != n_rows:
        raise ValueError(
            f"The points have {n_rows} rows, but the fit had {expected}. Pass the fitted rows, in "
            "their order and with the fit's feature_dim."
        )
    dims = points.grid.dims
    if per_point and set(dims) == set(per_point[0].dims) and dims != per_point[0].dims:
        raise ValueError(
            f"The points lie on {dims}, but the result on {per_point[0].dims}. Transpose them "
            "back to the order in which they were fitted."
        )
