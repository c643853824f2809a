"""Seeds: the edges of the spanning tree that need no comparison with any other.

A point with a denser point in its core ball has an edge as light as its own core
distance, and so a lightest edge. Ties in density go by position, so these edges form a
forest. We call its trees *basins*, and their roots *peaks*.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Graph, edges_to_lanes, lane_floors
from dask_hclust.kernels.runtime.arrays import concatenate, places_where, scatter_into
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, greatest, load, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.tree import ROOT, lanes_of, node_stack
from dask_hclust.kernels.spatial.walk import climb, nearer_child, sibling, walk_slices


class Basins(NamedTuple):
    link: np.ndarray  # each position's denser neighbour; a peak's is itself
    basin: np.ndarray  # of each position
    peaks: np.ndarray  # the position of each basin's peak
    steps: int  # taken to find the links: a measure of what searching these points costs


def unseeded(n_points: int) -> Basins:
    """Each point as its own basin."""
    link, basin, peaks = (np.arange(n_points, dtype=np.int32) for _ in range(3))
    return Basins(link, basin, peaks, n_points)


def find_basins(pool: Pool, graph: Graph) -> Basins:
    tree, n_points = graph.tree, len(graph.tree.index)
    link = np.empty(n_points, np.int32)

    def link_leaves(span: tuple[int, int]) -> int:
        return _link(graph, link, np.empty((len(node_stack(tree)), 2), np.int64), *span)

    steps = pool.map(link_leaves, walk_slices(pool, tree, LANES))
    return basins_of(pool, link, sum(steps))


def basins_of(pool: Pool, link: np.ndarray, steps: int) -> Basins:
    n_points = len(link)

    def is_peak(start: int, stop: int) -> np.ndarray:
        return link[start:stop] == np.arange(start, stop, dtype=np.int32)

    basin, peaks = concatenate(pool, [link]), places_where(pool, is_peak, n_points).astype(np.int32)
    scatter_into(pool, ~np.arange(len(peaks), dtype=np.int32), peaks, basin)
    pool.run(_follow_links, n_points, basin)
    pool.skim(lambda start, stop: np.invert(basin[start:stop], out=basin[start:stop]), n_points)
    return Basins(link, basin, peaks, steps)


@inline
def _link_into(graph: Graph, first: int, live: int, leaf: int, link: np.ndarray) -> int:
    """Link what lanes we can to a point of a leaf, and return the mask of those."""
    start, filled = graph.tree.nodes[leaf].start, lanes_of(graph.tree, leaf)
    cores, linked = load(graph.core, start), 0
    while live:
        lane = first_lane(live)
        live &= live - 1
        position = first + lane
        own = graph.core[position]
        earlier = (1 << min(max(position - start, 0), LANES)) - 1
        targets = (edges_to_lanes(graph, position, start) <= own) & ((cores < own) | earlier)
        targets &= filled
        link[position] = start + first_lane(targets) if targets else position
        linked |= (targets != 0) << lane
    return linked


@inline
def _may_link(graph: Graph, first: int, node: int) -> int:
    """The mask of the lanes at `first` that may have a denser point of a node in their balls."""
    cores = load(graph.core, first)
    in_reach = lane_floors(graph, first, node) <= cores
    is_later = graph.tree.nodes[node].start > first  # and so equal density is not enough
    return in_reach & ~((cores <= graph.least_core[node]) & -as_int(is_later))


@inline
def _link_below(
    graph: Graph, leaf: int, root: int, unlinked: int, link: np.ndarray, stack: np.ndarray
) -> tuple[int, int]:
    """Link a leaf's lanes into a subtree, near children first. Returns (those left, steps)."""
    tree, first, steps = graph.tree, graph.tree.nodes[leaf].start, 1
    stack[0, 0], stack[0, 1], top = root, _may_link(graph, first, root), 1
    while top:
        top -= 1
        node, live = stack[top, 0], stack[top, 1] & unlinked
        while live and tree.nodes[node].left:
            node = nearer_child(tree, leaf, tree, node)
            stack[top, 0], stack[top, 1] = sibling(node), _may_link(graph, first, sibling(node))
            top += (stack[top, 1] & live) != 0
            steps += 2
            if not tree.nodes[node].left:
                live &= _may_link(graph, first, node)
        if live:
            unlinked &= ~_link_into(graph, first, live, node, link)
    return unlinked, steps


@kernel
def _link(graph: Graph, link: np.ndarray, stack: np.ndarray, start: int, stop: int) -> int:
    tree, steps = graph.tree, 0
    for leaf in range(start, stop):
        if tree.nodes[leaf].left:
            continue
        first, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
        searched, unlinked = leaf, filled & ~_link_into(graph, first, filled, leaf, link)
        steps += 1
        while unlinked:
            reach = greatest(where(unlinked, load(graph.core, first), 0.0))
            searched = climb(tree, leaf, searched, reach)
            if searched == ROOT:
                break
            unlinked, taken = _link_below(graph, leaf, sibling(searched), unlinked, link, stack)
            searched, steps = tree.nodes[searched].parent, steps + taken
    return steps


@kernel
def _follow_links(basin: np.ndarray, start: int, stop: int) -> None:
    """Replace each link by the negative mark at the end of its chain.

    Threads race on shared chains, but all of them write the same marks.
    """
    for position in range(start, stop):
        mark = basin[position]
        while mark >= 0:
            mark = basin[mark]
        step = position
        while step >= 0:
            following = basin[step]
            basin[step] = mark
            step = following
