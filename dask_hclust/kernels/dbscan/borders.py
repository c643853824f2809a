"""Each query's nearest core point within the limit.

Of equally near ones it is the first by its coordinates, so no order of rows matters.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.dbscan.cores import Cores
from dask_hclust.kernels.runtime.arrays import empty
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, least, load, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack, size_of
from dask_hclust.kernels.spatial.walk import push_children, walk_slices

NO_CORE = -1


class _Search(NamedTuple):
    queries: Tree
    cores: Cores
    same_tree: bool  # a core point is then its own answer
    nearest: np.ndarray


def nearest_cores(pool: Pool, queries: Tree, cores: Cores) -> np.ndarray:
    """By the queries' positions: a position in the tree of the cores, or NO_CORE."""
    nearest = empty(pool, len(queries.index), np.int32)
    search = _Search(queries, cores, queries is cores.tree, nearest)
    pool.map(
        lambda span: _search(search, node_stack(cores.tree), np.empty(LANES), *span),
        walk_slices(pool, queries, 1),
    )
    return nearest


@inline
def _precedes(tree: Tree, a: int, b: int) -> bool:
    for axis in range(len(tree.coordinates)):
        if tree.coordinates[axis, a] != tree.coordinates[axis, b]:
            return tree.coordinates[axis, a] < tree.coordinates[axis, b]
    return False


@inline
def _visit(search: _Search, first: int, live: int, leaf: int, bounds: np.ndarray) -> None:
    tree, is_core = search.cores.tree, search.cores.lanes[leaf]
    start = tree.nodes[leaf].start
    while live:
        lane, live = first_lane(live), live & (live - 1)
        keys = where(is_core, point_to_lanes(search.queries, first + lane, tree, start), np.inf)
        key, best = least(keys), search.nearest[first + lane]
        tied = is_core & (keys <= min(key, bounds[lane]))
        while tied:
            other, tied = start + first_lane(tied), tied & (tied - 1)
            if best == NO_CORE or key < bounds[lane] or _precedes(tree, other, best):
                best, bounds[lane] = other, key
        search.nearest[first + lane] = best


@kernel
def _search(search: _Search, stack: np.ndarray, bounds: np.ndarray, start: int, stop: int) -> None:
    queries, (tree, limit, lanes) = search.queries, search.cores
    for leaf in range(start, stop):
        if queries.nodes[leaf].left:
            continue
        first, own = queries.nodes[leaf].start, lanes[leaf] if search.same_tree else 0
        for lane in range(size_of(queries, leaf)):
            search.nearest[first + lane] = first + lane if (own >> lane) & 1 else NO_CORE
            bounds[lane] = limit
        asking = lanes_of(queries, leaf) & ~own
        stack[0], top = ROOT, 1
        while top and asking:
            top -= 1
            node = stack[top]
            live = asking & (lanes_to_box(queries, first, tree, node) <= load(bounds, 0))
            if live and lanes[node] and tree.nodes[node].left:
                top = push_children(queries, leaf, tree, node, stack, top)
            elif lanes[node]:
                _visit(search, first, live, node, bounds)
