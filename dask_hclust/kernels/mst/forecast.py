"""Whether a fit will take long, as it is quadratic in the rows or its k is huge, and how long."""

import time

import numpy as np

from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.heaps import UNMARKED, Answers, want
from dask_hclust.kernels.spatial.knn import can_sieve, trial_steps, walking_cost
from dask_hclust.kernels.spatial.sieve import search_dense
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.kernels.spatial.tree_search import Search, search_slices

_FEWEST_AXES = 8
# Rows squared, times features and a hundred, under which a fit takes less than half a minute.
_QUICK_TO_SIEVE, _QUICK_TO_WALK = 4e12, 1e11
_HUGE_K, _QUICK_TO_COUNT = 256, 1e10  # rows times k, likewise
_SAMPLES, _TIMED_SLICES = (2048, 8192), 4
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
    search = tree, tree, k
    if can_sieve(tree):
        return _sieving_rate(tree, k) * n_points**2 if walking_cost(pool, *search) > 1 else None
    trial_steps(pool, *search, 1)  # compiles
    started = time.thread_time()
    steps, n_queries = map(np.sum, trial_steps(Pool(), *search, n_held))
    if steps / n_queries < _QUADRATIC_SHARE * n_held / LANES:
        return None
    return 2 * (time.thread_time() - started) / n_queries / n_held * n_points**2


def may_count_long(n_points: int, k: int) -> bool:
    return k >= _HUGE_K and n_points * k >= _QUICK_TO_COUNT


def huge_k_seconds(tree: Tree, k: int, n_points: int | None = None) -> float | None:
    """The seconds of one thread for the core keys, timed on a few slices. None as above."""
    n_points, wanted = n_points or len(tree.index), want(k, tree.counts, UNMARKED)
    if not may_count_long(n_points, wanted.room):
        return None
    search = Search(tree, tree, wanted, Answers(per_position(Pool(), tree, np.inf)))
    spans = search_slices(Pool(), tree, wanted)
    spans = spans[len(spans) // (2 * _TIMED_SLICES) :: len(spans) // _TIMED_SLICES + 1]
    search.run(spans[0], most_steps=1)  # compiles
    started = time.thread_time()
    for span in spans:
        search.run(span)
    share = sum(stop - start for start, stop in spans) / len(tree.nodes)
    return (time.thread_time() - started) / share * n_points / len(tree.index)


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
    wanted = want(min(k, size // 8 + 1), sample.counts, UNMARKED)
    dense_edges(pool, search_dense(pool, sample, sample, wanted, core), core)
    return time.thread_time() - started
