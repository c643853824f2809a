"""`cut`: the clusters at one distance, which is given or follows from their number."""

import numpy as np
import xarray as xr

from dask_hclust.blocks.columns import Arrays, Blocks, map_blocks
from dask_hclust.blocks.exchange import margins
from dask_hclust.blocks.progress import warn
from dask_hclust.options import in_units, not_negative, whole_number
from dask_hclust.result.backing import backed_like
from dask_hclust.result.build import make_answer
from dask_hclust.result.read import ResultBlocks, in_blocks, read_ordering, widened_eps
from dask_hclust.stages.clusters import Plot, find_leave_distances
from dask_hclust.stages.cut import describe_level, label_runs, last_level_with


def cut(
    result: xr.Dataset, eps: float | None, n_clusters: int | None, min_cluster_size: int
) -> xr.DataArray:
    if (eps is None) == (n_clusters is None):
        raise TypeError("cut takes either eps or n_clusters; pass exactly one of them.")
    if n_clusters is not None and "by" in result.attrs:
        raise ValueError(
            "cut(n_clusters=) cannot be combined with by, as each group would need a distance of "
            "its own. Pass eps, or use select(n_clusters=), which counts in each group."
        )
    if eps is not None:
        eps = not_negative("eps", eps)
    wanted = 0 if n_clusters is None else whole_number("n_clusters", n_clusters, 1)
    min_size = whole_number("min_cluster_size", min_cluster_size, 1)
    with in_blocks(result) as held:
        plot = read_ordering(held).plot
        joins = _join_distances(held, plot, in_units(min_size, held.unit))
        if eps is None:
            eps = level = _distance_for(held, wanted, plot.columns["bars"], joins)
        else:
            level = widened_eps(result, eps)
        found = label_runs(plot, joins, level, held.longest)
        labels = held.arrays({"labels": found})
    answer = backed_like(result, make_answer(held.grid, labels, None), held.grid)
    return answer["labels"].assign_attrs(eps=eps, min_cluster_size=min_size)


def _join_distances(held: ResultBlocks, plot: Plot, min_size: int) -> Blocks:
    """By position, the least distance at which the point is in a cluster."""
    result, bars = held.result, plot.columns["bars"]
    if min_size > 1:
        return find_leave_distances(plot, min_size).distances
    if "core_distances" not in result.variables and result.attrs.get("min_samples", 1) == 1:
        return map_blocks(_zeros, bars)
    [core] = held.by_position(plot.ordering, held.read("core_distances")).values()
    return map_blocks(_first_joined, core, bars, margins({"bars": bars}, 0, 1)[1])


def _distance_for(held: ResultBlocks, wanted: int, bars: Blocks, joins: Blocks) -> float:
    """Coming from above, the first distance with that many clusters, or the last with fewer."""
    end, most = last_level_with(bars, joins, wanted, held.longest)
    if end is None:
        raise ValueError(
            f"No distance gives n_clusters={wanted}: the most is {most}. Ask for fewer, or lower "
            "min_cluster_size if you set it."
        )
    level = describe_level(bars, joins, end)
    if level.n_under > wanted:
        warn(
            f"The cut has {level.n_at} clusters, not {wanted}: edges of equal weight "
            f"{end:.6g} are cut together, which would give {level.n_under}."
        )
        level = describe_level(bars, joins, level.next_change)
    return level.last_height  # the top of the range with that count leaves the least noise


def _zeros(bars: np.ndarray) -> np.ndarray:
    return np.zeros_like(bars)


def _first_joined(core: np.ndarray, bars: np.ndarray, after: list[Arrays]) -> np.ndarray:
    """An approximate tree's edges can be lighter than the core distances of their ends."""
    following = np.append(bars[1:], after[0]["bars"] if after else np.inf)
    return np.minimum(core, np.minimum(bars, following, out=following), out=following)
