"""`dask_hclust.sweep`: a tree for each value of min_samples, from one neighbour search."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from dask_hclust.query.select import each_once
from dask_hclust.result.sweep import Hierarchy, Sweep, read_hierarchy
from dask_hclust.api import Boxsize, Columns, FeatureDim, Scale
from dask_hclust.stages.clusters import SpreadPlot
from dask_hclust.blocks.cancel import new_fit
from dask_hclust.blocks.progress import Phases, Progress
from dask_hclust.blocks.runner import Runner
from dask_hclust.fit import reading
from dask_hclust.fit.pipeline import fit, prepare
from dask_hclust.fit.recipe import OF_HDBSCAN, Context, Recipe
from dask_hclust.fit.several_trees import can_share, plan_descent, several_trees
from dask_hclust.kernels.mst.spanning import Request
from dask_hclust.options import (
    InputOptions,
    MemoryLimit,
    MetricName,
    Placement,
    RunOptions,
    SelectionMethod,
    SelectionOptions,
    not_negative,
    whole_number,
)
from dask_hclust.parameters import described
from dask_hclust.result.loading import is_lazy, room_here
from dask_hclust.result.workspace import Workspace, open_workspace
from dask_hclust.kernels.runtime.pool import Pool

_NEEDED = frozenset({"ordering", "reachability", "mst_edges"})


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
    columns: Columns = None,
    scale: Scale = None,
    by: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    n_threads: int | None = None,
    mst_on: Placement = "auto",
    memory_limit: MemoryLimit = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare values of `min_samples` and `min_cluster_size`, in less time than a fit for each.

    The points are read once, and one k-d tree and one neighbour search serve every setting. That
    needs the points to fit in this process. If they do not, and also with `by`, weights that are
    fractions or a metric that no k-d tree can search, each `min_samples` takes a fit of its own.

    Parameters
    ----------
    min_samples
        The values to try, each once.
        ...
    min_cluster_size
        The values to try with every `min_samples`, each once.
        ...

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
    ks = [whole_number("min_samples", k, 1) for k in _listed("min_samples", min_samples)]
    steps = [
        SelectionOptions(
            size,
            cluster_selection_method,
            cluster_selection_epsilon,
            max_cluster_size,
            allow_single_cluster,
            n_clusters,
            cluster_selection_persistence,
            cluster_selection_epsilon_max,
        )
        for size in _listed("min_cluster_size", min_cluster_size)
    ]
    resolution = not_negative("resolution", resolution)
    run = RunOptions(None, False, n_threads, mst_on, memory_limit, progress)
    how = InputOptions(
        metric,
        metric_params,
        boxsize,
        feature_dim,
        columns,
        scale,
        by,
        storage_options,
        read_options,
        sample_weight,
    )
    parameters = {"method": "sweep", "resolution": resolution}
    recipe = Recipe(parameters, Request(max(ks)), OF_HDBSCAN, resolution, chosen=_NEEDED)
    prepared = prepare(points, how, recipe)
    attributes = {**parameters, **prepared[1].attributes()}
    with (
        Progress(run.progress) as phases,
        Pool(run.n_threads or CPU_COUNT, phases.advance) as pool,
        contextlib.ExitStack() as cleanup,
        new_fit() as token,
    ):
        swept = _from_one_search(Context(pool, phases, token, *prepared, run, cleanup), ks, steps)
    return (swept or _from_fits(points, how, recipe, run, ks, steps)).dataset(attributes)


def _listed(name: str, values: Any) -> list[Any]:
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    return each_once(name, [values] if is_one or getattr(values, "ndim", 1) == 0 else values)


def _from_one_search(
    context: Context, ks: Sequence[int], steps: Sequence[SelectionOptions]
) -> Sweep | None:
    """None if the fits can share no search."""
    if not can_share(context):
        return None
    with context.phases.phase("read"):
        source = reading.open_source(context)
        swept = Sweep(source.grid, steps, ks, context.points.lazy, _room(context.run))
        try:
            descent_from = plan_descent(context, source.n_rows, ks, swept.bytes_held)
        except MemoryError:
            return None
        read = reading.read_points(context, source, spread=False)
    runner = Runner(context.pool.n_threads, Phases(), context.token, 1)
    space = Workspace(xr.Dataset(), runner, False, 2**40)
    for tree in several_trees(context, read, ks, descent_from):
        columns = {name: space.hold(values) for name, values in tree.plot.items()}
        ordering, codes = space.hold(tree.ordering), space.hold(tree.codes)
        plot = SpreadPlot(ordering, columns, read.census.weight, codes)
        swept.add(Hierarchy(space, plot, space.hold(tree.parents)), ks.index(tree.min_samples))
        del tree, columns, ordering, plot
    return swept


def _from_fits(
    data: Any,
    how: InputOptions,
    recipe: Recipe,
    run: RunOptions,
    ks: Sequence[int],
    steps: Sequence[SelectionOptions],
) -> Sweep:
    swept = None
    for number, k in enumerate(ks):
        result = fit(data, how, recipe._replace(request=Request(k)), run)
        with open_workspace(result) as space:
            swept = swept or Sweep(space.grid, steps, ks, is_lazy(result), _room(run))
            swept.add(read_hierarchy(space), number)
        del result, space
    assert swept is not None
    return swept


def _room(run: RunOptions) -> int:
    return run.memory_limit if isinstance(run.memory_limit, int) else room_here()
