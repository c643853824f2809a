"""The paper's tree with one point a leaf, and its tests and bounds for a pair of nodes."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Graph, make_graph
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.distance import across_boxes, box_to_box, point_to_point
from dask_hclust.kernels.spatial.norms import Norm
from dask_hclust.kernels.spatial.tree import Tree, per_position

# Of the separation constant s. Exactness needs 2. The paper measures 8, and as representatives
# are checked, going higher would only multiply the pairs.
_LEAST_SEPARATION, _MOST_SEPARATION = 2.0, 8.0


class Rule(NamedTuple):
    """When one edge stands for a pair of nodes. The default is geometric separation, s = 2."""

    spread: float = 1.0  # how many times the key across either node must fit between them
    unreachable: bool = False  # whether being mutually unreachable is enough too
    connected: bool = False  # whether it is enough that each node is within one component
    least_size: int = 1  # smaller nodes give an edge for each of their points
    slack: float = 1.0  # divides the key between an edge's ends, but not their core keys


class PairSpace(NamedTuple):
    graph: Graph
    most_core: np.ndarray  # of each node
    rule: Rule


def approximate_rule(norm: Norm, min_samples: int, slack: float) -> Rule:
    """Gan and Tao's pairs, for which s = sqrt(8 / rho)."""
    power = norm.power
    rho = max(slack ** (1 / power) - 1, 8 / _MOST_SEPARATION**2)
    separation = max((8 / rho) ** 0.5, _LEAST_SEPARATION)
    return Rule(spread=(separation / 2) ** power, least_size=min_samples, slack=float(slack))


def with_single_points(pool: Pool, tree: Tree, core: np.ndarray) -> Graph:
    """The same graph over one-point leaves. Its `index` holds the positions in `tree`."""
    n_points = len(tree.index)
    points = np.ascontiguousarray(tree.coordinates[:, :n_points].T)
    fine = build_tree(pool, points, tree.norm, leaf=1)
    fine_core = per_position(pool, fine, 0.0)
    fine_core[:n_points] = core[fine.index]
    return make_graph(pool, fine, fine_core)


def make_space(pool: Pool, graph: Graph, rule: Rule) -> PairSpace:
    most_core = np.empty(len(graph.tree.nodes))
    pool.run_in_order(_find_most_core, len(most_core), graph, most_core, backwards=True)
    return PairSpace(graph, most_core, rule)


def pair_bounds(space: PairSpace, pairs: np.ndarray) -> np.ndarray:
    """Two rows: the least and the greatest key that an edge of each pair can have."""
    bounds = np.empty((2, len(pairs)))
    _write_bounds(space, pairs, bounds)
    return bounds


@inline
def edge_key(graph: Graph, u: int, v: int, slack: float) -> float:
    return max(point_to_point(graph.tree, u, v) / slack, max(graph.core[u], graph.core[v]))


@inline
def least_key(space: PairSpace, a: int, b: int, gap: float) -> float:
    """`gap` is the key between the two boxes."""
    least_core = space.graph.least_core
    return max(gap / space.rule.slack, max(least_core[a], least_core[b]))


@inline
def greatest_key(space: PairSpace, a: int, b: int) -> float:
    total = across_boxes(space.graph.tree, a, space.graph.tree, b)
    return max(total / space.rule.slack, max(space.most_core[a], space.most_core[b]))


@inline
def is_separated(space: PairSpace, a: int, b: int, gap: float) -> bool:
    """Geometrically separated or, if the rule allows, mutually unreachable."""
    width = max(space.graph.diameters[a], space.graph.diameters[b])
    if width * space.rule.spread <= gap:
        return True
    most = max(width, max(space.most_core[a], space.most_core[b]))
    return space.rule.unreachable and most <= least_key(space, a, b, gap)


@kernel
def _find_most_core(graph: Graph, most_core: np.ndarray, start: int, stop: int) -> None:
    for number in range(stop - 1, start - 1, -1):
        node = graph.tree.nodes[number]
        if node.left:
            most_core[number] = max(most_core[node.left], most_core[node.left + 1])
        else:
            most_core[number] = graph.core[node.start]


@kernel
def _write_bounds(space: PairSpace, pairs: np.ndarray, bounds: np.ndarray) -> None:
    for i in range(len(pairs)):
        a, b = as_int(pairs[i, 0]), as_int(pairs[i, 1])
        bounds[0, i] = least_key(space, a, b, box_to_box(space.graph.tree, a, b))
        bounds[1, i] = greatest_key(space, a, b)
