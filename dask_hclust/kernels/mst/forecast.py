"""Whether a fit will take long because its time is quadratic in the rows, and how long."""

import time

import numpy as np

from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.costs import can_sieve, trial_steps, walking_cost
from dask_hclust.kernels.spatial.dense_search import search_dense
from dask_hclust.kernels.spatial.nearest import UNMARKED, want
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.kernels.spatial.tree_search import Search

_FEWEST_AXES = 8
# Rows squared, times features and a hundred, under which a fit takes less than half a minute.
_QUICK_TO_SIEVE, _QUICK_TO_WALK = 4e12, 1e11
_SAMPLES = 2048, 8192
_QUADRATIC_SHARE = 1 / 20  # of all leaves, that each walk visits


def may_be_quadratic(n_points: int, n_axes: int, quick: float = _QUICK_TO_WALK) -> bool:
    return n_axes >= _FEWEST_AXES and n_points**2 * (n_axes + 100) >= quick


def quadratic_seconds(pool: Pool, tree: Tree, k: int, n_points: int | None = None) -> float | None:
    """The seconds of one thread for the core keys and the spanning tree, timed on a sample.

    None if the k-d tree prunes, or if the fit is too small to be worth the second or two that
    timing takes. `n_points` is the size of the whole fit, where the tree holds only a part.
    """
    n_axes, n_held = len(tree.coordinates), len(tree.index)
    n_points = n_points or n_held
    quick = _QUICK_TO_SIEVE if can_sieve(tree) else _QUICK_TO_WALK
    if not may_be_quadratic(n_points, n_axes, quick):
        return None
    search = Search(tree, tree, True, per_position(pool, tree, np.inf))
    if can_sieve(tree):
        return _sieving_rate(tree, k) * n_points**2 if walking_cost(pool, search, k) > 1 else None
    trial_steps(pool, search, k, 1)  # compiles
    started = time.thread_time()
    steps, n_queries = trial_steps(Pool(), search, k, n_held)
    if steps / n_queries < _QUADRATIC_SHARE * n_held / LANES:
        return None
    return 2 * (time.thread_time() - started) / n_queries / n_held * n_points**2


def _sieving_rate(tree: Tree, k: int) -> float:
    """Seconds over rows squared. Two samples tell that term from the linear one."""
    _sieving_seconds(tree, k, LANES)  # compiles
    few, many = (min(size, len(tree.index) * size // _SAMPLES[1]) for size in _SAMPLES)
    short, long = _sieving_seconds(tree, k, few), _sieving_seconds(tree, k, many)
    return max(long - short * many / few, long / 8) / (many * (many - few))


def _sieving_seconds(tree: Tree, k: int, size: int) -> float:
    pool, positions = Pool(), np.arange(size) * len(tree.index) // size
    sample = build_tree(pool, np.ascontiguousarray(tree.coordinates[:, positions].T), tree.norm)
    core, started = per_position(pool, sample, np.inf), time.thread_time()
    search_dense(pool, sample, sample, want(min(k, size // 8 + 1), sample.counts, UNMARKED), core)
    dense_edges(pool, sample, core)
    return time.thread_time() - started
