"""BCCP*: the lightest edge between two disjoint nodes."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Graph, edges_to_lanes, lane_floors
from dask_hclust.kernels.mst.separation import pair_floor, staying_and_split
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.lanes import first_lane, least, where
from dask_hclust.kernels.spatial.tree import Tree, lanes_of, pair_stack_depth
from dask_hclust.kernels.spatial.walk import nearer_child, sibling

NONE, ALL_STEPS = -1, 2**62


class Closest(NamedTuple):
    u: int  # NONE if no edge is under the limit
    v: int
    key: float  # without an edge: a key that none is under, itself at or over the limit
    steps: int  # vectors of keys computed
    is_final: bool  # if not, the search was cut short, and a lighter edge may exist


def bccp_stack(tree: Tree) -> np.ndarray:
    return np.empty((pair_stack_depth(tree), 2), np.int64)


@inline
def bccp(
    graph: Graph, a: int, b: int, limit: float, stack: np.ndarray, most_steps: int = ALL_STEPS
) -> Closest:
    """Branch and bound, near children first. Among equal edges the first found wins."""
    tree = graph.tree
    u, v, pruned, steps = NONE, NONE, np.inf, 0
    stack[0, 0], stack[0, 1] = a, b
    top = 1
    while top and steps < most_steps:
        top -= 1
        steps += 1
        a, b = staying_and_split(graph, stack[top, 0], stack[top, 1])
        first, live = tree.nodes[a].start, 0
        if tree.nodes[a].left:
            floor = pair_floor(graph, a, b)
        else:
            floors = where(lanes_of(tree, a), lane_floors(graph, first, b), np.inf)
            floor, live = least(floors), floors < limit
            if not tree.nodes[b].left:
                pruned = min(pruned, least(where(~live, floors, np.inf)))
        if floor >= limit:
            pruned = min(pruned, floor)
        elif tree.nodes[b].left:
            near = nearer_child(tree, a, tree, b)
            stack[top, 0], stack[top, 1] = a, sibling(near)
            stack[top + 1, 0], stack[top + 1, 1] = a, near
            top += 2
        else:
            start = tree.nodes[b].start
            while live:
                position = first + first_lane(live)
                live &= live - 1
                steps += 1
                keys = where(lanes_of(tree, b), edges_to_lanes(graph, position, start), np.inf)
                lightest = least(keys)
                pruned = min(pruned, lightest)
                if lightest < limit:
                    u, v, limit = position, start + first_lane(keys <= lightest), lightest
    return Closest(u, v, pruned if u == NONE else limit, steps, top == 0)
