"""The complete mutual reachability graph, held implicitly, and the edges taken from it.

The key of an edge is the largest of its ends' core keys and the key between them. With
all core keys zero, or those of the nearest neighbour, the graph is the plain metric one.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import Lanes, load
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import diameter, lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, branch_slices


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
