"""Flat clusters at one distance: the runs of the reachability plot with no bar above it."""

import numpy as np
import xarray as xr

from dask_hclust.execution.alerts import warn
from dask_hclust.hierarchy.leaving import leave_distances
from dask_hclust.options import not_negative, whole_number
from dask_hclust.result.building import make_answer
from dask_hclust.result.loading import backed_like, local_pool
from dask_hclust.result.reader import Hierarchy, read, read_hierarchy, require
from dask_hclust.runtime.arrays import gather, scatter_into
from dask_hclust.runtime.codes import NOISE
from dask_hclust.runtime.pool import Pool


def cut(
    result: xr.Dataset, eps: float | None, n_clusters: int | None, min_cluster_size: int
) -> xr.DataArray:
    if (eps is None) == (n_clusters is None):
        raise TypeError("cut takes either eps or n_clusters; pass exactly one of them.")
    if eps is not None:
        eps = not_negative("eps", eps)
    wanted = 0 if n_clusters is None else whole_number("n_clusters", n_clusters, 1)
    min_size = whole_number("min_cluster_size", min_cluster_size, 1)
    with local_pool() as pool:
        hierarchy = read_hierarchy(pool, result)
        joins = _join_distances(pool, result, hierarchy, min_size)
        if eps is None:
            eps = _distance_for(wanted, hierarchy.plot.bars, joins)
        labels = _label_runs(pool, hierarchy, joins, eps)
    answer = backed_like(
        result, make_answer(hierarchy.grid, {"labels": labels}, None), hierarchy.grid
    )
    return answer["labels"].assign_attrs(eps=eps, min_cluster_size=min_size)


def _join_distances(
    pool: Pool, result: xr.Dataset, hierarchy: Hierarchy, min_size: int
) -> np.ndarray:
    """By position, the least distance at which the point is in a cluster."""
    bars = hierarchy.plot.bars
    if min_size > 1:
        return leave_distances(pool, hierarchy.plot, min_size)
    if "core_distances" not in result.variables:
        if result.attrs.get("min_samples", 1) > 1:
            require(result, ["core_distances"])
        return np.full(len(bars), bars.min(initial=0.0))
    core = gather(pool, read(result, "core_distances")[0], hierarchy.ordering)
    # An approximate tree's edges can be lighter than the core distances of their ends.
    return np.minimum(core, np.minimum(bars, np.roll(bars, -1)))


def _distance_for(wanted: int, bars: np.ndarray, joins: np.ndarray) -> float:
    """Coming from above, the first distance with that many clusters, or the last with fewer."""
    # A position is the first of a cluster from its join distance up to its bar.
    leads = joins < bars
    starts, ends = np.sort(joins[leads]), np.sort(bars[leads])
    levels = np.union1d(starts, ends)
    counts = starts.searchsorted(levels, "right") - ends.searchsorted(levels, "right")
    enough = np.flatnonzero(counts >= wanted)
    if not len(enough):
        raise ValueError(
            f"No distance gives n_clusters={wanted}: the most is {counts.max(initial=0)}. Ask "
            "for fewer, or lower min_cluster_size if you set it."
        )
    step = enough[-1]
    if counts[step] > wanted:
        step += 1
        warn(
            f"The cut has {counts[step]} clusters, not {wanted}: edges of equal weight "
            f"{levels[step]:.6g} are cut together, which would give {counts[step - 1]}."
        )
    # The count holds up to the next level, and the top of that range leaves the least noise.
    heights = np.concatenate([bars, joins])
    return float(heights[heights < levels[step + 1]].max())


def _label_runs(pool: Pool, hierarchy: Hierarchy, joins: np.ndarray, eps: float) -> np.ndarray:
    _, numbers, ordering, plot = hierarchy
    starts = np.flatnonzero(plot.bars > eps)
    lengths = np.diff(starts, append=len(ordering))
    sizes = np.add.reduceat(plot.counts, starts) if len(plot.counts) else lengths
    first_rows = np.minimum.reduceat(ordering, starts)
    clusters = np.flatnonzero(joins[starts] <= eps)
    ranked = clusters[np.lexsort((first_rows[clusters], -sizes[clusters]))]
    run_labels = np.full(len(starts), NOISE, np.int32)
    run_labels[ranked] = np.arange(len(ranked))
    labels = np.empty(numbers.n_rows, np.int32)
    labels[numbers.left_out] = numbers.left_out_labels
    scatter_into(pool, np.repeat(run_labels, lengths), ordering, labels)
    return labels
