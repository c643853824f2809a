"""Whether to walk the k-d tree or to sieve all pairs, and whether to list neighbours.

The choices come from counting the steps of a few walks, so they are the same on every run.
"""

import mmap

import numpy as np

from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.nearest import UNMARKED, Answers, want
from dask_hclust.kernels.spatial.norms import EUCLIDEAN
from dask_hclust.kernels.spatial.rows import UNWEIGHTED
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.kernels.spatial.tree_search import Search

_FEWEST_AXES, _FEWEST_POINTS = 12, 1024
_LEAST_WORK = 1 << 26  # rows squared times features, for fewer points than that
_FEWEST_QUERIES = 32  # that pay for preparing the sieve
_TRIAL_LEAVES = 8
PLAIN_WALK = 3  # the time of a walk that has no twigs to filter with, over that of the search's
_ENOUGH = 2  # times its share of the sieve's cost, at which a trial walk is cut short
_MOST_LISTED, _FEWEST_SPARE = LANES, 4  # neighbours, and those beyond the k-th
_FEWEST_LISTING, _TRIAL_K, _STEPS_OF_A_NEIGHBOUR = 4096, 10, 3.7


def can_sieve(tree: Tree) -> bool:
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    is_large = n_points >= _FEWEST_POINTS or n_points**2 * n_axes >= _LEAST_WORK
    return tree.norm == EUCLIDEAN and n_axes >= _FEWEST_AXES and is_large


def sieving_steps(tree: Tree) -> float:
    """How many steps of a walk take as long as sieving does for one query."""
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    # In nanoseconds. Where the tree comes close, the data has strong axes, which help the sieve.
    step, pair, query = 0.5 * n_axes, 0.05 + n_axes / 600, 3200 + 25 * n_axes
    return (n_points * pair + query) / step


def walking_cost(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray | None = None
) -> float:
    """The time to search by the tree, over the time to sieve; 0 if we cannot sieve.

    A cost well over 1 is understated.
    """
    if not can_sieve(tree) or len(queries.index) < _FEWEST_QUERIES:
        return 0.0
    if len(tree.index) < _FEWEST_POINTS:  # a trial would be much of the search
        return _ENOUGH
    even = sieving_steps(tree)
    steps, sizes = trial_steps(pool, queries, tree, k, _ENOUGH * even, bounds)
    return float(steps.sum() / sizes.sum() / even)


def neighbours_to_list(tree: Tree, k: int) -> int:
    """How many of each point's neighbours the spanning tree had best start from; often none.

    Lists save most where walks are long, and where a small k leaves few seeds.
    """
    if k > _MOST_LISTED - _FEWEST_SPARE or len(tree.index) < _FEWEST_LISTING:
        return 0
    tree, enough = tree._replace(counts=UNWEIGHTED), _STEPS_OF_A_NEIGHBOUR * k
    steps, sizes = trial_steps(Pool(), tree, tree, _TRIAL_K, 2 * enough)
    return min(k + 2 * _FEWEST_SPARE, _MOST_LISTED) * bool(np.median(steps / sizes) > enough)


def trial_steps(
    pool: Pool, queries: Tree, tree: Tree, k: int, enough: float, bounds: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For a few leaves: (their walks' steps, cut short at `enough` a query; their queries)."""
    nodes, n_nodes = queries.nodes, len(queries.nodes)
    # Only a few lanes are touched, for each of which NumPy would have a huge page cleared.
    own = np.frombuffer(mmap.mmap(-1, 8 * (len(queries.index) + LANES), access=mmap.ACCESS_COPY))
    # Evenly among the nodes, each followed down to a leaf.
    leaves = np.unique(np.arange(1, 2 * _TRIAL_LEAVES, 2) * n_nodes // (2 * _TRIAL_LEAVES))
    while (below := nodes["left"][leaves]).any():
        leaves = np.unique(np.where(below, below, leaves))
    starts, sizes = nodes["start"][leaves], nodes["stop"][leaves] - nodes["start"][leaves]
    lanes = starts[:, None] + np.arange(LANES)
    own[lanes] = np.inf if bounds is None else bounds[lanes]
    trial = Search(queries, tree, want(k, tree.counts, UNMARKED), Answers(own))

    def walk(at: int) -> int:
        return trial.run((leaves[at], leaves[at] + 1), int(enough * sizes[at]))

    return np.array(pool.map(walk, range(len(leaves)))), sizes
