"""The public calls. `docs/api.md` describes the options that they share."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, get_args

import xarray as xr

from dask_hclust.fit.pipeline import fit
from dask_hclust.fit.recipe import CORE, DENDROGRAM, OF_HDBSCAN, TREE, Recipe
from dask_hclust.metrics import get_metric
from dask_hclust.mst.spanning import Request
from dask_hclust.options import (
    Algorithm,
    EmstAlgorithm,
    InputOptions,
    MemoryLimit,
    MetricName,
    Placement,
    RunOptions,
    SelectionMethod,
    SelectionOptions,
    Variables,
    not_negative,
    one_of,
    whole_number,
)

FeatureDim = Hashable | Sequence[Hashable] | None
Columns = str | int | Sequence[str | int] | None
Boxsize = float | Sequence[float] | None
Scale = Literal["std"] | Sequence[float] | Mapping[Hashable, float] | None
Store = str | PathLike[str] | None

_OF_DBSCAN = frozenset({"labels", "is_core", "sample_weight"})


def hdbscan(
    points: Any,
    *,
    min_cluster_size: int = 5,
    min_samples: int | None = None,
    cluster_selection_method: SelectionMethod = "eom",
    cluster_selection_epsilon: float = 0.0,
    max_cluster_size: int | None = None,
    allow_single_cluster: bool = False,
    n_clusters: int | None = None,
    cluster_selection_persistence: float = 0.0,
    cluster_selection_epsilon_max: float | None = None,
    sample_weight: Any = None,
    resolution: float = 0.0,
    algorithm: Algorithm = "memogfk",
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    variables: Variables = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Placement = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Exact HDBSCAN*: labels, scores, the spanning tree and the whole hierarchy.

    Parameters
    ----------
    points
        Rows by features: a NumPy, Dask or Zarr array, a path, a DataFrame or an xarray object.
    min_cluster_size
        The fewest points that count as a cluster.
    min_samples
        A point's core distance is to this many points, itself included, as in scikit-learn.
        Defaults to `min_cluster_size`.
    cluster_selection_method
        "eom" for the most stable clusters, "leaf" for the finest.
    cluster_selection_epsilon
        Clusters that part below this distance are kept together.
    max_cluster_size
        No larger cluster is selected.
    allow_single_cluster
        Whether the root of the hierarchy may be selected.
    n_clusters
        So many clusters, by the greatest `cluster_selection_epsilon` that gives them.
    cluster_selection_persistence
        A branch is no cluster unless its densest level, 1 / distance, exceeds that of its birth
        by this much.
    cluster_selection_epsilon_max
        No cluster that is born at a greater distance is selected.
    sample_weight
        A weight of w gives what w equal rows give. It may be a fraction, and 0 leaves a row out.
    resolution
        A floor under every core distance, which keeps piles of equal rows from being
        infinitely dense.
    algorithm
        "memogfk", or one of the paper's slower ones: "gantao", "delaunay".
    metric
        "euclidean", "manhattan", "chebyshev", "minkowski", "seuclidean", "mahalanobis", "cosine",
        "correlation", "haversine" or "great_circle". Any other of SciPy's, or a function of two
        rows, takes quadratic time. With "precomputed", `points` is a square matrix of distances,
        a sparse neighbour graph, or a pair of neighbour lists and their distances.
    metric_params
        As in SciPy: "p" and "w", "V", or "VI".
    boxsize
        The period of a periodic box, for all axes or for each; 0 leaves an axis open.
    feature_dim
        The dimension, or dimensions, of an xarray object that hold the features.
    columns
        The features, by name or number. By default, all of them.
    storage_options
        For the file system of `points` and of `store`, whichever is a URL.
    variables
        The per-point and per-edge variables to keep, or "all". Work that only the others need is
        skipped. By default a fit keeps all, but one in cells leaves out the edges and `linkage`.
    store
        Where to save the result as Zarr or, for "name.nc", NetCDF. A killed fit resumes from it.
    overwrite
        Whether an earlier result in `store` may be replaced.
    n_threads
        Threads for the work outside a distributed cluster's tasks. Defaults to all cores.
    mst_on
        Where the spanning tree is found: "client", "worker", a worker's address, or "cells", where
        no process holds all the points. "auto" takes the cells only if one node is too small.
    memory_limit
        For each process. A fit that cannot keep to it is refused.
        "auto" is the free memory; None is no limit.
    progress
        Whether to show progress. By default, in a terminal or notebook after two seconds.

    Returns
    -------
    xarray.Dataset
        NumPy-backed for input in memory, otherwise Dask-backed. `labels` are 0, 1, ... from the
        largest cluster, -1 for noise, -2 for a row with an infinity and -3 for one with a NaN.
    """
    selection = SelectionOptions(
        min_cluster_size,
        cluster_selection_method,
        cluster_selection_epsilon,
        max_cluster_size,
        allow_single_cluster,
        n_clusters,
        cluster_selection_persistence,
        cluster_selection_epsilon_max,
    )
    min_samples = min_cluster_size if min_samples is None else min_samples
    min_samples = whole_number("min_samples", min_samples, 1)
    resolution = not_negative("resolution", resolution)
    one_of("algorithm", algorithm, get_args(Algorithm))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {
        "method": "hdbscan",
        **selection.attributes(),
        "min_samples": min_samples,
        "resolution": resolution,
        "algorithm": str(algorithm),
    }
    recipe = Recipe(parameters, Request(min_samples, algorithm), OF_HDBSCAN, resolution, selection)
    reading = InputOptions(
        metric,
        metric_params,
        boxsize,
        feature_dim,
        columns,
        scale,
        by,
        storage_options,
        sample_weight,
    )
    return fit(points, reading, recipe.choosing(variables), run)


