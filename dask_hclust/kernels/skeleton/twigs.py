"""A cell's points in Prim's order, each with the key that sorts it among the other cells' points.

Between two joints, the points up to the highest bar are *twigs*: each is taken as soon as all
joints that it meets at a lower level have been. The rest lead to the second joint, and go with it.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, sort_edges
from dask_hclust.kernels.hierarchy.rooting import RootedTree
from dask_hclust.kernels.runtime.arrays import count_from, gather, inverse
from dask_hclust.kernels.runtime.jit import as_int, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.joints import CellTree, Cuts
from dask_hclust.kernels.skeleton.levels import Levels, next_wall


class CellPlot(NamedTuple):
    """The cell's pieces one after another, each in Prim's order from its entry."""

    positions: np.ndarray
    bars: np.ndarray
    parent_rows: np.ndarray  # empty unless asked for
    slots: (
        np.ndarray
    )  # twice a joint's place for those that go with it; one more for twigs after it
    heights: np.ndarray  # sorts the twigs within a slot


def plot_cell(
    pool: Pool, tree: CellTree, rows: np.ndarray, cuts: Cuts, skeleton: Levels, with_parents: bool
) -> CellPlot:
    """`rows` are by position, and `skeleton` is the plot of the joints of all cells."""
    n_points = len(rows)
    parent, edge = tree.parent.copy(), np.arange(n_points, dtype=float)
    parent[cuts.removed] = cuts.removed
    _reverse_paths(cuts.entries, parent, edge)
    # One tree for the dendrogram: the pieces hang on the last, by edges heavier than all others.
    parent[cuts.entries] = cuts.entries[-1]
    edge[cuts.entries] = n_points + np.arange(len(cuts.entries))
    ranked = sort_edges(pool, RootedTree(parent, edge, count_from(pool, 0, n_points)))
    del edge
    _, vertices, edges = build_dendrogram(pool, ranked, with_linkage=False)
    del ranked
    bars = gather(pool, np.append(tree.keys, cuts.entry_keys), edges.astype(np.int32))

    place = inverse(pool, vertices)
    parent_rows = np.empty(0, np.int32)
    if with_parents:
        parent_rows = gather(pool, rows, gather(pool, tree.positions, parent))
        parent_rows[cuts.entries] = cuts.entered_from
        parent_rows = gather(pool, parent_rows, vertices)
    in_order = np.argsort(place[cuts.joints])
    joints = place[cuts.joints[in_order]]
    plot = CellPlot(
        gather(pool, tree.positions, vertices),
        bars,
        parent_rows,
        np.empty(n_points, np.int32),
        np.zeros(n_points),
    )
    _key_points(plot, joints, cuts.places[in_order], edges[joints] >= n_points, skeleton)
    return plot


@kernel
def _reverse_paths(entries: np.ndarray, parent: np.ndarray, edge: np.ndarray) -> None:
    """Make each entry the root of its piece. An edge stays with the end further from it."""
    for number in range(len(entries)):
        vertex = below = entries[number]
        carried = np.inf
        while True:
            above, parent[vertex] = parent[vertex], below
            carried, edge[vertex] = edge[vertex], carried
            if above == vertex:
                break
            vertex, below = above, vertex


@kernel
def _key_points(
    plot: CellPlot, joints: np.ndarray, places: np.ndarray, is_entry: np.ndarray, skeleton: Levels
) -> None:
    """`joints` are places in the cell's plot, ascending, and `places` theirs in the skeleton's."""
    bars, stop = plot.bars, len(plot.bars)
    for number in range(len(joints) - 1, -1, -1):
        joint, wall, height = as_int(joints[number]), as_int(places[number]) + 1, 0.0
        for twig in range(joint + 1, stop):
            height = max(height, bars[twig])
            if wall < len(skeleton.bars) and skeleton.bars[wall] < height:
                wall = next_wall(skeleton, wall, height)
            plot.slots[twig], plot.heights[twig] = 2 * wall - 1, height
        stop = joint
        if not is_entry[number]:
            for earlier in range(joint - 1, joints[number - 1], -1):
                stop = earlier if bars[earlier] > bars[stop] else stop
        for leading in range(stop, joint + 1):
            plot.slots[leading] = 2 * places[number]
