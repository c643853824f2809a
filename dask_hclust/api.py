"""The public calls. `parameters.py` describes the options that they share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import xarray as xr

from dask_hclust.fit import driver
from dask_hclust.fit.request import Request
from dask_hclust.inputs.points import FeatureDim
from dask_hclust.options import (
    Algorithm,
    ClusterSize,
    EmstAlgorithm,
    MemoryLimit,
    MetricName,
    MstOn,
    SelectionMethod,
    VariableNames,
)
from dask_hclust.parameters import described

ColumnNames = str | int | Sequence[str | int] | None
Boxsize = float | Sequence[float] | None
Scale = Literal["std"] | Sequence[Any] | Mapping[Hashable, Any] | None
Store = str | PathLike[str] | None


@described
def hdbscan(
    points: Any,
    *,
    min_cluster_size: ClusterSize = 5,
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
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    variables: VariableNames = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: MstOn = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Find clusters of any shape and density with exact HDBSCAN*.

    A cluster is a region where points lie closer together than they do around it, and points
    outside every cluster are noise. Start with `min_cluster_size="auto"`. The result holds the
    whole hierarchy, so `result.hclust.select` gives other clusters without a new fit.

    Parameters
    ----------
    algorithm
        How the spanning tree is found: "memogfk", or the paper's slower "gantao" or "delaunay".

    Returns
    -------
    xarray.Dataset
        Labels, scores, the spanning tree and the hierarchy. `labels` are 0, 1, ... from the
        largest cluster, -1 for noise, -2 for a row with an infinity and -3 for one with a NaN.
        The variables are NumPy arrays for input in memory, and otherwise Dask arrays.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> points = [[0, 0], [0, 1], [1, 0], [1, 1], [8, 8], [8, 9], [9, 8], [30, 0]]
    >>> result = dh.hdbscan(points, min_cluster_size=3)
    >>> result.labels.values.tolist()
    [0, 0, 0, 0, 1, 1, 1, -1]
    >>> result.cluster_size.values.tolist()
    [4, 3]
    """
    return driver.fit(points, Request.checked("hdbscan", locals()))


