"""`summary`: the table of clusters, from one pass over the rows."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region, even_chunks, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.inputs.arrays import is_sparse
from dask_hclust.inputs.checks import digest_of_rows, require_declared
from dask_hclust.inputs.points import FeatureDim, Points, Reading
from dask_hclust.inputs.values import NUMBER, TIME
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.metrics.base import with_values
from dask_hclust.query.aggregates import (
    Members,
    Partial,
    as_statistics,
    extremes,
    statistic_of,
    tables_of,
    totals,
)
from dask_hclust.query.centres import Extents, Geometry, Plane
from dask_hclust.query.fitted import (
    KEPT,
    beside_distances,
    is_of_distances,
    open_fitted,
    or_kept,
    verified,
)
from dask_hclust.query.overview import has_own_labels
from dask_hclust.result.backing import (
    finish_folds,
    has_local_cluster,
    is_dask,
    start_fold,
    with_chunks,
)
from dask_hclust.result.build import with_keys
from dask_hclust.result.read import as_counts, is_weighted, keys_of, read, read_labels, require
from dask_hclust.result.schema import NUMBERED, attributes_of

_Table = dict[str, xr.Variable]
VALUES_AT_ONCE = BLOCK_VALUES // 4
_OF_THE_NODES = ("cluster_node", "node_parent", "node_birth_distance", "node_last_distance")
_LONG_NAMES = {
    "persistence": "range of levels over which the cluster lasts",
    "densest_row": "row of the cluster's densest point",
    "centroid": "centre of the cluster",
    "minimum": "lower bound of the cluster",
    "maximum": "upper bound of the cluster",
}


class _Tally(NamedTuple):
    """What some rows add up to. Each table has the labels that occur, ascending."""

    digest: int  # of the points, as in a fingerprint
    tables: dict[Any, Partial]  # by name, or by a statistic's column and name
    extents: list[Extents]

    def joined(self, later: "_Tally") -> "_Tally":
        return _Tally(
            (self.digest + later.digest) % 2**64,
            {name: own.joined(later.tables[name]) for name, own in self.tables.items()},
            [own.joined(more) for own, more in zip(self.extents, later.extents, strict=True)],
        )


class _Asked(NamedTuple):
    geometry: Geometry
    statistics: Mapping[str, list[str]] = {}  # by column
    plane: Plane | None = None  # of any footprints
    unit: float | None = None  # of the weights


def summary(
    result: xr.Dataset,
    points: Any,
    aggregate: Any,
    *,
    footprints: bool,
    as_frame: bool,
    feature_dim: FeatureDim,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> Any:
    """A Dataset, a DataFrame, or with `footprints` a GeoDataFrame."""
    require(result, ["labels"])
    geometry, unit = Geometry.of_result(result.attrs), result.attrs.get("weight_unit")
    statistics = as_statistics({} if aggregate is None else aggregate)
    if points is None and (feature_dim is not None or storage_options or read_options):
        raise ValueError(
            "feature_dim, storage_options and read_options describe the points. Pass those too."
        )
    if points is None and not (statistics or footprints or KEPT in result.variables):
        table = _by_cluster(result, _tally(result, None, _Asked(geometry)))
        return _as_frame(table) if as_frame else xr.Dataset(table)

    def one_pass(own: Points) -> tuple[int, tuple[_Tally, Plane | None]]:
        plane = Plane.of(result, own) if footprints else None
        found = _tally(result, own, _Asked(geometry, statistics, plane, unit))
        return found.digest, (found, plane)

    result, points = or_kept(result, points, "points")
    opened = open_fitted(result, points, storage_options, read_options, keeps_sparse=True)
    if is_of_distances(result):
        points = beside_distances(result, opened, feature_dim, list(statistics))
        found, plane = one_pass(points)[1]
    else:
        points, _, (found, plane) = verified(
            result, opened, one_pass, feature_dim=feature_dim, carried=list(statistics)
        )
    places, table = geometry.locate(found.extents), _by_cluster(result, found)
    table |= _by_feature(places, Reading.of_result(result.attrs), points)
    labels = found.tables["size"].columns[0]
    for column, names in statistics.items():
        for name in names:
            values = statistic_of(found.tables, column, name, labels)
            table[f"{column}_{name}"] = xr.Variable("cluster", values)
    if plane is not None:
        return plane.with_footprints(_as_frame(table), found.tables["corners"], places["minimum"])
    return _as_frame(table) if as_frame else xr.Dataset(table)


def estimator_centroids(result: xr.Dataset, points: Any, probabilities: np.ndarray) -> np.ndarray:
    """As in scikit-learn, rows count by their probability, and a cosine fit has plain means."""
    geometry = Geometry.of_result(result.attrs)
    geometry = geometry if geometry.on_sphere else geometry._replace(direction=None)

    def one_pass(own: Points) -> tuple[int, list[Extents]]:
        found = _tally(result, own, _Asked(geometry), probabilities)
        return found.digest, found.extents

    opened = open_fitted(result, points, keeps_sparse=True)
    return geometry.locate(verified(result, opened, one_pass).found)["centroid"]


def _tally(
    result: xr.Dataset, points: Points | None, asked: _Asked, strength: Any = None
) -> _Tally:
    """One pass over the rows. `strength` is a further weight, for the centres alone.

    The blocks depend on the shape alone, so no chunks or threads change a sum's rounding.
    """
    lazily, weights, sparseness = points is None or points.lazy, None, None
    labels = read_labels(result, lazily)
    if is_weighted(result):
        weights = as_counts(result, read(result, "sample_weight", lazily=lazily)[0])
    if name := _measure_of_sparseness(result):
        [sparseness] = read(result, name, lazily=lazily)
    matrix, carried = (points.matrix, points.carried.values()) if points else (None, ())
    columns, of_block = [labels, weights, strength, sparseness, *carried], partial(_of_block, asked)
    width = 1 if matrix is None else max(matrix.shape[1], 1)
    chunks = even_chunks([len(labels)], math.ceil(VALUES_AT_ONCE / width))
    is_here = not any(map(is_dask, [matrix, *columns]))
    if points and points.sparse is not None:
        return of_block((slice(0, len(labels)),), points.sparse, *columns)
    if is_here and len(chunks[0]) == 1:
        return of_block((slice(0, len(labels)),), matrix, *columns)
    through_files = not is_here and has_local_cluster()
    arrays = [
        a if a is None else with_chunks(a, chunks, through_files and not a.dtype.hasobject)
        for a in columns
    ]
    if matrix is not None:
        matrix = _by_row(with_chunks(matrix, (*chunks, (width,)), through_files))
    outcome = start_fold(of_block, _Tally.joined, matrix, *arrays)
    if is_here:  # so not worth sending to a cluster
        here = partial(dask.threaded.get, num_workers=local_threads())
        return outcome.compute(scheduler=here, optimize_graph=False)
    return finish_folds([outcome])[0]


def _by_row(matrix: Any) -> Any:
    """The same blocks, declared with one axis, as a fold takes only arrays of one shape."""
    name = unique_name("hclust-rows")
    tasks = {
        (name, at): Task((name, at), np.asanyarray, TaskRef(block))
        for at, block in enumerate(block_keys(matrix))
    }
    return array_from_tasks(name, tasks, matrix.chunks[:1], matrix.dtype, [matrix])


def _of_block(asked: _Asked, region: Region, matrix: Any, *columns: Any) -> _Tally:
    (every_label, weights, strength, sparseness, *carried), first = columns, region[0].start
    rows = np.flatnonzero(every_label >= 0)
    # Sorting label and row as one number is far faster than a stable argsort.
    packed = np.sort(every_label[rows].astype(np.int64) << 32 | rows)
    labels, rows = packed >> 32, packed & 0xFFFFFFFF
    weights = np.ones(len(rows), np.int64) if weights is None else weights[rows]
    sparseness = np.zeros(len(rows)) if sparseness is None else sparseness[rows]
    tables: dict[Any, Partial] = {
        "size": Partial.of(totals, labels, weights),
        "densest": Partial.of(extremes, labels, sparseness, first + rows),
    }
    if matrix is None:
        return _Tally(0, tables, [])
    require_declared(matrix, len(every_label), first)
    if is_sparse(matrix):  # whose fingerprint is found apart
        digest, values = 0, matrix[rows]
        is_unusable = with_values(values, ~np.isfinite(values.data)).sum(axis=1) > 0
    else:
        digest, codes = digest_of_rows(matrix, first)
        values = np.take(np.asarray(matrix), rows, axis=0).astype(np.float64, copy=False)
        is_unusable = codes[rows] != 0
    if is_unusable.any():
        raise ValueError(
            f"`points` is not the input of this result: row {first + rows[is_unusable].min()} is "
            "in a cluster, but holds a NaN, a mask or an infinity. Pass the fitted values."
        )
    if asked.plane is not None:
        tables["corners"] = asked.plane.corners(labels, values)
    members = Members(labels, rows, first + rows, weights * (asked.unit or 1))
    for (name, statistics), own in zip(asked.statistics.items(), carried, strict=True):
        tables |= tables_of(name, statistics, members, own)
    weights = weights * (1.0 if strength is None else strength[rows])
    return _Tally(digest, tables, asked.geometry.measure(labels, weights, values))


def _measure_of_sparseness(result: xr.Dataset) -> str | None:
    """Where a point is its own only neighbour, every core distance is the same."""
    name = "core_distances" if result.attrs.get("min_samples", 1) > 1 else "leave_distance"
    return name if name in result.variables else None


def _by_cluster(result: xr.Dataset, found: _Tally) -> _Table:
    metric, unit = result.attrs.get("metric"), result.attrs.get("weight_unit")
    (labels, size), densest_row = found.tables["size"].columns, found.tables["densest"].columns[2]
    is_own, size = has_own_labels(result), size if unit is None else size * unit
    if (
        is_own
        and "cluster_size" in result.variables
        and not np.array_equal(read(result, "cluster_size")[0], size)
    ):
        require(result, ["sample_weight"])  # the fit had weights, and did not keep them
    table = {
        "size": xr.Variable("cluster", size, attributes_of("cluster_size", metric)),
        "cluster": xr.Variable("cluster", labels, {"long_name": NUMBERED["cluster"]}),
    }
    keyed = result
    if not is_own and "by" in result.attrs:  # the densest row is one of the cluster's, in any case
        groups = read(result, "point_group")[0][densest_row]
        keyed = with_keys(xr.Dataset(table), keys_of(result), np.arange(len(groups)), groups)
    for name, coordinate in keyed.coords.variables.items():
        if coordinate.dims == ("cluster",) and str(name).startswith("cluster_group"):
            table[str(name).removeprefix("cluster_")] = coordinate.compute()
    if is_own and "cluster_stability" in result.variables:
        stability = read(result, "cluster_stability")[0].copy()
        table["stability"] = xr.Variable(
            "cluster", stability, attributes_of("cluster_stability", metric)
        )
    if is_own and {*_OF_THE_NODES, "node_stability"} <= {*result.variables}:
        attributes = attributes_of("node_stability", metric) | _described("persistence")
        table["persistence"] = xr.Variable("cluster", _persistence(result), attributes)
    if _measure_of_sparseness(result):
        table["densest_row"] = xr.Variable("cluster", densest_row, _described("densest_row"))
    return table


def _persistence(result: xr.Dataset) -> np.ndarray:
    """What `cluster_selection_persistence` is compared with. A pile is infinitely dense."""
    node, parent, birth, last, stability = read(result, *_OF_THE_NODES, "node_stability")
    deepest = deepest_below(parent.copy(), np.where(np.isinf(stability), 0.0, last))
    with np.errstate(divide="ignore"):
        return 1 / deepest[node] - 1 / birth[node]


def _by_feature(places: dict[str, np.ndarray], reading: Reading, points: Points) -> _Table:
    """An array has one type, so a time or a duration also gets variables of its own."""
    features = reading.features or points.features or reading.input_positions
    names = np.array(features) if features else np.arange(points.n_features)
    timed = [at for at, kind in enumerate(reading.feature_kinds or ()) if kind != NUMBER]
    note = {"comment": "durations in seconds; times in seconds since 1970, in UTC"} if timed else {}
    table = {"feature": xr.Variable("feature", names)}
    for name, values in places.items():
        attributes = _described(name)
        table[name] = xr.Variable(
            ("cluster", "feature"), since_1970(reading, values), attributes | note
        )
        for at in timed:
            readable = reading.in_own_kind(at, values[:, at])
            table[f"{names[at]}_{name}"] = xr.Variable("cluster", readable, attributes)
    return table


def _as_frame(table: _Table) -> pd.DataFrame:
    """A row for each cluster. What lies along the features gets a column for each."""
    columns: dict[str, Any] = {}
    for name, variable in table.items():
        if variable.dims == ("cluster", "feature"):
            names = (f"{feature}_{name}" for feature in table["feature"].values)
            columns |= dict(zip(names, variable.values.T, strict=True))
        elif variable.dims == ("cluster",):
            columns[name] = variable.data  # a readable time takes the place of its seconds
    index = pd.Index(columns.pop("cluster"), name="cluster")
    return pd.DataFrame(columns, index)


def since_1970(reading: Reading, rows: np.ndarray) -> np.ndarray:
    """With times as Unix time, and no longer from the fit's own origin."""
    if reading.time_origin is None:
        return rows
    origin = pd.Timestamp(reading.time_origin).timestamp()
    return rows + np.where(np.equal(reading.feature_kinds or (), TIME), origin, 0.0)


def _described(name: str) -> dict[str, str]:
    return {"long_name": _LONG_NAMES[name]}
