"""Which component each point is in, and which nodes are *connected*: all in one.

Only *active* points count, those whose core key is under the round's ceiling: no edge of
the round ends anywhere else.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Graph
from dask_hclust.kernels.runtime.arrays import full
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import differing, first_lane, least, load, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, padded

MIXED, INACTIVE = -1, -2


class Components(NamedTuple):
    """Labels are not refreshed below a settled node: walks carry its label down."""

    sets: np.ndarray  # union-find over the basins
    of_point: np.ndarray  # padded
    of_node: np.ndarray  # or MIXED, or INACTIVE
    settled: np.ndarray  # by node: connected, with every point active
    next_core: np.ndarray  # by node: the least core key of an inactive point
    inner_floor: np.ndarray  # by node: no edge within it, between components, is lighter


def from_basins(pool: Pool, tree: Tree, basin: np.ndarray, sets: np.ndarray) -> Components:
    of_point, n_nodes = padded(pool, basin), len(tree.nodes)
    of_node = full(pool, n_nodes, INACTIVE, np.int32)
    settled, floors = np.zeros(n_nodes, np.bool_), np.zeros((2, n_nodes))
    return Components(sets, of_point, of_node, settled, *floors)


def relabel(
    pool: Pool, graph: Graph, components: Components, ceiling: float, most_slices: int
) -> float:
    """Bring the labels up to date. Returns the least core key of an inactive point."""
    tree = graph.tree

    def refresh(roots: np.ndarray, first_skipped: int) -> None:
        stack = np.empty(2 * tree.depth + 2, np.int64)
        _relabel(graph, components, roots, first_skipped, ceiling, stack)

    roots = tree.branch_roots
    stale = roots[(graph.least_core[roots] < ceiling) & ~components.settled[roots]]
    spans = pool.slices(len(stale), shortest=len(stale) // most_slices + 1, longest=256)
    pool.map(lambda span: refresh(stale[slice(*span)], len(tree.nodes)), spans)
    refresh(np.array([ROOT]), int(tree.branch_bounds[0]))
    return float(components.next_core[ROOT])


@inline
def inherit(components: Components, label: int, node: int) -> int:
    """The label of a node, given its parent's."""
    own = components.of_node[node]  # read in any case, so that no branch is needed
    return own if label == MIXED else label


@inline
def label_of(components: Components, position: int, leaf_label: int) -> int:
    own = components.of_point[position]
    return own if leaf_label == MIXED else leaf_label


@inline
def outside(components: Components, start: int, leaf_label: int, label: int) -> int:
    """The mask of a leaf's points that are not in the labelled component."""
    by_point = differing(components.of_point, start, label)
    return by_point if leaf_label == MIXED else -as_int(leaf_label != label)


@inline
def _relabel_leaf(graph: Graph, components: Components, leaf: int, ceiling: float) -> None:
    start, filled = graph.tree.nodes[leaf].start, lanes_of(graph.tree, leaf)
    cores = load(graph.core, start)
    active = (cores < ceiling) & filled
    for position in range(start, graph.tree.nodes[leaf].stop):
        components.of_point[position] = find(components.sets, components.of_point[position])
    label = components.of_point[start + first_lane(active)]
    mixed = differing(components.of_point, start, label) & active
    components.of_node[leaf] = MIXED if mixed else label
    components.settled[leaf] = (mixed == 0) & (active == filled)
    components.next_core[leaf] = least(where(filled & ~active, cores, np.inf))


@inline
def _combine(components: Components, node: int, left: int) -> None:
    a, b = components.of_node[left], components.of_node[left + 1]
    components.of_node[node] = max(a, b) if a == b or min(a, b) == INACTIVE else MIXED
    components.settled[node] = (a == b) & components.settled[left] & components.settled[left + 1]
    components.next_core[node] = min(components.next_core[left], components.next_core[left + 1])


@kernel
def _relabel(
    graph: Graph,
    components: Components,
    roots: np.ndarray,
    first_skipped: int,
    ceiling: float,
    stack: np.ndarray,
) -> None:
    """Post-order: a node comes back as ~node once its children are done."""
    nodes = graph.tree.nodes
    for i in range(len(roots)):
        stack[0], top = roots[i], 1
        while top:
            top -= 1
            node = stack[top]
            if node < 0:
                _combine(components, ~node, nodes[~node].left)
            elif components.settled[node]:
                components.of_node[node] = find(components.sets, components.of_node[node])
            elif graph.least_core[node] >= ceiling:
                components.of_node[node] = INACTIVE  # it may have been labelled for a wider window
                components.next_core[node] = graph.least_core[node]
            elif not nodes[node].left:
                _relabel_leaf(graph, components, node, ceiling)
            elif nodes[node].left < first_skipped:
                left = nodes[node].left
                stack[top], stack[top + 1], stack[top + 2] = ~node, left + 1, left
                top += 3
