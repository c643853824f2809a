"""The key to the k-th nearest point, by the method that suits the data.

No table of neighbours is ever kept.
"""

from collections.abc import Sequence

import numpy as np

from dask_hclust.kernels.runtime.arrays import full
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.costs import walking_cost
from dask_hclust.kernels.spatial.dense_search import search_dense
from dask_hclust.kernels.spatial.nearest import NO_LESSER, UNMARKED, Lesser, want
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.kernels.spatial.tree_search import Search, search_tree
from dask_hclust.kernels.spatial.walk import walk_slices


def core_keys(pool: Pool, tree: Tree, k: int, may_sieve: bool = True) -> np.ndarray:
    """The key from each position to its k-th nearest point, itself included; padded."""
    keys = per_position(pool, tree, np.inf if k > 1 else 0.0)
    if k > 1:
        tighten(pool, tree, tree, k, keys, may_sieve=may_sieve)
    return keys


def several_core_keys(
    pool: Pool, tree: Tree, ks: Sequence[int], may_sieve: bool = True
) -> list[np.ndarray]:
    """`core_keys` for each of several ascending ks, from one search."""
    if len(ks) == 1:
        return [core_keys(pool, tree, ks[0], may_sieve)]
    keys = per_position(pool, tree, np.inf)
    table = full(pool, (len(ks) - 1) * len(keys), np.inf).reshape(-1, len(keys))
    tighten(
        pool,
        tree,
        tree,
        ks[-1],
        keys,
        lesser=Lesser(np.array(ks[:-1], np.int64), table),
        may_sieve=may_sieve,
    )
    return [*table, keys]


def tighten(
    pool: Pool,
    queries: Tree,
    tree: Tree,
    k: int,
    bounds: np.ndarray,
    used: np.ndarray = UNMARKED,
    lesser: Lesser = NO_LESSER,
    may_sieve: bool = True,
) -> None:
    """Lower each query's bound to the key of its k-th nearest point in the tree.

    If given, `used` gets True at the positions of each query's k nearest points under its
    bound, and at a few that were overtaken.
    """
    search, wanted = Search(queries, tree, queries is tree, bounds), want(k, tree.counts, used)
    if may_sieve and walking_cost(pool, search, k) > 1:
        search_dense(pool, queries, tree, wanted, bounds, lesser)
    else:
        search = search._replace(lesser=lesser)  # not for the trial, whose walks may give up
        spans = walk_slices(pool, queries, min(k, wanted.room))
        pool.map(lambda nodes: search_tree(search, wanted, nodes), spans)
