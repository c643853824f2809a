"""Directing a tree's edges towards the vertex at which its ordering starts."""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool

# A tree's joining edges: how many, the XOR of their numbers, and that of the trees they lead to.
_TIES = np.dtype([("count", np.int32), ("edges", np.int32), ("others", np.int32)])


class RootedTree(NamedTuple):
    """Vertices may come in any order; the k-d tree's keeps neighbours close in memory."""

    parent: np.ndarray  # int32; the root's is itself
    weight: np.ndarray  # of the edge to the parent: finite and not negative; the root's infinite
    index: np.ndarray  # type: ignore[assignment]  # int32; the caller's name for each vertex


class Forest(NamedTuple):
    """Rooted trees, and the edges (u, v, weight) that join them into one."""

    parent: np.ndarray
    weight: np.ndarray
    member_of: np.ndarray  # the number of each vertex's tree
    u: np.ndarray
    v: np.ndarray
    edge_weights: np.ndarray


def loose_edges(u: np.ndarray, v: np.ndarray, weights: np.ndarray) -> Forest:
    """The forest in which each vertex stands alone, and all edges are joining ones."""
    vertices = np.arange(len(u) + 1, dtype=np.int32)
    return Forest(vertices, np.zeros(len(vertices)), vertices.copy(), u, v, weights)


def root_at(pool: Pool, forest: Forest, index: np.ndarray, root: int) -> RootedTree:
    """Root the joined forest at a vertex. Its `parent` and `weight` are overwritten."""
    n_trees, root_tree = len(forest.u) + 1, forest.member_of[root]
    tree_u, tree_v = (gather(pool, forest.member_of, ends) for ends in (forest.u, forest.v))
    ties = np.zeros(n_trees, _TIES)
    if _peel(tree_u, tree_v, root_tree, ties) != n_trees - 1:
        raise ValueError("The edges do not form a tree.")
    pool.run(_hang_trees, n_trees, forest, tree_u, ties, np.int32(root))
    return RootedTree(forest.parent, forest.weight, index)


@inline
def _toggle(ties: Any, change: int, edge: int, other: int) -> None:
    ties.count += change
    ties.edges ^= edge
    ties.others ^= other


@kernel
def _peel(tree_u: np.ndarray, tree_v: np.ndarray, root_tree: int, ties: np.ndarray) -> int:
    """Leave each tree only its edge towards the root, and return how many trees have one.

    We peel off trees with one edge left, which the XORs then name.
    """
    for edge in range(len(tree_u)):
        for tree, other in ((tree_u[edge], tree_v[edge]), (tree_v[edge], tree_u[edge])):
            _toggle(ties[tree], 1, edge, other)
    peeled = 0
    for first in range(len(ties)):
        tree = first
        while tree <= first and ties[tree].count == 1 and tree != root_tree:
            ties[tree].count, above = 0, ties[tree].others
            _toggle(ties[above], -1, ties[tree].edges, tree)
            tree, peeled = above, peeled + 1
    return peeled


@kernel
def _hang_trees(
    forest: Forest, tree_u: np.ndarray, ties: np.ndarray, root: int, start: int, stop: int
) -> None:
    """Hang each tree from its edge towards the root, reversing the path to its old root."""
    for tree in range(start, stop):
        vertex, parent, weight = root, root, np.inf
        if tree != forest.member_of[root]:
            edge = ties[tree].edges
            vertex, parent, weight = forest.u[edge], forest.v[edge], forest.edge_weights[edge]
            if tree_u[edge] != tree:
                vertex, parent = parent, vertex
        while True:
            old_parent, old_weight = forest.parent[vertex], forest.weight[vertex]
            forest.parent[vertex], forest.weight[vertex] = parent, weight
            if old_parent == vertex:
                break
            vertex, parent, weight = old_parent, vertex, old_weight
