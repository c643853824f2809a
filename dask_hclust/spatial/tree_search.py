"""The k-th nearest point by walking the k-d tree.

The points of a leaf walk the tree as one vector and prune boxes together. At a leaf, each
query still in reach measures all of that leaf's points as one vector.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.lanes import LANES, first_lane, greatest, load, splat, store, where
from dask_hclust.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.spatial.nearest import Nearest, Wanted, admit, begin, cut_back, make_nearest
from dask_hclust.spatial.tree import ROOT, Tree, lanes_of, node_stack, size_of
from dask_hclust.spatial.walk import climb, nearer_child, sibling


class Search(NamedTuple):
    queries: Tree
    tree: Tree
    same_tree: bool  # a walk then starts at its own leaf, and climbs
    bounds: np.ndarray  # by the queries' positions; lowered in place


class _Walk(NamedTuple):
    nearest: Nearest
    stack: np.ndarray
    gaps: np.ndarray  # for each node on the stack, the keys from the lanes to its box


def search_tree(
    search: Search, wanted: Wanted, nodes: tuple[int, int], most_steps: int = 2**62
) -> int:
    """Lower the bounds of the queries in a range of nodes; return the vectors of keys computed.

    A search that reaches `most_steps` gives up, and leaves bounds that are too high.
    """
    stack = node_stack(search.tree)
    walk = _Walk(make_nearest(LANES, wanted), stack, np.empty(len(stack) * LANES))
    return _search_leaves(search, walk, *nodes, most_steps)


@inline
def _visit(search: Search, first: int, live: int, leaf: int, nearest: Nearest) -> int:
    """Measure first and admit after: a loop without branches overlaps its queries."""
    start, filled = search.tree.nodes[leaf].start, lanes_of(search.tree, leaf)
    improved, steps = 0, 0
    while live:
        lane = first_lane(live)
        live &= live - 1
        keys = point_to_lanes(search.queries, first + lane, search.tree, start)
        store(nearest.offered, lane * LANES, keys)
        nearest.closer[lane] = closer = (keys < nearest.bounds[lane]) & filled
        improved |= (closer != 0) << lane
        steps += 1
    while improved:
        admit(nearest, first_lane(improved), start)
        improved &= improved - 1
    return steps


@inline
def _descend(search: Search, walk: _Walk, leaf: int, most_steps: int) -> int:
    """Search the subtree at the bottom of the stack, near children first."""
    queries, tree, nearest = search.queries, search.tree, walk.nearest
    first, top, steps = queries.nodes[leaf].start, 1, 0
    while top and steps < most_steps:
        top -= 1
        node, bounds = walk.stack[top], load(nearest.bounds, 0)
        live = load(walk.gaps, top * LANES) < bounds
        if live and tree.nodes[node].left:
            far = sibling(nearer_child(queries, leaf, tree, node))
            for child in (far, sibling(far)):
                gaps = lanes_to_box(queries, first, tree, child)
                walk.stack[top] = child
                store(walk.gaps, top * LANES, gaps)
                top += (gaps < bounds) != 0
            steps += 2
        elif live:
            steps += _visit(search, first, live, node, nearest)
    return steps


@inline
def _walk_outwards(search: Search, walk: _Walk, leaf: int, most_steps: int) -> int:
    """Search ever larger subtrees around a leaf of the queries, until no bound reaches out."""
    tree, first, steps = search.tree, search.queries.nodes[leaf].start, 0
    searched = walk.stack[0] = leaf if search.same_tree else ROOT
    store(walk.gaps, 0, splat(0.0))
    while True:
        steps += _descend(search, walk, leaf, most_steps - steps)
        searched = climb(tree, leaf, searched, greatest(load(walk.nearest.bounds, 0)))
        if searched == ROOT:
            return steps
        walk.stack[0] = sibling(searched)
        store(walk.gaps, 0, lanes_to_box(search.queries, first, tree, sibling(searched)))
        searched = tree.nodes[searched].parent


@kernel
def _search_leaves(search: Search, walk: _Walk, start: int, stop: int, most_steps: int) -> int:
    queries, nearest, steps = search.queries, walk.nearest, 0
    for leaf in range(start, stop):
        if queries.nodes[leaf].left:
            continue
        first, size = queries.nodes[leaf].start, size_of(queries, leaf)
        store(nearest.bounds, 0, where(lanes_of(queries, leaf), load(search.bounds, first), 0.0))
        for lane in range(size):
            begin(nearest, lane)
        steps += _walk_outwards(search, walk, leaf, most_steps - steps)
        for lane in range(size):
            cut_back(nearest, lane)
            search.bounds[first + lane] = nearest.bounds[lane]
    return steps
