"""Directing a tree's edges towards the vertex at which its ordering starts."""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.jit import inline, kernel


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


def root_at(forest: Forest, index: np.ndarray, root: int) -> RootedTree:
    """Root the joined forest at a vertex. Its `parent` and `weight` are overwritten."""
    n_trees = len(forest.u) + 1
    joined = _join(forest, root, np.zeros(n_trees, np.int32), np.zeros(n_trees, np.int32))
    if joined != len(forest.u):
        raise ValueError("The edges do not form a tree.")
    return RootedTree(forest.parent, forest.weight, index)


@inline
def _hang(forest: Forest, vertex: int, parent: int, weight: float) -> None:
    """Give a vertex a new parent, reversing the path to its old root."""
    while True:
        old_parent, old_weight = forest.parent[vertex], forest.weight[vertex]
        forest.parent[vertex], forest.weight[vertex] = parent, weight
        if old_parent == vertex:
            return
        vertex, parent, weight = old_parent, vertex, old_weight


@kernel
def _join(forest: Forest, root: int, degree: np.ndarray, edge_xor: np.ndarray) -> int:
    """Peel off trees with one edge left, which the XOR of their edges' numbers then names."""
    for edge in range(len(forest.u)):
        for tree in (forest.member_of[forest.u[edge]], forest.member_of[forest.v[edge]]):
            degree[tree] += 1
            edge_xor[tree] ^= edge
    joined = 0
    for first in range(len(degree)):
        tree = first
        while degree[tree] == 1 and tree != forest.member_of[root]:
            edge = edge_xor[tree]
            inner, outer = forest.u[edge], forest.v[edge]
            if forest.member_of[inner] != tree:
                inner, outer = outer, inner
            _hang(forest, inner, outer, forest.edge_weights[edge])
            degree[tree] = 0
            tree = forest.member_of[outer]
            degree[tree] -= 1
            edge_xor[tree] ^= edge
            joined += 1
    _hang(forest, np.int32(root), np.int32(root), np.inf)
    return joined
