"""The key to the k-th nearest point, by the method that suits the data.

No table of neighbours is ever kept.
"""

import numpy as np

from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.dense_search import search_dense
from dask_hclust.spatial.nearest import Wanted, want
from dask_hclust.spatial.norms import EUCLIDEAN
from dask_hclust.spatial.tree import Tree, per_position
from dask_hclust.spatial.tree_search import Search, search_tree
from dask_hclust.spatial.walk import walk_slices

_UNMARKED = np.empty(0, np.bool_)
_FEWEST_DENSE_AXES, _FEWEST_DENSE_POINTS = 12, 1024
_TRIAL_LEAVES = 8


def core_keys(pool: Pool, tree: Tree, k: int) -> np.ndarray:
    """The key from each position to its k-th nearest point, itself included; padded."""
    keys = per_position(pool, tree, np.inf if k > 1 else 0.0)
    if k > 1:
        tighten(pool, tree, tree, k, keys)
    return keys


def tighten(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray, used: np.ndarray = _UNMARKED
) -> None:
    """Lower each query's bound to the key of its k-th nearest point in the tree.

    If given, `used` gets True at the positions of each query's k nearest points under its
    bound, and at a few that were overtaken.
    """
    wanted = want(k, tree.counts, used)
    if walking_cost(pool, queries, tree, k, bounds) > 1:
        search_dense(pool, queries, tree, wanted, bounds)
    else:
        _walk(pool, queries, tree, wanted, bounds, walk_slices(pool, queries, min(k, wanted.room)))


def walking_cost(pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray) -> float:
    """The time to search by the tree, over the time to filter all pairs; 0 if we cannot filter.

    It comes from counting the steps of a few walks, so it is the same on every run.
    """
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    if tree.norm != EUCLIDEAN or n_axes < _FEWEST_DENSE_AXES or n_points < _FEWEST_DENSE_POINTS:
        return 0.0
    leaves = np.flatnonzero(queries.nodes["left"] == 0)
    tried = leaves[len(leaves) // (2 * _TRIAL_LEAVES) :: -(-len(leaves) // _TRIAL_LEAVES)]
    spans = [(leaf, leaf + 1) for leaf in tried.tolist()]
    steps = sum(_walk(pool, queries, tree, want(k, tree.counts, _UNMARKED), bounds.copy(), spans))
    n_queries = (queries.nodes["stop"][tried] - queries.nodes["start"][tried]).sum()
    # Cycles for one step of a walk, and for one pair of the product.
    return float(steps * (6 * n_axes + 20) / (n_queries * n_points * (n_axes / 12 + 1)))


def _walk(
    pool: Pool,
    queries: Tree,
    tree: Tree,
    wanted: Wanted,
    bounds: np.ndarray,
    spans: list[tuple[int, int]],
) -> list[int]:
    search = Search(queries, tree, queries is tree, bounds)
    return pool.map(lambda span: search_tree(search, wanted, span), spans)
