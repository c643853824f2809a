"""The lightest forest of the edges seen so far, and the heaviest edge on its paths.

Edges are ordered by key and then by their ends. The order is total, so the forest is the same
however the edges were found.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.union_find import find, singletons, unite

# `ends` holds two positions, the lesser in the upper 32 bits.
EDGE = np.dtype([("key", "f8"), ("ends", "i8")])


class Bottlenecks(NamedTuple):
    sets: np.ndarray  # union-find over the basins, whose paths are never shortened
    joined_at: np.ndarray  # the key at which each went under its parent; infinite for a root
    place: np.ndarray  # in an order in which the basins that join first stand together


def ends_of(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (edges["ends"] >> 32).astype(np.int32), edges["ends"].astype(np.int32)


def lightest_forest(
    edges: np.ndarray, basin: np.ndarray, n_basins: int
) -> tuple[np.ndarray, Bottlenecks]:
    """(the edges that it keeps, ascending; its bottlenecks)"""
    edges = edges[np.lexsort((edges["ends"], edges["key"]))]
    place = np.arange(n_basins, dtype=np.int64) << 32  # which keeps separate trees apart
    bottlenecks = Bottlenecks(singletons(n_basins), np.full(n_basins, np.inf), place)
    n_kept = _keep_joining(edges, basin, bottlenecks, np.empty(len(edges), np.int32))
    return edges[:n_kept].copy(), bottlenecks


@inline
def bottleneck(forest: Bottlenecks, a: int, b: int) -> float:
    """The heaviest key on the path between two basins: infinite without one, -inf from a to a."""
    key = -np.inf
    while a != b and key < np.inf:
        if forest.joined_at[a] > forest.joined_at[b]:
            a, b = b, a
        key, a = forest.joined_at[a], forest.sets[a]
    return key


@kernel
def _keep_joining(
    edges: np.ndarray, basin: np.ndarray, forest: Bottlenecks, joined: np.ndarray
) -> int:
    kept = 0
    for number in range(len(edges)):
        edge = edges[number]
        a = find(forest.sets, basin[edge.ends >> 32])
        b = find(forest.sets, basin[edge.ends & 0xFFFFFFFF])
        larger_size = -min(forest.sets[a], forest.sets[b])
        if unite(forest.sets, a, b):
            child = joined[kept] = a if forest.sets[a] >= 0 else b
            forest.joined_at[child], forest.place[child] = edge.key, larger_size
            edges[kept] = edge
            kept += 1
    for number in range(kept - 1, -1, -1):  # from places within a parent to places overall
        forest.place[joined[number]] += forest.place[forest.sets[joined[number]]]
    return kept
