"""The k-th nearest point by walking the k-d tree.

The points of a leaf walk the tree as one vector and prune boxes together. At a leaf, each
query still in reach measures all of that leaf's points as one vector.
"""

import numpy as np

from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.lanes import LANES, first_lane, greatest, load, splat, store, where
from dask_hclust.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.spatial.nearest import Nearest, admit, begin, cut_back
from dask_hclust.spatial.tree import ROOT, Tree, lanes_of, size_of
from dask_hclust.spatial.walk import climb, nearer_child, sibling


@inline
def _visit(queries: Tree, first: int, live: int, tree: Tree, leaf: int, nearest: Nearest) -> int:
    """Measure first and admit after: a loop without branches overlaps its queries."""
    start, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
    improved, steps = 0, 0
    while live:
        lane = first_lane(live)
        live &= live - 1
        keys = point_to_lanes(queries, first + lane, tree, start)
        store(nearest.offered, lane * LANES, keys)
        nearest.closer[lane] = closer = (keys < nearest.bounds[lane]) & filled
        improved |= (closer != 0) << lane
        steps += 1
    while improved:
        admit(nearest, first_lane(improved), start)
        improved &= improved - 1
    return steps


@kernel
def search_tree(
    queries: Tree,
    tree: Tree,
    same_tree: bool,
    nearest: Nearest,
    stack: np.ndarray,
    reaches: np.ndarray,
    bounds: np.ndarray,
    first_node: int,
    last_node: int,
) -> int:
    """Lower the bounds of the queries in a range of nodes; return the vectors of keys computed."""
    steps = 0
    for leaf in range(first_node, last_node):
        if queries.nodes[leaf].left:
            continue
        first, size = queries.nodes[leaf].start, size_of(queries, leaf)
        store(nearest.bounds, 0, where(lanes_of(queries, leaf), load(bounds, first), 0.0))
        for lane in range(size):
            begin(nearest, lane)

        searched = stack[0] = leaf if same_tree else ROOT
        store(reaches, 0, splat(0.0))
        top = 1
        while top:
            top -= 1
            node, limits = stack[top], load(nearest.bounds, 0)
            live = load(reaches, top * LANES) < limits
            if live and tree.nodes[node].left:
                far = sibling(nearer_child(queries, leaf, tree, node))
                for child in (far, sibling(far)):
                    keys = lanes_to_box(queries, first, tree, child)
                    stack[top] = child
                    store(reaches, top * LANES, keys)
                    top += (keys < limits) != 0
                steps += 2
            elif live:
                steps += _visit(queries, first, live, tree, node, nearest)
            while not top and searched != ROOT:
                searched = climb(tree, leaf, searched, greatest(load(nearest.bounds, 0)))
                if searched != ROOT:
                    stack[0], top = sibling(searched), 1
                    store(reaches, 0, lanes_to_box(queries, first, tree, stack[0]))
                    searched = tree.nodes[searched].parent

        for lane in range(size):
            cut_back(nearest, lane)
            bounds[first + lane] = nearest.bounds[lane]
    return steps
