"""The ordered dendrogram of a rooted tree, with its linkage and Prim's order.

An edge stands for the vertex that it leads to. After taking an edge, Prim's algorithm
takes everything that the edge dominates, lightest first. So the edges with one dominator
merge onto its vertex one by one, each bringing its own subtree as the right child.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.hierarchy.topdown import find_dominators
from dask_hclust.runtime.arrays import gather, inverse, scatter
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.sort import sort

# For each edge: the merge that holds all it dominates, plus one, or 0; and how many those are.
_SUBTREE = np.dtype([("top", np.int32), ("size", np.int32)])


class SortedTree(NamedTuple):
    """A tree's edges by rank. The arrays other than `edges` end with an entry for the root."""

    edges: np.ndarray  # (towards the root, away from it), as the caller's indices
    weights: np.ndarray
    predecessor: np.ndarray
    index: np.ndarray  # type: ignore[assignment]


class Dendrogram(NamedTuple):
    linkage: np.ndarray
    ordering: np.ndarray  # the indices in Prim's order
    bars: np.ndarray  # the reachability at each position of the ordering


def sort_edges(pool: Pool, tree: RootedTree) -> SortedTree:
    """Rank the edges by weight, and equal weights by vertex."""
    weights, order = sort(pool, tree.weight)
    predecessor = gather(pool, gather(pool, inverse(pool, order), tree.parent), order)
    index = gather(pool, tree.index, order)
    edges = np.empty((len(order) - 1, 2), np.int32)
    pool.run(_name_ends, len(edges), predecessor, index, edges)
    return SortedTree(edges, weights, predecessor, index)


def build_dendrogram(pool: Pool, tree: SortedTree, levels: int | None = None) -> Dendrogram:
    """Overwrites the tree's `predecessor`. `levels` is the depth of the top-down split."""
    n_edges, dominator = len(tree.edges), tree.predecessor
    find_dominators(pool, dominator, levels)
    subtrees, before = np.zeros(n_edges + 1, _SUBTREE), np.empty(n_edges, _SUBTREE)
    pool.run_in_order(_merge, n_edges, dominator, subtrees, before)
    linkage = np.empty((n_edges, 4))
    pool.run(_write_linkage, n_edges, tree, subtrees, before, linkage)
    del subtrees
    position = np.zeros(n_edges + 1, np.int32)
    pool.run_in_order(_place, n_edges, dominator, before, position, backwards=True)
    del before
    ordering, bars = scatter(pool, tree.index, position), scatter(pool, tree.weights, position)
    return Dendrogram(linkage, ordering, bars)


@kernel
def _name_ends(
    predecessor: np.ndarray, index: np.ndarray, edges: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(start, stop):
        edges[edge, 0], edges[edge, 1] = index[predecessor[edge]], index[edge]


@kernel
def _merge(
    dominator: np.ndarray, subtrees: np.ndarray, before: np.ndarray, start: int, stop: int
) -> None:
    """Add each edge to its dominator's subtree, noting what that was just before."""
    for edge in range(start, stop):
        subtree = subtrees[dominator[edge]]
        before[edge].top, before[edge].size = subtree.top, subtree.size
        subtree.top = edge + 1
        subtree.size += subtrees[edge].size + 1


@kernel
def _write_linkage(
    tree: SortedTree,
    subtrees: np.ndarray,
    before: np.ndarray,
    linkage: np.ndarray,
    start: int,
    stop: int,
) -> None:
    n_edges = len(linkage)
    for edge in range(start, stop):
        left, right = before[edge], subtrees[edge]
        left_leaf, right_leaf = tree.index[tree.predecessor[edge]], tree.index[edge]
        linkage[edge, 0] = n_edges + left.top if left.top else left_leaf
        linkage[edge, 1] = n_edges + right.top if right.top else right_leaf
        linkage[edge, 2] = tree.weights[edge]
        linkage[edge, 3] = left.size + right.size + 2


@kernel
def _place(
    dominator: np.ndarray, before: np.ndarray, position: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(stop - 1, start - 1, -1):
        position[edge] = position[dominator[edge]] + before[edge].size + 1
