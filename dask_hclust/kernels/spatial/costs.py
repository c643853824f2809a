"""Whether to walk the k-d tree or to sieve all pairs.

The choice comes from counting the steps of a few walks, so it is the same on every run.
"""

import numpy as np

from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.nearest import UNMARKED, want
from dask_hclust.kernels.spatial.norms import EUCLIDEAN
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.kernels.spatial.tree_search import Search, search_tree

_FEWEST_AXES, _FEWEST_POINTS = 12, 1024
_LEAST_WORK = 1 << 26  # rows squared times features, for fewer points than that
_FEWEST_QUERIES = 32  # that pay for preparing the sieve
_TRIAL_LEAVES = 8
_ENOUGH = 4  # times its share of the sieve's cost, at which a trial walk is cut short


def can_sieve(tree: Tree) -> bool:
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    is_large = n_points >= _FEWEST_POINTS or n_points**2 * n_axes >= _LEAST_WORK
    return tree.norm == EUCLIDEAN and n_axes >= _FEWEST_AXES and is_large


def sieving_steps(tree: Tree) -> float:
    """How many steps of a walk take as long as sieving does for one query."""
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    # In nanoseconds. Where the tree comes close, the data has strong axes, which help the sieve.
    step, pair, query = 3.5 * n_axes, 0.3 + n_axes / 400, 3000 + 25 * n_axes
    return (n_points * pair + query) / step


def walking_cost(pool: Pool, search: Search, k: int) -> float:
    """The time to search by the tree, over the time to sieve; 0 if we cannot sieve.

    A cost well over 1 is understated.
    """
    if not can_sieve(search.tree) or len(search.queries.index) < _FEWEST_QUERIES:
        return 0.0
    if len(search.tree.index) < _FEWEST_POINTS:  # a trial would be much of the search
        return _ENOUGH
    even = sieving_steps(search.tree)
    steps, n_queries = trial_steps(pool, search, k, _ENOUGH * even)
    return steps / n_queries / even


def trial_steps(pool: Pool, search: Search, k: int, enough: float) -> tuple[int, int]:
    """How many steps and queries a few leaves' walks take, cut short at `enough` steps a query."""
    nodes, wanted = search.queries.nodes, want(k, search.tree.counts, UNMARKED)
    leaves = np.flatnonzero(nodes["left"] == 0)
    tried = leaves[len(leaves) // (2 * _TRIAL_LEAVES) :: -(-len(leaves) // _TRIAL_LEAVES)]
    sizes, trial = nodes["stop"] - nodes["start"], search._replace(bounds=search.bounds.copy())

    def walk(leaf: int) -> int:
        return search_tree(trial, wanted, (leaf, leaf + 1), int(enough * sizes[leaf]))

    return sum(pool.map(walk, tried.tolist())), int(sizes[tried].sum())
