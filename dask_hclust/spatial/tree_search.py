"""The k-th nearest point by walking the k-d tree.

The points of a leaf walk the tree as one vector and prune boxes together. At a leaf, each
query still in reach measures all of that leaf's points as one vector.
"""

import numpy as np

from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.lanes import first_lane, greatest, load, store, where
from dask_hclust.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.spatial.nearest import Nearest, admit, begin, cut_back
from dask_hclust.spatial.tree import ROOT, Tree, lanes_of, size_of
from dask_hclust.spatial.walk import climb, push_children, sibling


@kernel
def search_tree(
    queries: Tree,
    tree: Tree,
    same_tree: bool,
    nearest: Nearest,
    stack: np.ndarray,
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
        top = 1
        while top:
            top -= 1
            steps += 1
            node = stack[top]
            live = lanes_to_box(queries, first, tree, node) < load(nearest.bounds, 0)
            if live and tree.nodes[node].left:
                top = push_children(queries, leaf, tree, node, stack, top)
                continue
            start, filled = tree.nodes[node].start, size_of(tree, node)
            while live:
                lane = first_lane(live)
                live &= live - 1
                steps += 1
                keys = point_to_lanes(queries, first + lane, tree, start)
                closer = (keys < nearest.bounds[lane]) & ((1 << filled) - 1)
                if closer:
                    store(nearest.offered, 0, keys)
                    admit(nearest, lane, closer, start)
            if not top and searched != ROOT:
                searched = climb(tree, leaf, searched, greatest(load(nearest.bounds, 0)))
                if searched != ROOT:
                    stack[0], top = sibling(searched), 1
                    searched = tree.nodes[searched].parent

        for lane in range(size):
            cut_back(nearest, lane)
            bounds[first + lane] = nearest.bounds[lane]
    return steps
