"""The k-th nearest point by walking the k-d tree.

The points of a leaf walk the tree as one vector and prune boxes together. Up to a moderate k
they also keep their best keys together, as `Ranks`; beyond it, each keeps its own.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import aligned
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.lanes import (
    LANES,
    count_lanes,
    first_lane,
    greatest,
    load,
    load_row,
    splat,
    store,
    where,
)
from dask_hclust.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.spatial.lesser import NO_LESSER, Lesser, report
from dask_hclust.spatial.nearest import Nearest, Wanted, admit, begin, cut_back, make_nearest, take
from dask_hclust.spatial.ranks import Ranks, fill_ranks, make_ranks, merge_offered
from dask_hclust.spatial.tree import ROOT, Tree, lanes_of, node_stack, size_of
from dask_hclust.spatial.walk import climb, nearer_child, sibling

_MOST_RANKS, _MOST_WEIGHTED_RANKS = 64, 16
_FEW_LANES = LANES // 2


class Search(NamedTuple):
    queries: Tree
    tree: Tree
    same_tree: bool  # a walk then starts at its own leaf, and climbs
    bounds: np.ndarray  # by the queries' positions; lowered in place
    lesser: Lesser = NO_LESSER


class _Walk(NamedTuple):
    own: Tree  # of the queries, with a copy of one leaf's coordinates alone, aligned
    bounds: np.ndarray  # of that leaf's lanes
    ranks: Ranks  # empty if the keys are kept in `nearest`
    nearest: Nearest
    keys: np.ndarray  # one vector
    stack: np.ndarray
    gaps: np.ndarray  # for each node on the stack, the keys from the lanes to its box


def search_tree(
    search: Search, wanted: Wanted, nodes: tuple[int, int], most_steps: int = 2**62
) -> int:
    """Lower the bounds of the queries in a range of nodes; return the vectors of keys computed.

    A search that reaches `most_steps` gives up, and leaves bounds that are too high.
    """
    queries, is_weighted = search.queries, len(wanted.counts) > 0
    n_ranks = wanted.k * (wanted.k <= (_MOST_WEIGHTED_RANKS if is_weighted else _MOST_RANKS))
    own = queries._replace(coordinates=aligned(len(queries.coordinates) * LANES).reshape(-1, LANES))
    ranks = make_ranks(n_ranks, LANES * (n_ranks if is_weighted else 1))
    nearest, stack = make_nearest(LANES, wanted), node_stack(search.tree)
    room = aligned((1 + len(stack)) * LANES)
    walk = _Walk(own, nearest.bounds, ranks, nearest, room[:LANES], stack, room[LANES:])
    return _search_leaves(search, walk, *nodes, most_steps)


@inline
def _visit_together(tree: Tree, leaf: int, live: int, walk: _Walk) -> None:
    """Offer each point of a leaf to all the lanes at once."""
    start, points = tree.nodes[leaf].start, lanes_of(tree, leaf)
    if count_lanes(live) <= _FEW_LANES:  # then it pays to ask them which points they want
        closer = 0
        while live:
            lane = first_lane(live)
            live &= live - 1
            closer |= point_to_lanes(walk.own, lane, tree, start) < walk.bounds[lane]
        points &= closer
    wanted, bounds, count = walk.nearest.wanted, load(walk.bounds, 0), 0
    is_plain = len(wanted.counts) + len(wanted.used) == 0
    while points:
        position = start + first_lane(points)
        points &= points - 1
        keys = point_to_lanes(tree, position, walk.own, 0)
        if is_plain:
            store(walk.ranks.offered, count * LANES, keys)
            count += (keys < bounds) != 0
        elif keys < bounds:
            for _ in range(min(take(wanted, position), wanted.k)):
                store(walk.ranks.offered, count * LANES, keys)
                count += 1
    store(walk.bounds, 0, merge_offered(walk.ranks, count))


@inline
def _visit_one_by_one(tree: Tree, leaf: int, live: int, walk: _Walk) -> None:
    start, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
    while live:
        lane = first_lane(live)
        live &= live - 1
        keys = point_to_lanes(walk.own, lane, tree, start)
        store(walk.keys, 0, keys)
        closer = (keys < walk.bounds[lane]) & filled
        while closer:
            admit(walk.nearest, lane, walk.keys[first_lane(closer)], start + first_lane(closer))
            closer &= closer - 1


@inline
def _descend(search: Search, walk: _Walk, leaf: int, most_steps: int) -> int:
    """Search the subtree at the bottom of the stack, near children first."""
    tree, top, steps = search.tree, 1, 0
    while top and steps < most_steps:
        top -= 1
        node, bounds = walk.stack[top], load(walk.bounds, 0)
        live = load(walk.gaps, top * LANES) < bounds
        # A near child is nearly always in reach, so only a leaf is tested.
        while live and tree.nodes[node].left:
            node = nearer_child(search.queries, leaf, tree, node)
            gaps = lanes_to_box(walk.own, 0, tree, sibling(node))
            walk.stack[top] = sibling(node)
            store(walk.gaps, top * LANES, gaps)
            top += (gaps < bounds) != 0
            steps += 1
            if not tree.nodes[node].left:
                live = lanes_to_box(walk.own, 0, tree, node) < bounds
                steps += 1
        steps += count_lanes(live)
        if live and len(walk.ranks.keys):
            _visit_together(tree, node, live, walk)
        elif live:
            _visit_one_by_one(tree, node, live, walk)
    return steps


@inline
def _walk_outwards(search: Search, walk: _Walk, leaf: int, most_steps: int) -> int:
    """Search ever larger subtrees around a leaf of the queries, until no bound reaches out."""
    tree, steps = search.tree, 0
    searched = walk.stack[0] = leaf if search.same_tree else ROOT
    store(walk.gaps, 0, splat(0.0))
    while True:
        steps += _descend(search, walk, leaf, most_steps - steps)
        searched = climb(tree, leaf, searched, greatest(load(walk.bounds, 0)))
        if searched == ROOT:
            return steps
        walk.stack[0] = sibling(searched)
        store(walk.gaps, 0, lanes_to_box(walk.own, 0, tree, sibling(searched)))
        searched = tree.nodes[searched].parent


@inline
def _report_leaf(walk: _Walk, lesser: Lesser, first: int, size: int) -> None:
    if len(walk.ranks.keys):
        for which in range(len(lesser.ks)):
            rank = (lesser.ks[which] - 1) * LANES
            for lane in range(size):
                lesser.keys[which, first + lane] = walk.ranks.keys[rank + lane]
    else:
        for lane in range(size):
            report(walk.nearest, lane, lesser, first + lane)


@kernel
def _search_leaves(search: Search, walk: _Walk, start: int, stop: int, most_steps: int) -> int:
    queries, steps = search.queries, 0
    for leaf in range(start, stop):
        if queries.nodes[leaf].left:
            continue
        first, size = queries.nodes[leaf].start, size_of(queries, leaf)
        for axis in range(len(queries.coordinates)):
            store(walk.own.coordinates[axis], 0, load_row(queries.coordinates, axis, first))
        store(walk.bounds, 0, where(lanes_of(queries, leaf), load(search.bounds, first), 0.0))
        fill_ranks(walk.ranks, load(walk.bounds, 0))
        for lane in range(size):
            begin(walk.nearest, lane)
        steps += _walk_outwards(search, walk, leaf, most_steps - steps)
        for lane in range(size):
            cut_back(walk.nearest, lane)
            search.bounds[first + lane] = walk.bounds[lane]
        if len(search.lesser.ks):
            _report_leaf(walk, search.lesser, first, size)
    return steps
