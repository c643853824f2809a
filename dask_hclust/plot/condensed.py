"""The condensed tree, pruned to few enough branches, with the chosen clusters in colour."""

import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from dask_hclust.blocks.chunks import Region
from dask_hclust.plot import style
from dask_hclust.query.overview import BRANCH_COLOUR, colours
from dask_hclust.result.backing import fold
from dask_hclust.result.read import is_large, is_weighted, read

MOST_TIPS, _MOST_CLUSTERS = 60, 45
_LINEAR_RANGE = 5  # low, or the root's farthest outlier leaves the tree no room
_STEPS = 128  # in the outline of a branch
_ROOM, _GAP = 1.6, 0.02  # a slot is this many times its branch, plus this share of all the points


class Pruned(NamedTuple):
    """A branch is a chain of nodes from which nothing that is drawn parts. Parents come first."""

    first_node: np.ndarray  # by branch
    parent: np.ndarray  # by branch; the root's is itself
    branch: np.ndarray  # by node: the branch that it is on, or was cut from
    cut_at: np.ndarray  # by node: the distance at which it is cut off; 0 if it is drawn


def plot_condensed_tree(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Clusters as branches that narrow and split as the distance falls.

    A branch is as wide as the points that it still holds. A large tree keeps its largest
    clusters and its densest branch.
    """
    tables = ("node_parent", "node_size", "node_birth_distance", "node_label", "cluster_node")
    parent, size, birth, node_label, chosen = read(result, *tables)
    names = ("leave_node", "leave_distance", *(["sample_weight"] if is_weighted(result) else []))
    leavers = read(result, *names, lazily=is_large(result))
    ax = style.axes_or_new(ax)
    style.count_along_x(ax, "width of a branch (points)")
    if not len(parent):
        style.DistanceScale.covering(np.empty(0)).apply(ax, result, "distance")
        style.write_note(ax, "no tree: fewer points than min_cluster_size")
        return ax

    _, densest = fold(_densest, min, *leavers[:2])
    pruned = prune(parent, size, birth, densest, chosen)
    tops, sizes = birth[pruned.first_node], size[pruned.first_node]
    *lowest, highest = fold(partial(_extremes, pruned), np.minimum, *leavers[:2])
    feet, highest = np.array(lowest), -highest
    np.minimum.at(feet, pruned.parent[1:], tops[1:])
    scale = style.DistanceScale.covering(np.concatenate([tops, feet, [highest]]), _LINEAR_RANGE)

    levels, widths = _outlines(scale, tops, feet, sizes, pruned, leavers)
    centres, extent = _place(pruned.parent, sizes)
    _draw(ax, pruned, centres, levels, widths, node_label[pruned.first_node])
    drawn = np.flatnonzero(np.isin(pruned.first_node, chosen))
    for number in drawn[np.argsort(node_label[pruned.first_node[drawn]])][: style.MOST_NUMBERED]:
        label = node_label[pruned.first_node[number]]
        height = levels[number, _STEPS // 4]
        if sizes[number] < extent / 40:  # its number would hide it, so that goes underneath
            height = scale.from_share(np.maximum(scale.to_share(feet[number]) - 0.04, 0.03))
        style.write_label(ax, label, centres[number], height)
    ax.set_xlim(0, extent)
    scale.apply(ax, result, "distance")
    if n_cut := np.count_nonzero(pruned.cut_at):
        style.write_note(
            ax,
            f"{len(drawn):,} of {len(chosen):,} clusters, "
            f"{len(parent) - n_cut:,} of {len(parent):,} nodes",
        )
    return ax


def prune(
    parent: np.ndarray, size: np.ndarray, birth: np.ndarray, densest: int, chosen: np.ndarray
) -> Pruned:
    """Keep the densest node, the largest chosen clusters, then the largest other subtrees.

    A subtree that is cut off counts as points that leave together, just as it would with a
    greater `min_cluster_size`.
    """
    nodes, parent = np.arange(len(parent)), np.maximum(parent, 0)
    kept = _kept_nodes(parent, size, np.append(densest, chosen[:_MOST_CLUSTERS]))
    forks = np.bincount(parent[1:][kept[1:]], minlength=len(nodes)) > 1
    starts = forks[parent]
    starts[0] = starts[chosen] = True
    starts &= kept
    first_node = np.flatnonzero(starts)
    branch = (np.cumsum(starts) - 1)[_climb(parent, until=starts)]
    cut_at = np.where(kept, 0.0, birth[_climb(parent, until=kept[parent])])
    return Pruned(first_node, branch[parent[first_node]], branch, cut_at)


def _kept_nodes(parent: np.ndarray, size: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Whole paths, each of which follows the largest child down to a leaf.

    Taking the largest nodes instead would spend them all on a trunk that sheds small clusters.
    """
    by_size = 1 + np.argsort(-size[1:], kind="stable")
    _, largest_children = np.unique(parent[by_size], return_index=True)
    is_head = np.ones(len(parent), bool)
    is_head[by_size[largest_children]] = False
    head = _climb(parent, until=is_head)
    heads = {0}
    for node in [*wanted, *by_size[is_head[by_size]][:MOST_TIPS]]:
        if len(heads) >= MOST_TIPS:
            break
        while (top := int(head[node])) not in heads:
            heads.add(top)
            node = parent[top]
    return np.isin(head, list(heads))


def _climb(parent: np.ndarray, until: np.ndarray) -> np.ndarray:
    """Each node's nearest marked ancestor, itself included, by pointer doubling."""
    above = np.where(until, np.arange(len(parent)), parent)
    while not np.array_equal(further := above[above], above):
        above = further
    return above


def _densest(_: Region, node: np.ndarray, distance: np.ndarray) -> tuple[float, int]:
    """The least distance at which a row leaves, and the first node that one leaves there."""
    least = distance.min(where=node >= 0, initial=np.inf)
    return least, node.min(where=(node >= 0) & (distance == least), initial=2**31 - 1)


def _on_branches(
    pruned: Pruned, node: np.ndarray, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row in the tree: the last branch that holds it, and down to where."""
    inside = node >= 0
    node = node[inside]
    return pruned.branch[node], np.maximum(distance[inside], pruned.cut_at[node])


def _extremes(pruned: Pruned, _: Region, node: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The least distance on each branch, and then minus the greatest finite one of all."""
    branch, distance = _on_branches(pruned, node, distance)
    feet = np.full(len(pruned.first_node), np.inf)
    np.minimum.at(feet, branch, distance)
    return np.append(feet, -distance.max(where=np.isfinite(distance), initial=0))


def _outlines(
    scale: style.DistanceScale,
    tops: np.ndarray,
    feet: np.ndarray,
    sizes: np.ndarray,
    pruned: Pruned,
    leavers: list[Any],
) -> tuple[np.ndarray, np.ndarray]:
    """Even steps down each branch, and the points that it holds on entering each."""
    top, foot = scale.to_share(tops), scale.to_share(feet)
    levels = scale.from_share(np.linspace(top, foot, _STEPS + 1, axis=1))
    steps_per_share = _STEPS / np.maximum(top - foot, 1e-12)

    def count(_: Region, node: np.ndarray, distance: np.ndarray, weight: Any = None) -> np.ndarray:
        branch, distance = _on_branches(pruned, node, distance)
        step = (top[branch] - scale.to_share(distance)) * steps_per_share[branch]
        cell = branch * _STEPS + np.clip(step, 0, _STEPS - 1).astype(np.int64)
        return np.bincount(cell, None if weight is None else weight[node >= 0], top.size * _STEPS)

    leaving = fold(count, operator.add, *leavers).reshape(-1, _STEPS)
    return levels, sizes[:, None] - np.cumsum(leaving, axis=1) + leaving


def _place(parent: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre of each branch, in a slot with room for it and its children; the whole width."""
    slots, below = _ROOM * sizes + _GAP * sizes[0], np.zeros(len(sizes))
    for branch in range(len(sizes) - 1, 0, -1):
        slots[branch] = max(slots[branch], below[branch])
        below[parent[branch]] += slots[branch]
    slots[0] = max(slots[0], below[0])
    centres, free = np.full(len(sizes), slots[0] / 2), -below / 2
    for branch in range(1, len(sizes)):
        centres[branch] = centres[parent[branch]] + free[parent[branch]] + slots[branch] / 2
        free[parent[branch]] += slots[branch]
    return centres, float(slots[0])


def _draw(
    ax: Axes,
    pruned: Pruned,
    centres: np.ndarray,
    levels: np.ndarray,
    widths: np.ndarray,
    labels: np.ndarray,
) -> None:
    y, half = np.repeat(levels, 2, axis=1)[:, 1:-1], np.repeat(widths, 2, axis=1) / 2
    x = centres[:, None] + np.hstack([-half, half[:, ::-1]])
    shapes = list(np.stack([x, np.hstack([y, y[:, ::-1]])], axis=-1))
    ax.hlines(levels[1:, 0], centres[1:], centres[pruned.parent[1:]], BRANCH_COLOUR, lw=0.7)
    branches = PolyCollection(shapes, color=colours(labels).tolist(), linewidths=0.9)
    ax.add_collection(branches, autolim=False)
