"""Each query's nearest point in another tree.

Points carry a rank, and the lowest wins among equally near ones. So the answer does not
depend on which queries are asked together, and a pile of equal points is entered only once.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import read_only
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import first_lane, least, load, splat, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack, per_position
from dask_hclust.kernels.spatial.walk import push_children, walk_slices


class RankedTree(NamedTuple):
    tree: Tree
    ranks: np.ndarray  # by position, as floats so that they load as lanes
    lowest: np.ndarray  # the lowest rank in each node


class _Best(NamedTuple):
    keys: np.ndarray
    ranks: np.ndarray


def rank_tree(tree: Tree, ranks: np.ndarray) -> RankedTree:
    """`ranks` are whole numbers, by position."""
    ranked = RankedTree(tree, per_position(Pool(), tree, np.inf), np.empty(len(tree.nodes)))
    ranked.ranks[: len(ranks)] = ranks
    _find_lowest(ranked)
    return ranked


def frozen(tree: Tree) -> Tree:
    """The tree as one type for kernels, without a copy, even if it has crossed a network."""
    return Tree._make(read_only(part) if isinstance(part, np.ndarray) else part for part in tree)


def nearest(pool: Pool, queries: Tree, ranked: RankedTree) -> tuple[np.ndarray, np.ndarray]:
    """By the queries' positions: (the key to the nearest point, its rank)."""
    queries = frozen(queries)
    ranked = RankedTree(frozen(ranked.tree), read_only(ranked.ranks), read_only(ranked.lowest))
    best = _Best(per_position(pool, queries, np.inf), per_position(pool, queries, np.inf))
    pool.map(
        lambda span: _search(queries, ranked, node_stack(ranked.tree), best, *span),
        walk_slices(pool, queries, 1),
    )
    n_queries = len(queries.index)
    return best.keys[:n_queries], best.ranks[:n_queries].astype(np.intp)


@kernel
def _find_lowest(ranked: RankedTree) -> None:
    tree, ranks, lowest = ranked
    for node in range(len(tree.nodes) - 1, -1, -1):
        left = tree.nodes[node].left
        if left:
            lowest[node] = min(lowest[left], lowest[left + 1])
        else:
            lowest[node] = least(
                where(lanes_of(tree, node), load(ranks, tree.nodes[node].start), np.inf)
            )


@inline
def _visit(
    queries: Tree, first: int, live: int, ranked: RankedTree, leaf: int, best: _Best
) -> None:
    tree = ranked.tree
    start, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
    while live:
        query = first + first_lane(live)
        live &= live - 1
        keys = where(filled, point_to_lanes(queries, query, tree, start), np.inf)
        key = least(keys)
        if key <= best.keys[query]:
            rank = least(where(filled & ~(splat(key) < keys), load(ranked.ranks, start), np.inf))
            if key < best.keys[query] or rank < best.ranks[query]:
                best.keys[query], best.ranks[query] = key, rank


@kernel
def _search(
    queries: Tree,
    ranked: RankedTree,
    stack: np.ndarray,
    best: _Best,
    first_node: int,
    last_node: int,
) -> None:
    tree = ranked.tree
    for leaf in range(first_node, last_node):
        if queries.nodes[leaf].left:
            continue
        first = queries.nodes[leaf].start
        stack[0], top = ROOT, 1
        while top:
            top -= 1
            node = stack[top]
            gaps, bounds = lanes_to_box(queries, first, tree, node), load(best.keys, first)
            outranks = splat(ranked.lowest[node]) < load(best.ranks, first)
            live = lanes_of(queries, leaf) & ((gaps < bounds) | (outranks & ~(bounds < gaps)))
            if live and tree.nodes[node].left:
                top = push_children(queries, leaf, tree, node, stack, top)
            elif live:
                _visit(queries, first, live, ranked, node, best)
