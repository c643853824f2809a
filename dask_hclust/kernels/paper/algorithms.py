"""The paper's algorithms on well-separated pairs: naive, GFK, Boruvka, and MemoGFK as printed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.components import MIXED
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import CANDIDATE, kruskal
from dask_hclust.kernels.paper.wspd import (
    PairSpace,
    closest_edges,
    get_rho,
    pair_bounds,
    separated_pairs,
)
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.kernels.runtime.union_find import find, singletons
from dask_hclust.kernels.spatial.tree import Tree


class GrowingForest:
    """Its candidates name positions, not components, in their `pair`."""

    def __init__(self, pool: Pool, tree: Tree) -> None:
        self._pool, self._nodes = pool, tree.nodes
        self._joined = [np.empty(0, CANDIDATE)]
        self._labels, self._stale = np.empty(len(tree.nodes), np.int32), True
        self.sets = singletons(len(tree.index))
        self.missing = len(tree.index) - 1

    def join(self, batches: Sequence[np.ndarray]) -> None:
        """Add what Kruskal's algorithm takes from these candidates."""
        taken = _kruskal(self._pool, self.sets, batches)
        self._joined.append(taken)
        self.missing -= len(taken)
        self._stale |= len(taken) > 0

    def thin(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        """What `join` would take. No further candidate can make the others useful."""
        return _kruskal(self._pool, self.sets.copy(), batches)

    def labels(self) -> np.ndarray:
        """The component that holds each node, or MIXED. For a tree with one point a leaf."""
        if self._stale:
            arrays = self._nodes, self.sets, self._labels
            self._pool.run_in_order(_label, len(self._nodes), *arrays, backwards=True)
            self._stale = False
        return self._labels

    def edges(self) -> Edges:
        edges = np.concatenate(self._joined)
        return Edges(*(edges[field].copy() for field in ("u", "v", "key")))


def apart(labels: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Which pairs of nodes are not all in one component."""
    first = labels[pairs[:, 0]]
    return (first == MIXED) | (first != labels[pairs[:, 1]])


def _kruskal(pool: Pool, sets: np.ndarray, batches: Sequence[np.ndarray]) -> np.ndarray:
    candidates = np.concatenate([np.empty(0, CANDIDATE), *batches])
    return kruskal(pool, sets, candidates) if len(candidates) else candidates


@kernel
def _label(nodes: np.ndarray, sets: np.ndarray, labels: np.ndarray, start: int, stop: int) -> None:
    for number in range(stop - 1, start - 1, -1):
        left = nodes[number].left
        if left:
            labels[number] = labels[left] if labels[left] == labels[left + 1] else MIXED
        else:
            labels[number] = find(sets, nodes[number].start)


# The algorithms that store the whole decomposition: the naive one, and GeoFilterKruskal.

# At the peak, while Kruskal's algorithm sorts a copy of the edges. Pairs alone take 8 bytes,
# so a refusal comes long before the memory is used.
_BYTES_A_PAIR = 128
_MOST_PAIRS = 2**31 - 1  # the sort numbers them in int32


class _Batch(NamedTuple):
    waiting: np.ndarray  # pairs whose BCCP has not been needed
    searched: np.ndarray
    edges: np.ndarray  # the cached BCCP of each searched pair


def all_pairs(
    pool: Pool, space: PairSpace, forest: GrowingForest, max_bytes: int | None = None
) -> list[np.ndarray]:
    """The decomposition, in batches. Refuses one over `max_bytes`, by default the free memory."""
    most = min((max_bytes or free_bytes()) // _BYTES_A_PAIR, _MOST_PAIRS)
    batches, count = [], 0
    for wave in separated_pairs(pool, space, forest.labels()):
        batches += wave
        count += sum(map(len, wave))
        if count > most:
            raise MemoryError(
                f"This algorithm stores every well-separated pair, and these points have more "
                f"than the {most:,} that fit in memory. Use algorithm='memogfk', which finds the "
                "same weights without storing them."
            )
    return batches


def naive(pool: Pool, space: PairSpace, max_bytes: int | None = None) -> Edges:
    """Kruskal's algorithm on the BCCP of every pair."""
    forest = GrowingForest(pool, space.graph.tree)
    forest.join(closest_edges(pool, space, all_pairs(pool, space, forest, max_bytes)))
    return forest.edges()


def gfk(pool: Pool, space: PairSpace, max_bytes: int | None = None) -> Edges:
    """Small pairs first, so that most large ones are connected before their BCCP is needed."""
    nodes = space.graph.tree.nodes
    forest, sizes = GrowingForest(pool, space.graph.tree), nodes["stop"] - nodes["start"]
    batches = [
        _Batch(pairs, pairs[:0], np.empty(0, CANDIDATE))
        for pairs in all_pairs(pool, space, forest, max_bytes)
    ]
    beta = 2
    while forest.missing:
        split = pool.map(partial(_split_by_size, space, sizes, beta), batches)
        small, large, floors = zip(*split, strict=True)
        rho = min(floors)
        found = list(zip(batches, large, small, closest_edges(pool, space, small), strict=True))
        light, heavy = zip(*pool.map(partial(_split_by_key, rho), found), strict=True)
        del batches, split, small, large, found
        forest.join(light)
        batches = pool.map(partial(_unconnected_batch, forest.labels()), heavy)
        beta *= 2
    return forest.edges()


def _split_by_size(
    space: PairSpace, sizes: np.ndarray, beta: int, batch: _Batch
) -> tuple[np.ndarray, np.ndarray, float]:
    """The waiting pairs of at most beta points, the others, and the least floor of the others."""
    small = sizes[batch.waiting[:, 0]] + sizes[batch.waiting[:, 1]] <= beta
    large = batch.waiting.compress(~small, axis=0)
    floor = pair_bounds(space, large)[0].min(initial=np.inf)
    return batch.waiting.compress(small, axis=0), large, floor


def _split_by_key(
    rho: float, found: tuple[_Batch, np.ndarray, np.ndarray, np.ndarray]
) -> tuple[np.ndarray, _Batch]:
    """The edges, cached or new, that are at most rho, and the batch without them."""
    batch, large, small, new_edges = found
    pairs, edges = np.concatenate([batch.searched, small]), np.concatenate([batch.edges, new_edges])
    heavy = edges["key"] > rho
    rest = _Batch(large, pairs.compress(heavy, axis=0), edges.compress(heavy))
    return edges.compress(~heavy), rest


def _unconnected_batch(labels: np.ndarray, batch: _Batch) -> _Batch:
    waiting = _unconnected(labels, batch.waiting)
    kept = apart(labels, batch.searched)
    return _Batch(waiting, batch.searched.compress(kept, axis=0), batch.edges.compress(kept))


# Boruvka's rounds, in which the decomposition lists each small component's candidates.
#
# Some lightest edge out of a component belongs to a pair with one node wholly inside it and the
# other wholly outside; docs/algorithms.md shows why.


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


# MemoGFK as the paper prints it: GetRho, GetPairs, Kruskal, and twice the beta.

# Where few pairs are separated, as in many dimensions, one window holds most of all edges.
_MOST_HELD = 1 << 24


def printed_memogfk(pool: Pool, space: PairSpace) -> Edges:
    forest = GrowingForest(pool, space.graph.tree)
    beta, low = 2, 0.0
    while forest.missing:
        high = get_rho(pool, space, forest.labels(), beta)
        if high > low:
            join_window(pool, space, forest, low, high)
        beta, low = 2 * beta, max(low, high)
    return forest.edges()


def join_window(
    pool: Pool, space: PairSpace, forest: GrowingForest, low: float, high: float
) -> None:
    """Run Kruskal's algorithm on the pairs' edges whose keys are in [low, high)."""
    held: list[np.ndarray] = []
    for batches in separated_pairs(pool, space, forest.labels(), low, high):
        held += pool.map(
            lambda edges: edges.compress((low <= edges["key"]) & (edges["key"] < high)),
            closest_edges(pool, space, batches, high),
        )
        if sum(map(len, held)) > _MOST_HELD + 2 * forest.missing:
            held = [forest.thin(held)]
    forest.join(held)
