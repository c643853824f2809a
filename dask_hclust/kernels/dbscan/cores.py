"""DBSCAN's core points, and the nearest of them to any other point."""

import time
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import empty
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, least, load, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack, size_of
from dask_hclust.kernels.spatial.walk import climb, push_children, sibling, walk_slices

# Which points are *core*: those with enough weight within the limit, their own included.

_TRIAL_LEAVES = 8


class Cores(NamedTuple):
    tree: Tree
    limit: float  # the greatest key between two neighbours
    lanes: np.ndarray  # by node: a leaf's mask of its core points; 0 for any node without one


def find_cores(pool: Pool, tree: Tree, limit: float, k: int) -> Cores:
    cores = Cores(tree, limit, np.empty(len(tree.nodes), np.int32))

    def count(span: tuple[int, int]) -> None:
        _count(cores, k, node_stack(tree), np.empty(LANES, np.int64), *span)

    pool.map(count, walk_slices(pool, tree, min(k, 1024)))
    pool.run_in_order(_summarise, len(tree.nodes), cores, backwards=True)
    return cores


def counting_seconds(tree: Tree, limit: float, k: int) -> float:
    """What `find_cores` takes on one thread, timed on a few leaves."""
    cores, leaves = Cores(tree, limit, np.empty(len(tree.nodes), np.int32)), tree.nodes["left"] == 0
    arguments = cores, k, node_stack(tree), np.empty(LANES, np.int64)
    tried = np.flatnonzero(leaves)[:: leaves.sum() // _TRIAL_LEAVES + 1].tolist()
    _count(*arguments, 0, 0)  # compiles
    started = time.thread_time()
    for leaf in tried:
        _count(*arguments, leaf, leaf + 1)
    return (time.thread_time() - started) * int(leaves.sum()) / len(tried)


@inline
def _weight_of(tree: Tree, start: int, mask: int) -> int:
    weight = 0
    if len(tree.counts):
        while mask:
            weight, mask = weight + tree.counts[start + first_lane(mask)], mask & (mask - 1)
    while mask:
        weight, mask = weight + 1, mask & (mask - 1)
    return weight


@inline
def _count_below(
    cores: Cores, leaf: int, short: int, stack: np.ndarray, missing: np.ndarray
) -> int:
    """Count the subtree on the stack for the lanes that are `short`; return those still so."""
    tree, first, top = cores.tree, cores.tree.nodes[leaf].start, 1
    while top and short:
        top -= 1
        node = stack[top]
        near = short & (lanes_to_box(tree, first, tree, node) <= cores.limit)
        if near and tree.nodes[node].left:
            top = push_children(tree, leaf, tree, node, stack, top)
            continue
        start = tree.nodes[node].start
        while near:
            lane, near = first_lane(near), near & (near - 1)
            inside = point_to_lanes(tree, first + lane, tree, start) <= cores.limit
            missing[lane] -= _weight_of(tree, start, inside & lanes_of(tree, node))
            short &= ~((missing[lane] <= 0) << lane)
    return short


@kernel
def _count(
    cores: Cores, k: int, stack: np.ndarray, missing: np.ndarray, start: int, stop: int
) -> None:
    tree = cores.tree
    for leaf in range(start, stop):
        if tree.nodes[leaf].left:
            continue
        for lane in range(LANES):
            missing[lane] = k
        short, searched, stack[0] = lanes_of(tree, leaf) * (k > 0), leaf, leaf
        while short:
            short = _count_below(cores, leaf, short, stack, missing)
            searched = climb(tree, leaf, searched, cores.limit) if short else ROOT
            if searched == ROOT:
                break
            stack[0], searched = sibling(searched), as_int(tree.nodes[searched].parent)
        cores.lanes[leaf] = lanes_of(tree, leaf) & ~short


@kernel
def _summarise(cores: Cores, start: int, stop: int) -> None:
    for node in range(stop - 1, start - 1, -1):
        left = cores.tree.nodes[node].left
        if left:
            cores.lanes[node] = cores.lanes[left] | cores.lanes[left + 1]


# Each query's nearest core point within the limit.
#
# Of equally near ones it is the first by its coordinates, so no order of rows matters.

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
