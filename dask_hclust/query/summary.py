"""`summary`: the table of clusters."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.arrays import dense_if_small, is_sparse
from dask_hclust.inputs.dimensions import FeatureDim
from dask_hclust.inputs.points import Reading, counted
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.sources import open_input
from dask_hclust.inputs.times import NUMBER, TIME
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.metrics import PRECOMPUTED, metric_of
from dask_hclust.query.centres import Geometry
from dask_hclust.query.overview import has_own_labels
from dask_hclust.query.tally import VALUES_AT_ONCE, ClusterSums, RowValues, tally
from dask_hclust.result.folding import is_dask
from dask_hclust.result.groups import keys_of, with_keys
from dask_hclust.result.read import as_counts, is_weighted, read, read_labels, require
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
    feature_dim: FeatureDim = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    require(result, ["labels"])
    geometry = Geometry.of_result(result.attrs)
    if points is None:
        if feature_dim is not None or storage_options or read_options:
            raise ValueError(
                "feature_dim, storage_options and read_options describe the points. Pass those too."
            )
        return _by_cluster(result, _tally(result, None, geometry))
    for matrix, features in _readings(result, points, feature_dim, storage_options, read_options):
        fingerprint = "{}x{}".format(*matrix.shape)
        if result.attrs["fingerprint"].startswith(f"{fingerprint}-"):
            found = _tally(result, matrix, geometry)
            table = _by_cluster(result, found)
            if (fingerprint := f"{fingerprint}-{found.digest:016x}") == result.attrs["fingerprint"]:
                table = table.assign_coords(feature=features)
                return _with_places(
                    table, geometry.locate(found.tables), Reading.of_result(result.attrs)
                )
    raise ValueError(
        "`points` is not the input of this result: its fingerprint (rows x features, and a hash) "
        f"is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same values, in the same "
        "order of rows and features, with the same feature_dim."
    )


def estimator_centroids(result: xr.Dataset, points: Any, probabilities: np.ndarray) -> np.ndarray:
    """As in scikit-learn, rows count by their probability, and a cosine fit has plain means."""
    geometry = Geometry.of_result(result.attrs)
    geometry = geometry if geometry.on_sphere else geometry._replace(direction=None)
    matrix, _ = next(_readings(result, points, None))
    return geometry.locate(_tally(result, matrix, geometry, probabilities).tables)["centroid"]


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


def _readings(
    result: xr.Dataset, data: Any, feature_dim: FeatureDim, storage: Any = None, options: Any = None
) -> Iterator[tuple[Any, list[Any]]]:
    """Matrices with their features: bare columns may be in the features' order or the input's."""
    if "fingerprint" not in result.attrs or result.attrs.get("metric", PRECOMPUTED) == PRECOMPUTED:
        raise ValueError(
            "This result does not describe any points: it was made from distances, or has lost "
            "its attributes. Call summary() without points, for the table without centres."
        )
    if is_sparse(data := dense_if_small(data)):
        data = _dense_in_blocks(data)
    like = Reading.of_result(result.attrs)
    opened = open_input(data, storage, options, like.read_options)
    for order in [like] if opened.has_names else like.orders():
        points = as_points(
            opened, metric=metric_of(result.attrs), feature_dim=feature_dim, like=order
        )
        matrix = counted(points.matrix)
        features = like.features or points.features or like.input_positions
        yield matrix, list(features or range(matrix.shape[1]))


def _dense_in_blocks(matrix: Any) -> Any:
    import dask.array as da

    chunks = math.ceil(VALUES_AT_ONCE / matrix.shape[1]), -1
    blocks = da.from_array(matrix.tocsr(), chunks, name=False, asarray=False)
    return blocks.map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), matrix.dtype))


def _tally(
    result: xr.Dataset, matrix: Any, geometry: Geometry, strength: Any = None
) -> ClusterSums:
    lazily, weights, sparseness = matrix is None or is_dask(matrix), None, None
    labels = read_labels(result, lazily)
    if is_weighted(result):
        weights = as_counts(result, read(result, "sample_weight", lazily=lazily)[0])
    if name := _measure_of_sparseness(result):
        [sparseness] = read(result, name, lazily=lazily)
    columns = RowValues(labels, weights, strength, sparseness, matrix)
    return tally(columns, metric_of(result.attrs), geometry)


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
