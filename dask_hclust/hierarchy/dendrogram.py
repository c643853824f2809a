"""The ordered dendrogram of a rooted tree, with its linkage and Prim's order.

An edge stands for the vertex that it leads to. After taking an edge, Prim's algorithm
takes everything that the edge dominates, lightest first. So the edges with one dominator
merge onto its vertex one by one, each bringing its own subtree as the right child.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.hierarchy.topdown import find_dominators
from dask_hclust.runtime.arrays import empty, full, gather, inverse, scatter
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import SHORTEST_SLICE, Pool
from dask_hclust.runtime.sort import sort

# For each edge: the merge that holds all it dominates, plus one, or 0; and how many those are.
_SUBTREE = np.dtype([("top", np.int32), ("size", np.int32)])
_BLOCKS = 16
_FEWEST_MERGING_THREADS = 3  # each thread reads every edge, which two do not make up for


class SortedTree(NamedTuple):
    """A tree's edges by rank. The arrays end with an entry for the root."""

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
    return SortedTree(weights, predecessor, gather(pool, tree.index, order))


def named_edges(pool: Pool, tree: SortedTree) -> np.ndarray:
    """Each edge's ends (towards the root, away from it), as the caller's indices."""
    edges = np.empty((len(tree.index) - 1, 2), np.int32)
    pool.run(_name_ends, len(edges), tree.predecessor, tree.index, edges)
    return edges


def build_dendrogram(
    pool: Pool, tree: SortedTree, levels: int | None = None, *, with_linkage: bool = True
) -> Dendrogram:
    """Overwrites the tree's `predecessor`. `levels` is the depth of the top-down split."""
    n_edges, dominator = len(tree.index) - 1, tree.predecessor
    find_dominators(pool, dominator, levels)
    subtrees, before = _grow_subtrees(pool, dominator)
    linkage = np.empty((n_edges * with_linkage, 4))
    pool.run(_write_linkage, len(linkage), tree, subtrees, before, linkage)
    del subtrees
    position = full(pool, n_edges + 1, 0, np.int32)
    pool.run(_place, n_edges, dominator, before, position)
    del before
    ordering, bars = scatter(pool, tree.index, position), scatter(pool, tree.weights, position)
    return Dendrogram(linkage, ordering, bars)


def _grow_subtrees(pool: Pool, dominator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(each edge's subtree, its dominator's just before it merges)

    Edges merge in order of rank, a block at a time. Those that merge within their block go
    first. That completes the block's subtrees, and threads share out the later dominators.
    """
    n_edges = len(dominator) - 1
    subtrees = full(pool, n_edges + 1, 0, np.int64).view(_SUBTREE)
    before = empty(pool, n_edges, _SUBTREE)
    if pool.n_threads < _FEWEST_MERGING_THREADS:
        pool.run_in_order(_merge, n_edges, dominator, subtrees, before, 0, n_edges + 1)
        return subtrees, before

    def merge(block: tuple[int, int], ranks: list[int]) -> None:
        spans = list(itertools.pairwise(ranks))
        pool.map(lambda span: _merge(dominator, subtrees, before, *span, *block), spans)

    for start, stop in pool.slices(n_edges, max(n_edges // _BLOCKS, SHORTEST_SLICE)):
        merge((start, stop), [start, stop])
        merge((start, stop), np.linspace(stop, n_edges + 1, pool.n_threads + 1, dtype=int).tolist())
    return subtrees, before


@kernel
def _name_ends(
    predecessor: np.ndarray, index: np.ndarray, edges: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(start, stop):
        edges[edge, 0], edges[edge, 1] = index[predecessor[edge]], index[edge]


@kernel
def _merge(
    dominator: np.ndarray,
    subtrees: np.ndarray,
    before: np.ndarray,
    low: int,
    high: int,
    start: int,
    stop: int,
) -> None:
    """Add each edge whose dominator is in low:high to that one's subtree."""
    for edge in range(start, stop):
        if np.uint32(dominator[edge] - low) >= high - low:
            continue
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
    """Place the edges from the heaviest. One that another thread has yet to place is at 0."""
    root = len(before)
    for edge in range(root - 1 - start, root - 1 - stop, -1):
        offset, above = before[edge].size + 1, dominator[edge]
        while position[above] == 0 and above != root:
            offset, above = offset + before[above].size + 1, dominator[above]
        position[edge] = position[above] + offset