@described
def dbscan(
    points: Any,
    *,
    eps: float,
    min_samples: int = 5,
    min_cluster_size: int = 1,
    sample_weight: Any = None,
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    variables: VariableNames = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: Literal["auto", "client", "cells"] = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the clusters at one distance with exact DBSCAN, border points included.

    At `min_samples=1` this is friends-of-friends.

    Parameters
    ----------
    eps
        Two points are neighbours up to and including this distance.
    min_samples
        A core point has this many neighbours, itself included. Any other point joins the cluster
        of its nearest core point within `eps`, so the order of the rows changes nothing.
    min_cluster_size
        Smaller groups are noise. Their core points stay core.
    variables
        The per-point variables to keep, or "all", which is the default.
    mst_on
        Where the points are linked: "client", or "cells", where no process holds all the points.
        "auto" takes the cells only if one node is too small.

    Returns
    -------
    xarray.Dataset
        `labels` as in `hdbscan`, `is_core` and `cluster_size`.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> dh.dbscan([[0.0], [1.0], [2.0], [9.0]], eps=1, min_samples=3).labels.values.tolist()
    [0, 0, 0, -1]
    """
    return driver.fit(points, Request.checked("dbscan", locals()))


@described
def optics(
    points: Any,
    *,
    min_samples: int = 5,
    start: int = 0,
    rho: float = 0.0,
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    variables: VariableNames = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: MstOn = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Order the points for a reachability plot, in which each valley is a cluster.

    The order is Prim's from row `start`, under the mutual reachability distance: the greatest of
    two points' distance and their two core distances.

    Parameters
    ----------
    min_samples
        A point's core distance is the distance that reaches this many points, itself included.
    rho
        Above 0, the tree is approximate: its sorted weights lie between the exact ones over
        1 + rho and the exact ones. That is the paper's method, and is slower than the default.

    Returns
    -------
    xarray.Dataset
        `ordering`, `reachability`, `core_distances`, the spanning tree and `linkage`.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> result = dh.optics([[0.0], [10.0], [1.0], [12.0]], min_samples=2)
    >>> result.ordering.values.tolist()
    [0, 2, 1, 3]
    >>> result.reachability.values[result.ordering].tolist()
    [inf, 1.0, 9.0, 2.0]
    """
    return driver.fit(points, Request.checked("optics", locals()))


@described
def single_linkage(
    points: Any,
    *,
    start: int = 0,
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    variables: VariableNames = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: MstOn = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Build the single-linkage dendrogram, which always joins the two nearest groups next.

    Returns
    -------
    xarray.Dataset
        `linkage`, which is a SciPy linkage matrix, the spanning tree, `reachability`, and
        `ordering`, which has the leaves in Prim's order from row `start`.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> result = dh.single_linkage([[0.0], [1.0], [3.0], [10.0]])
    >>> result.linkage.values[:, 2].tolist()  # the distance of each merge
    [1.0, 2.0, 7.0]
    >>> result.hclust.cut(n_clusters=2).values.tolist()
    [0, 0, 0, 1]
    """
    return driver.fit(points, Request.checked("single_linkage", locals()))


@described
def emst(
    points: Any,
    *,
    algorithm: EmstAlgorithm = "memogfk",
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    variables: VariableNames = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: MstOn = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the minimum spanning tree: the shortest set of edges that joins all the points.

    Parameters
    ----------
    algorithm
        "memogfk", or the paper's slower "gfk", "naive", "boruvka" or "delaunay".

    Returns
    -------
    xarray.Dataset
        `mst_edges`, as pairs of rows, and their lengths `mst_weights`, from the shortest.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> tree = dh.emst([[0, 0], [3, 4], [3, 5]])
    >>> tree.mst_edges.values.tolist(), tree.mst_weights.values.tolist()
    ([[1, 2], [0, 1]], [1.0, 5.0])
    """
    return driver.fit(points, Request.checked("emst", locals()))


@described
def core_distances(
    points: Any,
    *,
    min_samples: int = 5,
    sample_weight: Any = None,
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.DataArray:
    """Measure how sparse the data is around each point.

    Where one node is too small, the points stay in cells and no process holds them all.

    Parameters
    ----------
    min_samples
        A point's core distance is the distance that reaches this many points, itself included.

    Returns
    -------
    xarray.DataArray
        The core distance of each point, on the input's own dimensions.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> dh.core_distances([[0.0], [1.0], [3.0], [10.0]], min_samples=2).values.tolist()
    [1.0, 1.0, 2.0, 7.0]
    """
    result = driver.fit(points, Request.checked("core_distances", locals()))
    return result["core_distances"].assign_attrs(result.attrs)


@described
def sweep(
    points: Any,
    *,
    min_samples: int | Iterable[int],
    min_cluster_size: int | Iterable[int] = 5,
    cluster_selection_method: SelectionMethod = "eom",
    cluster_selection_epsilon: float = 0.0,
    max_cluster_size: int | None = None,
    allow_single_cluster: bool = False,
    n_clusters: int | None = None,
    cluster_selection_persistence: float = 0.0,
    cluster_selection_epsilon_max: float | None = None,
    sample_weight: Any = None,
    resolution: float = 0.0,
    metric: MetricName | None = None,
    metric_params: Mapping[str, Any] | None = None,
    boxsize: Boxsize = None,
    feature_dim: FeatureDim = None,
    columns: ColumnNames = None,
    scale: Scale = None,
    by: Any = None,
    where: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    store: Store = None,
    overwrite: bool = False,
    n_threads: int | None = None,
    mst_on: MstOn = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare values of `min_samples` and `min_cluster_size`, in less time than a fit for each.

    The points are read once. Where this process can hold them, one k-d tree and one neighbour
    search serve every setting. Under weights that are fractions, only the values of `min_samples`
    between two powers of two share those.

    Parameters
    ----------
    min_samples
        The values to try, each once.
        ...
    min_cluster_size
        The values to try with every `min_samples`, each once. Each is the fewest points that count
        as a cluster.

    Returns
    -------
    xarray.Dataset
        Along the dimensions `min_samples` and `min_cluster_size`: the `labels` that `hdbscan`
        gives with each setting, and a table of `n_clusters`, `noise_share`, `largest_share` and
        `validity`, as in `result.hclust.sweep`. The labels are Dask-backed if the input is, or if
        they would take much of the memory.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_hclust as dh
    >>> points = np.random.default_rng(0).normal(size=(300, 2))
    >>> points[:100] += 10
    >>> swept = dh.sweep(points, min_samples=[5, 20], min_cluster_size=[50, 150])
    >>> swept.n_clusters.values.tolist()
    [[2, 0], [2, 0]]
    >>> swept.labels.sel(min_samples=20, min_cluster_size=50).shape
    (300,)
    """
    return driver.sweep(points, Request.checked("sweep", locals()))
