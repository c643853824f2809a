"""`summary`: the table of clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.points import FeatureDim, Points, Reading
from dask_hclust.inputs.values import NUMBER, TIME
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.query.aggregates import as_statistics, statistic_of
from dask_hclust.query.centres import Geometry
from dask_hclust.query.fitted import (
    beside_distances,
    is_of_distances,
    open_fitted,
    or_kept,
    readings,
    verified,
)
from dask_hclust.query.footprints import Plane
from dask_hclust.query.overview import has_own_labels
from dask_hclust.query.tally import ClusterSums, Further, RowValues, tally
from dask_hclust.result.backing import is_dask
from dask_hclust.result.build import with_keys
from dask_hclust.result.read import as_counts, is_weighted, keys_of, read, read_labels, require
from dask_hclust.result.schema import NUMBERED, attributes_of

_OF_THE_NODES = ("cluster_node", "node_parent", "node_birth_distance", "node_last_distance")
_LONG_NAMES = {
    "persistence": "range of levels over which the cluster lasts",
    "densest_row": "row of the cluster's densest point",
    "centroid": "centre of the cluster",
    "minimum": "lower bound of the cluster",
    "maximum": "upper bound of the cluster",
}


def summary(
    result: xr.Dataset,
    points: Any,
    aggregate: Any = None,
    footprints: bool = False,
    *,
    feature_dim: FeatureDim = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Any:
    """A Dataset, or with `footprints` a GeoDataFrame."""
    require(result, ["labels"])
    geometry, unit = Geometry.of_result(result.attrs), result.attrs.get("weight_unit")
    statistics = as_statistics({} if aggregate is None else aggregate)
    if points is None and (feature_dim is not None or storage_options or read_options):
        raise ValueError(
            "feature_dim, storage_options and read_options describe the points. Pass those too."
        )
    result, points = or_kept(result, points, "points" if statistics or footprints else None)
    if points is None:
        return _by_cluster(result, _tally(result, None, geometry))

    def one_pass(own: Points) -> tuple[int, tuple[ClusterSums, Plane | None]]:
        plane = Plane.of(result, own) if footprints else None
        found = _tally(result, own, geometry, further=Further(statistics, plane, unit))
        return found.digest, (found, plane)

    if is_of_distances(result):
        how = {"feature_dim": feature_dim, "carried": list(statistics)}
        points = beside_distances(result, points, storage_options, read_options, **how)
        found, plane = one_pass(points)[1]
    else:
        opened = open_fitted(result, points, storage_options, read_options)
        candidates = readings(result, opened, feature_dim, list(statistics))
        points, (found, plane) = verified(result, candidates, one_pass)
    like, places = Reading.of_result(result.attrs), geometry.locate(found.tables)
    features = like.features or points.features or like.input_positions
    table = _by_cluster(result, found).assign_coords(
        feature=list(features or range(points.n_features))
    )
    table = _with_places(table, places, like)
    for column, own in statistics.items():
        for name in own:
            table[f"{column}_{name}"] = (
                "cluster",
                statistic_of(found.further, column, name, found.labels),
            )
    if plane is None:
        return table
    return plane.with_footprints(as_frame(table), found.further[None], places["minimum"])


def estimator_centroids(result: xr.Dataset, points: Any, probabilities: np.ndarray) -> np.ndarray:
    """As in scikit-learn, rows count by their probability, and a cosine fit has plain means."""
    geometry = Geometry.of_result(result.attrs)
    geometry = geometry if geometry.on_sphere else geometry._replace(direction=None)
    points = next(readings(result, open_fitted(result, points)))
    return geometry.locate(_tally(result, points, geometry, probabilities).tables)["centroid"]


def as_frame(table: xr.Dataset) -> pd.DataFrame:
    """A row for each cluster. What lies along the features gets a column for each."""
    columns: dict[str, Any] = {}
    for name, variable in table.variables.items():
        if variable.dims == ("cluster", "feature"):
            names = (f"{feature}_{name}" for feature in table["feature"].values)
            columns |= dict(zip(names, variable.values.T, strict=True))
        elif variable.dims == ("cluster",) and name != "cluster":
            columns[str(name)] = variable.data  # a readable time takes the place of its seconds
    return pd.DataFrame(columns, table.indexes["cluster"])


def _tally(
    result: xr.Dataset,
    points: Points | None,
    geometry: Geometry,
    strength: Any = None,
    further: Further = Further(),  # noqa: B008
) -> ClusterSums:
    matrix, carried = (None, []) if points is None else (points.matrix, [*points.carried.values()])
    lazily, weights, sparseness = matrix is None or is_dask(matrix), None, None
    labels = read_labels(result, lazily)
    if is_weighted(result):
        weights = as_counts(result, read(result, "sample_weight", lazily=lazily)[0])
    if name := _measure_of_sparseness(result):
        [sparseness] = read(result, name, lazily=lazily)
    columns = RowValues(labels, weights, strength, sparseness, matrix)
    return tally(columns, geometry, further, carried)


def _measure_of_sparseness(result: xr.Dataset) -> str | None:
    """Where a point is its own only neighbour, every core distance is the same."""
    name = "core_distances" if result.attrs.get("min_samples", 1) > 1 else "leave_distance"
    return name if name in result.variables else None


def _by_cluster(result: xr.Dataset, found: ClusterSums) -> xr.Dataset:
    metric, unit = result.attrs.get("metric"), result.attrs.get("weight_unit")
    is_own = has_own_labels(result)
    size = found.size if unit is None else found.size * unit
    table = xr.Dataset(
        {"size": ("cluster", size, attributes_of("cluster_size", metric))},
        {"cluster": ("cluster", found.labels, {"long_name": NUMBERED["cluster"]})},
    )
    has_sizes = is_own and "cluster_size" in result.variables
    if has_sizes and not np.array_equal(read(result, "cluster_size")[0], size):
        require(result, ["sample_weight"])  # the fit had weights, and did not keep them
    keyed = result
    if not is_own and "by" in result.attrs:  # the densest row is one of the cluster's, in any case
        groups = read(result, "point_group")[0][found.densest_row]
        keyed = with_keys(table, keys_of(result), np.arange(len(groups)), groups)
    for name, coordinate in keyed.coords.variables.items():
        if coordinate.dims == ("cluster",) and str(name).startswith("cluster_group"):
            table[str(name).removeprefix("cluster_")] = coordinate.compute()
    if is_own and "cluster_stability" in result.variables:
        [stability] = read(result, "cluster_stability")
        table["stability"] = "cluster", stability.copy(), attributes_of("cluster_stability", metric)
    if is_own and {*_OF_THE_NODES, "node_stability"} <= {*result.variables}:
        attributes = attributes_of("node_stability", metric) | _described("persistence")
        table["persistence"] = "cluster", _persistence(result), attributes
    if _measure_of_sparseness(result):
        table["densest_row"] = "cluster", found.densest_row, _described("densest_row")
    return table


def _persistence(result: xr.Dataset) -> np.ndarray:
    """What `cluster_selection_persistence` is compared with. A pile is infinitely dense."""
    node, parent, birth, last, stability = read(result, *_OF_THE_NODES, "node_stability")
    deepest = deepest_below(parent.copy(), np.where(np.isinf(stability), 0.0, last))
    with np.errstate(divide="ignore"):
        return 1 / deepest[node] - 1 / birth[node]


def _with_places(table: xr.Dataset, places: dict[str, np.ndarray], reading: Reading) -> xr.Dataset:
    """An array has one type, so a time or a duration also gets variables of its own."""
    timed = [at for at, kind in enumerate(reading.feature_kinds or ()) if kind != NUMBER]
    note = {"comment": "durations in seconds; times in seconds since 1970, in UTC"} if timed else {}
    for name, values in places.items():
        table[name] = ("cluster", "feature"), since_1970(reading, values), _described(name) | note
        for at in timed:
            readable = reading.in_own_kind(at, values[:, at])
            table[f"{table['feature'].values[at]}_{name}"] = "cluster", readable, _described(name)
    return table


def since_1970(reading: Reading, rows: np.ndarray) -> np.ndarray:
    """With times as Unix time, and no longer from the fit's own origin."""
    if reading.time_origin is None:
        return rows
    origin = pd.Timestamp(reading.time_origin).timestamp()
    return rows + np.where(np.equal(reading.feature_kinds or (), TIME), origin, 0.0)


def _described(name: str) -> dict[str, str]:
    return {"long_name": _LONG_NAMES[name]}
