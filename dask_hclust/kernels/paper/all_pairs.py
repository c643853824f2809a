"""The algorithms that store the whole decomposition: the naive one, and GeoFilterKruskal."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.paper.closest import closest_edges
from dask_hclust.kernels.paper.forest import GrowingForest, apart
from dask_hclust.kernels.paper.space import PairSpace, pair_bounds
from dask_hclust.kernels.paper.wspd import separated_pairs
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes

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
        batches = pool.map(partial(_unconnected, forest.labels()), heavy)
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


def _unconnected(labels: np.ndarray, batch: _Batch) -> _Batch:
    waiting = batch.waiting.compress(apart(labels, batch.waiting), axis=0)
    kept = apart(labels, batch.searched)
    return _Batch(waiting, batch.searched.compress(kept, axis=0), batch.edges.compress(kept))
