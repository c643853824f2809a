"""The public calls. `docs/api.md` describes the options that they share."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any

import xarray as xr

from dask_hclust.fit import memory
from dask_hclust.fit.stages import fitting
from dask_hclust.metrics import get_metric
from dask_hclust.mst.spanning import Request
from dask_hclust.options import (
    RunOptions,
    SelectionOptions,
    not_negative,
    one_of,
    whole_number,
)

FeatureDim = Hashable | Sequence[Hashable] | None
Columns = str | int | Sequence[str | int] | None
Store = str | PathLike[str] | None


def hdbscan(
    points: Any,
    *,
    min_cluster_size: int = 5,
    min_samples: int | None = None,
    cluster_selection_method: str = "eom",
    cluster_selection_epsilon: float = 0.0,
    max_cluster_size: int | None = None,
    allow_single_cluster: bool = False,
    sample_weight: Any = None,
    resolution: float = 0.0,
    algorithm: str = "memogfk",
    metric: str = "euclidean",
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: str = "auto",
    memory_limit: int | str | None = "auto",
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
    sample_weight
        Whole counts: a weight of w gives what w equal rows give.
    resolution
        A floor under every core distance, which keeps piles of equal rows from being
        infinitely dense.
    algorithm
        "memogfk", or one of the paper's slower ones: "gantao", "delaunay".
    metric
        "euclidean", "manhattan", "chebyshev", "cosine", "haversine" or "great_circle".
    feature_dim
        The dimension, or dimensions, of an xarray object that hold the features.
    columns
        The features, by name or number. By default, all of them.
    storage_options
        For the file system of `points`, if that is a URL.
    store
        Where to save the result as Zarr. A killed fit resumes from what it kept there.
    overwrite
        Whether an earlier result in `store` may be replaced.
    n_threads
        Threads for the work outside a distributed cluster's tasks. Defaults to all cores.
    mst_on
        Where the spanning tree is found: "auto", "client", "worker" or a worker's address.
    memory_limit
        A fit estimated to need more is refused. "auto" is the free memory; None is no limit.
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
    )
    min_samples = min_cluster_size if min_samples is None else min_samples
    min_samples = whole_number("min_samples", min_samples, 1)
    resolution = not_negative("resolution", resolution)
    algorithm = one_of("algorithm", algorithm, ("memogfk", "gantao", "delaunay"))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {
        "method": "hdbscan",
        **selection.attributes(),
        "min_samples": min_samples,
        "resolution": resolution,
        "algorithm": algorithm,
    }
    with fitting(
        points,
        parameters,
        run,
        metric=metric,
        feature_dim=feature_dim,
        columns=columns,
        storage_options=storage_options,
        sample_weight=sample_weight,
    ) as fit:
        fit.add_tree(Request(min_samples, algorithm), resolution, core_distances=True)
        fit.add_dendrogram()
        fit.add_clusters(selection)
        return fit.result()


def optics(
    points: Any,
    *,
    min_samples: int = 5,
    start: int = 0,
    rho: float = 0.0,
    metric: str = "euclidean",
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: str = "auto",
    memory_limit: int | str | None = "auto",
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
    slack = get_metric(metric).key_factor(1 + min(rho, 1e6))  # a tighter bound keeps any looser
    request = Request(min_samples, start=start, slack=slack)
    with fitting(
        points,
        parameters,
        run,
        metric=metric,
        feature_dim=feature_dim,
        columns=columns,
        storage_options=storage_options,
    ) as fit:
        fit.add_tree(request, core_distances=True)
        fit.add_dendrogram()
        return fit.result()


def single_linkage(
    points: Any,
    *,
    start: int = 0,
    metric: str = "euclidean",
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: str = "auto",
    memory_limit: int | str | None = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """The single-linkage dendrogram, with its leaves in Prim's order from row `start`.

    `linkage` is a SciPy linkage matrix. The other options are those of `hdbscan`.
    """
    request = Request(min_samples=1, start=whole_number("start", start, 0))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "single_linkage"}
    with fitting(
        points,
        parameters,
        run,
        metric=metric,
        feature_dim=feature_dim,
        columns=columns,
        storage_options=storage_options,
    ) as fit:
        fit.add_tree(request)
        fit.add_dendrogram()
        return fit.result()


def emst(
    points: Any,
    *,
    algorithm: str = "memogfk",
    metric: str = "euclidean",
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: str = "auto",
    memory_limit: int | str | None = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """The minimum spanning tree of the points: `mst_edges` and `mst_weights`.

    `algorithm` is "memogfk", or one of the paper's slower ones: "gfk", "naive", "boruvka",
    "delaunay". The other options are those of `hdbscan`.
    """
    algorithm = one_of("algorithm", algorithm, ("memogfk", "gfk", "naive", "boruvka", "delaunay"))
    run = RunOptions(store, overwrite, n_threads, mst_on, memory_limit, progress)
    parameters = {"method": "emst", "algorithm": algorithm}
    with fitting(
        points,
        parameters,
        run,
        metric=metric,
        feature_dim=feature_dim,
        columns=columns,
        storage_options=storage_options,
    ) as fit:
        fit.add_tree(Request(1, algorithm))
        return fit.result()


def core_distances(
    points: Any,
    *,
    min_samples: int = 5,
    sample_weight: Any = None,
    metric: str = "euclidean",
    feature_dim: FeatureDim = None,
    columns: Columns = None,
    storage_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    memory_limit: int | str | None = "auto",
    progress: bool | None = None,
) -> xr.DataArray:
    """Each point's distance to its `min_samples`-th nearest point, itself included.

    On a cluster the points stay spread over the workers, which may spill them to disk. The
    other options are those of `hdbscan`.
    """
    min_samples = whole_number("min_samples", min_samples, 1)
    run = RunOptions(store, overwrite, n_threads, "auto", memory_limit, progress)
    parameters = {"method": "core_distances", "min_samples": min_samples}
    with fitting(
        points,
        parameters,
        run,
        metric=metric,
        feature_dim=feature_dim,
        columns=columns,
        storage_options=storage_options,
        sample_weight=sample_weight,
    ) as fit:
        fit.add_core_distances(min_samples)
        result = fit.result()
    return result["core_distances"].assign_attrs(result.attrs)


def estimate_memory(n_rows: int, n_features: int, *, metric: str = "euclidean") -> int:
    """The peak bytes of `hdbscan` on a float64 array of this shape, the array included.

    `docs/scaling.md` says how a cluster divides that among its processes.
    """
    n_rows = whole_number("n_rows", n_rows, 1)
    n_features = whole_number("n_features", n_features, 1)
    measure = get_metric(metric)
    size = memory.Size(n_rows, n_rows, measure.embedded_features(n_features))
    return 8 * n_rows * n_features + memory.in_memory_bytes(size, copies=measure.embeds)
