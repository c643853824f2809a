"""Which component each point is in, and which nodes are *connected*: all in one."""

from typing import NamedTuple

import numpy as np

from dask_hclust.mst.graph import Graph
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.union_find import find, singletons
from dask_hclust.spatial.tree import ROOT, Tree, per_position

MIXED = -1


class Components(NamedTuple):
    """Labels are not refreshed below a connected node: walks carry its label down."""

    sets: np.ndarray  # union-find over the basins
    of_point: np.ndarray  # padded
    of_node: np.ndarray  # or MIXED


def from_basins(tree: Tree, basin: np.ndarray, n_basins: int) -> Components:
    of_point = per_position(tree, 0, np.int32)
    of_point[: len(basin)] = basin
    return Components(singletons(n_basins), of_point, np.full(len(tree.nodes), MIXED, np.int32))


def relabel(pool: Pool, graph: Graph, components: Components, ceiling: float) -> None:
    """Bring the labels up to date wherever an edge under the ceiling can end."""
    tree = graph.tree
    roots = tree.branch_roots
    stale = roots[(graph.least_core[roots] < ceiling) & (components.of_node[roots] == MIXED)]

    def refresh(nodes: np.ndarray, first_skipped: int) -> None:
        stack = np.empty(2 * tree.depth + 2, np.int64)
        _relabel(graph, components, nodes, first_skipped, ceiling, stack)

    spans = pool.slices(len(stale), shortest=4, longest=64)
    pool.map(lambda span: refresh(stale[slice(*span)], len(tree.nodes)), spans)
    refresh(np.array([ROOT]), int(tree.branch_bounds[0]))


@inline
def inherit(components: Components, label: int, node: int) -> int:
    """The label of a node, given its parent's."""
    return components.of_node[node] if label == MIXED else label


@inline
def _relabel_leaf(components: Components, start: int, stop: int) -> int:
    shared = find(components.sets, components.of_point[start])
    for position in range(start, stop):
        label = find(components.sets, components.of_point[position])
        components.of_point[position] = label
        shared = shared if label == shared else MIXED
    return shared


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
    nodes, labels = graph.tree.nodes, components.of_node
    for i in range(len(roots)):
        stack[0], top = roots[i], 1
        while top:
            top -= 1
            node = stack[top]
            if node < 0:
                left = nodes[~node].left
                labels[~node] = labels[left] if labels[left] == labels[left + 1] else MIXED
                continue
            left = nodes[node].left
            if labels[node] != MIXED:
                labels[node] = find(components.sets, labels[node])
            elif graph.least_core[node] >= ceiling or left >= first_skipped:
                continue
            elif left:
                stack[top], stack[top + 1], stack[top + 2] = ~node, left + 1, left
                top += 3
            else:
                labels[node] = _relabel_leaf(components, nodes[node].start, nodes[node].stop)
