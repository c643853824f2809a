"""DBSCAN's clusters: first as *groups* with any numbers, and then as labels."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.dbscan.borders import NO_CORE, nearest_cores
from dask_hclust.kernels.dbscan.cores import counting_seconds, find_cores
from dask_hclust.kernels.dbscan.linking import link_cores
from dask_hclust.kernels.dbscan.sieved import pays_to_sieve, sieve_groups
from dask_hclust.kernels.mst.forecast import quadratic_seconds
from dask_hclust.kernels.runtime.arrays import empty, places_where
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.jit import as_int, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find
from dask_hclust.kernels.spatial.tree import Tree


class Groups(NamedTuple):
    numbers: np.ndarray  # int32, from 0; negative for a point that is in none
    is_core: np.ndarray
    n_groups: int


class Tally(NamedTuple):
    """By group."""

    sizes: np.ndarray
    first_rows: np.ndarray

    def ranking(self) -> np.ndarray:
        """The groups that have rows, from the largest, and equal sizes by their first row."""
        order = np.lexsort((self.first_rows, -self.sizes))
        return order[self.first_rows[order] < _NO_ROW]


_PASSES = 2  # linking and the borders take about as long as counting
_NO_ROW = np.iinfo(np.int64).max


def find_groups(pool: Pool, tree: Tree, limit: float, k: int) -> Groups:
    """By position."""
    if pays_to_sieve(pool, tree, tree, limit, k):
        sets, nearest = sieve_groups(pool, tree, limit, k)
    else:
        cores = find_cores(pool, tree, limit, k)
        sets, nearest = link_cores(pool, cores), nearest_cores(pool, tree, cores)
    is_core = empty(pool, len(sets), np.bool_)
    pool.run(_find_roots, len(sets), sets, nearest, is_core)
    roots = places_where(pool, lambda a, b: is_core[a:b] & (sets[a:b] < 0), len(sets))
    sets[roots] = np.arange(len(roots))
    return Groups(relabelled(pool, nearest, sets), is_core, len(roots))


def grouping_seconds(pool: Pool, tree: Tree, limit: float, k: int) -> float:
    """About what `find_groups` takes on one thread, timed on a sample."""
    if pays_to_sieve(pool, tree, tree, limit, k):
        return quadratic_seconds(pool, tree, k) or 0.0
    return _PASSES * counting_seconds(tree, limit, k)


def empty_tally(n_groups: int) -> Tally:
    return Tally(np.zeros(n_groups, np.int64), np.full(n_groups, _NO_ROW, np.int64))


def tally_rows(pool: Pool, numbers: np.ndarray, weights: np.ndarray | None, n_groups: int) -> Tally:
    tally, counts = empty_tally(n_groups), np.empty(0, np.int64) if weights is None else weights
    pool.run_in_order(_tally, len(numbers), numbers, counts, tally)
    return tally


def relabelled(pool: Pool, numbers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """labels[numbers], but a negative number stays. All are int32."""
    result = empty(pool, len(numbers), np.int32)
    pool.run(_relabel, len(numbers), numbers, labels, result)
    return result


def labels_of(ranking: np.ndarray, n_groups: int) -> np.ndarray:
    labels = np.full(n_groups, NOISE, np.int32)
    labels[ranking] = np.arange(len(ranking))
    return labels


@kernel
def _find_roots(
    sets: np.ndarray, nearest: np.ndarray, is_core: np.ndarray, start: int, stop: int
) -> None:
    """Replace each nearest core point by the root of its set."""
    for position in range(start, stop):
        core = as_int(nearest[position])
        is_core[position] = core == position
        nearest[position] = NOISE if core == NO_CORE else find(sets, core)


@kernel
def _tally(numbers: np.ndarray, counts: np.ndarray, tally: Tally, start: int, stop: int) -> None:
    for row in range(start, stop):
        group = numbers[row]
        if group >= 0:
            tally.sizes[group] += counts[row] if len(counts) else 1
            tally.first_rows[group] = min(tally.first_rows[group], row)


@kernel
def _relabel(
    numbers: np.ndarray, labels: np.ndarray, result: np.ndarray, start: int, stop: int
) -> None:
    for at in range(start, stop):
        result[at] = labels[numbers[at]] if numbers[at] >= 0 else numbers[at]
