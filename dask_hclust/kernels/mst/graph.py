"""The complete mutual reachability graph, held implicitly, and the edges taken from it.

The key of an edge is the largest of its ends' core keys and the key between them. With
all core keys zero, or those of the nearest neighbour, the graph is the plain metric one.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import Lanes, first_lane, least, load, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import box_to_box, diameter, lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, branch_slices, lanes_of, pair_stack_depth
from dask_hclust.kernels.spatial.walk import nearer_child, sibling


class Graph(NamedTuple):
    tree: Tree
    core: np.ndarray  # the core key at each position; padded
    least_core: np.ndarray  # of each node
    diameters: np.ndarray  # of each node, as keys


class Edges(NamedTuple):
    """Edges between positions."""

    u: np.ndarray
    v: np.ndarray
    keys: np.ndarray


def make_graph(pool: Pool, tree: Tree, core: np.ndarray) -> Graph:
    graph = Graph(tree, core, np.empty(len(tree.nodes)), np.empty(len(tree.nodes)))
    bounds = tree.branch_bounds.tolist()
    pool.map(
        lambda span: _summarise(graph, bounds[span[0]], bounds[span[1]]), branch_slices(pool, tree)
    )
    _summarise(graph, ROOT, bounds[0])
    return graph


@kernel
def _summarise(graph: Graph, start: int, stop: int) -> None:
    for number in range(stop - 1, start - 1, -1):
        node = graph.tree.nodes[number]
        if node.left:
            lowest = min(graph.least_core[node.left], graph.least_core[node.left + 1])
        else:
            lowest = np.inf
            for position in range(node.start, node.stop):
                lowest = min(lowest, graph.core[position])
        graph.least_core[number] = lowest
        graph.diameters[number] = diameter(graph.tree, number)


@inline
def edges_to_lanes(graph: Graph, position: int, start: int) -> Lanes:
    """The keys of the edges from one position to those at `start` and after."""
    keys = point_to_lanes(graph.tree, position, graph.tree, start)
    return max(keys, max(load(graph.core, start), graph.core[position]))


@inline
def lane_floors(graph: Graph, start: int, node: int) -> Lanes:
    """For the positions at `start` and after, a key that no edge into the node is under."""
    keys = lanes_to_box(graph.tree, start, graph.tree, node)
    return max(keys, max(load(graph.core, start), graph.least_core[node]))


# When one edge can stand for all edges between two nodes, and how to split them otherwise.


@inline
def pair_floor(graph: Graph, a: int, b: int) -> float:
    """A key that no edge between two nodes is under."""
    return max(box_to_box(graph.tree, a, b), max(graph.least_core[a], graph.least_core[b]))


@inline
def well_separated(graph: Graph, a: int, b: int, floor: float) -> bool:
    """Whether the pair is geometrically separated or mutually unreachable.

    One test covers both: neither node is wider than the pair's floor. It leaves out the
    paper's condition on the largest core distances, which the proof in docs/algorithms.md
    does not need.
    """
    return max(graph.diameters[a], graph.diameters[b]) <= floor


@inline
def staying_and_split(graph: Graph, a: int, b: int) -> tuple[int, int]:
    """Order a pair so that the second is the one to split: the wider, unless that is a leaf."""
    nodes = graph.tree.nodes
    if nodes[a].left and (not nodes[b].left or graph.diameters[a] > graph.diameters[b]):
        return b, a
    return a, b


# BCCP*: the lightest edge between two disjoint nodes.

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
