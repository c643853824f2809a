"""Boruvka's rounds, in which the decomposition lists each small component's candidates.

Some lightest edge out of a component belongs to a pair with one node wholly inside it and
the other wholly outside; docs/algorithms.md shows why.
"""

from functools import partial

import numpy as np

from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.paper.all_pairs import all_pairs
from dask_hclust.kernels.paper.closest import closest_edges
from dask_hclust.kernels.paper.forest import MIXED, GrowingForest, apart
from dask_hclust.kernels.paper.space import PairSpace, pair_bounds
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find


def boruvka(pool: Pool, space: PairSpace, max_bytes: int | None = None) -> Edges:
    forest = GrowingForest(pool, space.graph.tree)
    batches, largest = all_pairs(pool, space, forest, max_bytes), 2
    while forest.missing:
        labels = forest.labels()
        batches = pool.map(partial(_unconnected, labels), batches)
        bounds = pool.map(partial(pair_bounds, space), batches)
        # By component, a key that its lightest edge out is not over. Large components sit the
        # round out with -inf, as does MIXED, which indexes the last entry.
        reach = np.append(np.where(-forest.sets <= largest, np.inf, -np.inf), -np.inf)
        for pairs, (_, ceilings) in zip(batches, bounds, strict=True):
            _lower_reach(reach, labels, pairs, ceilings)
        candidates = pool.map(
            partial(_within_reach, reach, labels), list(zip(batches, bounds, strict=True))
        )
        del bounds
        lightest = np.zeros(len(forest.sets), CANDIDATE)
        lightest["key"] = np.inf
        for edges in closest_edges(pool, space, candidates):
            _keep_lightest(forest.sets, edges, lightest)
        forest.join([lightest.compress((lightest["key"] < np.inf) & (reach[:MIXED] >= 0))])
        largest *= 2
    return forest.edges()


def _unconnected(labels: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return pairs.compress(apart(labels, pairs), axis=0)


def _within_reach(
    reach: np.ndarray, labels: np.ndarray, batch: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    pairs, (floors, _) = batch
    either = np.maximum(reach[labels[pairs[:, 0]]], reach[labels[pairs[:, 1]]])
    return pairs.compress(floors <= either, axis=0)


@kernel
def _lower_reach(
    reach: np.ndarray, labels: np.ndarray, pairs: np.ndarray, ceilings: np.ndarray
) -> None:
    for i in range(len(pairs)):
        for side in range(2):
            component = labels[pairs[i, side]]
            if component != MIXED:
                reach[component] = min(reach[component], ceilings[i])


@kernel
def _keep_lightest(sets: np.ndarray, edges: np.ndarray, lightest: np.ndarray) -> None:
    for i in range(len(edges)):
        ends = find(sets, edges[i].u), find(sets, edges[i].v)
        for component in ends:
            if ends[0] != ends[1] and edges[i].key < lightest[component].key:
                lightest[component] = edges[i]
