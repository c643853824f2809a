"""The key to the k-th nearest point. No table of neighbours is ever kept.

The points of a leaf walk the tree as one vector and prune boxes together. At a leaf, each
query still in reach measures all of that leaf's points as one vector.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.lanes import (
    LANES,
    RANK_LANE,
    first_lane,
    greatest,
    insert_sorted,
    load,
    splat,
    store,
    where,
)
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.select import select
from dask_hclust.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.spatial.tree import ROOT, Tree, lanes_of, node_stack, per_position, size_of
from dask_hclust.spatial.walk import climb, push_children, sibling, walk_slices

_UNMARKED = np.empty(0, np.bool_)


class _Nearest(NamedTuple):
    """The k best keys of each lane.

    Up to LANES of them are one sorted vector, padded below so that the k-th comes last.
    More are kept unsorted, and cut back to k whenever their room is full.
    """

    k: int
    room: int
    padding: int  # the mask of the lanes under the k kept
    keys: np.ndarray  # `room` for each lane
    held: np.ndarray
    bounds: np.ndarray  # only a key under a lane's bound can be among its k best
    offered: np.ndarray


def core_keys(pool: Pool, tree: Tree, k: int) -> np.ndarray:
    """The key from each position to its k-th nearest point, itself included; padded."""
    keys = per_position(tree, np.inf if k > 1 else 0.0)
    if k > 1:
        _run(pool, tree, tree, k, keys, _UNMARKED)
    return keys


def tighten(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray, used: np.ndarray = _UNMARKED
) -> None:
    """Lower each query's bound to the key of its k-th nearest point in another tree.

    If given, `used` gets True at the positions of each query's k nearest points under its
    bound, and at a few that were overtaken.
    """
    _run(pool, queries, tree, k, bounds, used)


def _run(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray, used: np.ndarray
) -> None:
    room = LANES if k <= LANES else k + max(k // 2, LANES)
    padding = sum(1 << lane for lane in RANK_LANE[: max(LANES - k, 0)])

    def search(span: tuple[int, int]) -> None:
        keys, held = np.empty(LANES * room), np.empty(LANES, np.int64)
        nearest = _Nearest(k, room, padding, keys, held, np.empty(LANES), np.empty(LANES))
        _search(queries, tree, queries is tree, nearest, node_stack(tree), bounds, used, *span)

    pool.map(search, walk_slices(pool, queries, k))


@inline
def _cut_back(nearest: _Nearest, lane: int) -> None:
    first = lane * nearest.room
    kth = select(nearest.keys, first, first + nearest.held[lane], first + nearest.k - 1)
    nearest.bounds[lane], nearest.held[lane] = min(kth, nearest.bounds[lane]), nearest.k


@inline
def _admit(nearest: _Nearest, lane: int, closer: int, counts: np.ndarray, start: int) -> None:
    """Take in the offered keys of a mask, each as often as its point counts."""
    first = lane * nearest.room
    if nearest.k <= LANES:
        ranked = load(nearest.keys, first)
        while closer:
            i = first_lane(closer)
            closer &= closer - 1
            ranked = insert_sorted(ranked, nearest.offered[i])
            if len(counts):
                for _ in range(min(counts[start + i], nearest.k) - 1):
                    ranked = insert_sorted(ranked, nearest.offered[i])
        store(nearest.keys, first, ranked)
        nearest.bounds[lane] = nearest.keys[first + LANES - 1]
        return
    while closer:
        i = first_lane(closer)
        closer &= closer - 1
        for _ in range(min(counts[start + i], nearest.k) if len(counts) else 1):
            nearest.keys[first + nearest.held[lane]] = nearest.offered[i]
            nearest.held[lane] += 1
            if nearest.held[lane] == nearest.room:
                _cut_back(nearest, lane)


@inline
def _visit(
    queries: Tree, first: int, live: int, tree: Tree, leaf: int, nearest: _Nearest, used: np.ndarray
) -> None:
    start, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
    while live:
        lane = first_lane(live)
        live &= live - 1
        keys = point_to_lanes(queries, first + lane, tree, start)
        closer = (keys < nearest.bounds[lane]) & filled
        if closer:
            store(nearest.offered, 0, keys)
            _admit(nearest, lane, closer, tree.counts, start)
            while len(used) and closer:
                used[start + first_lane(closer)] = True
                closer &= closer - 1


@kernel
def _search(
    queries: Tree,
    tree: Tree,
    same_tree: bool,
    nearest: _Nearest,
    stack: np.ndarray,
    bounds: np.ndarray,
    used: np.ndarray,
    first_node: int,
    last_node: int,
) -> None:
    for leaf in range(first_node, last_node):
        if queries.nodes[leaf].left:
            continue
        first, size = queries.nodes[leaf].start, size_of(queries, leaf)
        store(nearest.bounds, 0, where(lanes_of(queries, leaf), load(bounds, first), 0.0))
        for lane in range(size):
            empty = where(~nearest.padding, splat(nearest.bounds[lane]), 0.0)
            store(nearest.keys, lane * nearest.room, empty)
            nearest.held[lane] = 0

        searched = stack[0] = leaf if same_tree else ROOT
        top = 1
        while top:
            top -= 1
            node = stack[top]
            live = lanes_to_box(queries, first, tree, node) < load(nearest.bounds, 0)
            if live and tree.nodes[node].left:
                top = push_children(queries, leaf, tree, node, stack, top)
            elif live:
                _visit(queries, first, live, tree, node, nearest, used)
            if not top and searched != ROOT:
                searched = climb(tree, leaf, searched, greatest(load(nearest.bounds, 0)))
                if searched != ROOT:
                    stack[0], top = sibling(searched), 1
                    searched = tree.nodes[searched].parent

        for lane in range(size):
            if nearest.held[lane] >= nearest.k:
                _cut_back(nearest, lane)
            bounds[first + lane] = nearest.bounds[lane]
