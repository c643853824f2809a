"""Each query's nearest point in another tree.

Points carry a rank, and the lowest wins among equally near ones. So the answer does not
depend on which queries are asked together, and a pile of equal points is entered only once.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import read_only
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, least, load, splat, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import CONSECUTIVE, ROWS, by_row
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.knn import PLAIN_WALK, walking_cost
from dask_hclust.kernels.spatial.sieve import (
    Sieve,
    Tiled,
    make_columns,
    make_sieve,
    passed_pair,
    sieve_tile,
    strips,
)
from dask_hclust.kernels.spatial.sketch import Sketcher, ceiling, exact_key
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
    return Tree._make([*map(read_only, tree[:-2]), tree.depth, tree.norm])


def nearest(
    pool: Pool, queries: Tree, ranked: RankedTree, sketcher: Sketcher | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """By the queries' positions: (the key to the nearest point, its rank)."""
    queries = frozen(queries)
    ranked = RankedTree(frozen(ranked.tree), read_only(ranked.ranks), read_only(ranked.lowest))
    if PLAIN_WALK * walking_cost(pool, queries, ranked.tree, 1) > 1:
        sketcher = sketcher or Sketcher(ranked.tree)
        return next(nearest_by_sieve(pool, queries, sketcher, ranked.ranks, [None]))
    best = _Best(per_position(pool, queries, np.inf), per_position(pool, queries, np.inf))
    pool.map(
        lambda span: _search(queries, ranked, node_stack(ranked.tree), best, *span),
        walk_slices(pool, queries, 1),
    )
    return _answer(queries, best)


def nearest_by_sieve(
    pool: Pool,
    queries: Tree,
    sketcher: Sketcher,
    ranks: np.ndarray,
    subsets: Iterable[np.ndarray | None],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`nearest` within each subset of the sketched points: flags by position, or None for all."""
    (asking, searched), ranks = sketcher.sketches(pool, queries), read_only(ranks)

    def search(span: tuple[int, int], columns: Tiled, best: _Best) -> None:
        sieve = make_sieve(asking, asking.order[slice(*span)], columns)
        _sieve(sieve, np.full(len(sieve.starts), np.inf, np.float32), ranks, best)

    for flags in subsets:
        order = searched.order if flags is None else searched.order[flags[searched.order]]
        best = _Best(per_position(pool, queries, np.inf), per_position(pool, queries, np.inf))
        job = partial(search, columns=make_columns(pool, searched, order), best=best)
        pool.map(job, strips(pool, len(asking.order), searched))
        yield _answer(queries, best)


def _answer(queries: Tree, best: _Best) -> tuple[np.ndarray, np.ndarray]:
    return best.keys[: len(queries.index)], best.ranks[: len(queries.index)].astype(np.intp)


@kernel
def _sieve(sieve: Sieve, limits: np.ndarray, ranks: np.ndarray, best: _Best) -> None:
    own, columns = sieve.sketch, sieve.columns
    for first_column in range(0, len(columns.positions), LANES):
        for first_row in range(0, len(sieve.rows), ROWS):
            count = sieve_tile(
                sieve, first_row, first_column, by_row(limits, CONSECUTIVE, first_row)
            )
            # Ceilings first, so that of a tile's pairs only the nearest few are measured.
            for number in range(count):
                row, column, floor = passed_pair(sieve, number, first_row, first_column)
                most = ceiling(
                    floor, own, sieve.rows[row], columns.sketch, columns.positions[column]
                )
                limits[row] = min(limits[row], most * own.scale)
            for number in range(count):
                row, column, floor = passed_pair(sieve, number, first_row, first_column)
                u, v = sieve.rows[row], columns.positions[column]
                if floor <= limits[row] and (0.0, ranks[v]) < (best.keys[u], best.ranks[u]):
                    key = exact_key(own.points[u], columns.sketch.points[v])
                    if (key, ranks[v]) < (best.keys[u], best.ranks[u]):
                        best.keys[u], best.ranks[u], limits[row] = key, ranks[v], key * own.scale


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