def dbscan(
    points: Any,
    *,
    eps: float,
    min_samples: int = 5,
    sample_weight: Any = None,
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    variables: Variables = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Literal["auto", "client", "cells"] = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Exact DBSCAN, with border points. At `min_samples=1` it is friends-of-friends.

    The options that are not listed here are those of `hdbscan`.

    Parameters
    ----------
    eps
        Two points are neighbours up to and including this distance.
    min_samples
        A core point has this many neighbours, itself included. Any other point joins the cluster
        of its nearest core point within `eps`, so the order of the rows changes nothing.

    Returns
    -------
    xarray.Dataset
        `labels` as in `hdbscan`, `is_core` and `cluster_size`.

    Examples
    --------
    >>> dbscan([[0.0], [1.0], [2.0], [9.0]], eps=1, min_samples=3).labels.values.tolist()
    [0, 0, 0, -1]
    """
    eps, min_samples = not_negative("eps", eps), whole_number("min_samples", min_samples, 1)
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "dbscan", "eps": eps, "min_samples": min_samples}
    recipe = Recipe(parameters, Request(min_samples), _OF_DBSCAN, eps=eps).choosing(variables)
    reading = InputOptions(
        metric,
        metric_params,
        boxsize,
        feature_dim,
        columns,
        scale,
        by,
        storage_options,
        sample_weight,
    )
    return fit(points, reading, recipe, run)


def optics(
    points: Any,
    *,
    min_samples: int = 5,
    start: int = 0,
    rho: float = 0.0,
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    variables: Variables = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Placement = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """The reachability plot under mutual reachability, in Prim's order from row `start`.

    With `rho` above 0 the tree is approximate: its sorted weights lie between the exact ones
    over 1 + rho and the exact ones. That is the paper's approximate method, and it is slower
    than the exact default. The other options are those of `hdbscan`.
    """
    min_samples = whole_number("min_samples", min_samples, 1)
    start, rho = whole_number("start", start, 0), not_negative("rho", rho)
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "optics", "min_samples": min_samples, "rho": rho}
    # A tighter bound keeps any looser one.
    slack = get_metric(metric, metric_params).key_factor(1 + min(rho, 1e6))
    request = Request(min_samples, start=start, slack=slack)
    recipe = Recipe(parameters, request, CORE | TREE | DENDROGRAM).choosing(variables)
    reading = InputOptions(
        metric, metric_params, boxsize, feature_dim, columns, scale, by, storage_options
    )
    return fit(points, reading, recipe, run)


def single_linkage(
    points: Any,
    *,
    start: int = 0,
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    variables: Variables = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Placement = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """The single-linkage dendrogram, with its leaves in Prim's order from row `start`.

    `linkage` is a SciPy linkage matrix. The other options are those of `hdbscan`.
    """
    request = Request(min_samples=1, start=whole_number("start", start, 0))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "single_linkage"}
    recipe = Recipe(parameters, request, TREE | DENDROGRAM).choosing(variables)
    reading = InputOptions(
        metric, metric_params, boxsize, feature_dim, columns, scale, by, storage_options
    )
    return fit(points, reading, recipe, run)


def emst(
    points: Any,
    *,
    algorithm: EmstAlgorithm = "memogfk",
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    variables: Variables = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Placement = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """The minimum spanning tree of the points: `mst_edges` and `mst_weights`.

    `algorithm` is "memogfk", or one of the paper's slower ones: "gfk", "naive", "boruvka",
    "delaunay". The other options are those of `hdbscan`.
    """
    one_of("algorithm", algorithm, get_args(EmstAlgorithm))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "emst", "algorithm": str(algorithm)}
    recipe = Recipe(parameters, Request(1, algorithm), TREE).choosing(variables)
    reading = InputOptions(
        metric, metric_params, boxsize, feature_dim, columns, scale, by, storage_options
    )
    return fit(points, reading, recipe, run)


def core_distances(
    points: Any,
    *,
    min_samples: int = 5,
    sample_weight: Any = None,
    metric: MetricName = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.DataArray:
    """Each point's distance to its `min_samples`-th nearest point, itself included.

    Where one node is too small, the points stay in cells. The other options are those of `hdbscan`.
    """
    min_samples = whole_number("min_samples", min_samples, 1)
    run = RunOptions(store, overwrite, n_threads, "auto", memory_limit, progress)
    parameters = {"method": "core_distances", "min_samples": min_samples}
    reading = InputOptions(
        metric,
        metric_params,
        boxsize,
        feature_dim,
        columns,
        scale,
        by,
        storage_options,
        sample_weight,
    )
    result = fit(points, reading, Recipe(parameters, Request(min_samples), CORE), run)
    return result["core_distances"].assign_attrs(result.attrs)
