"""The lightest forest of the edges seen so far, and the heaviest edge on its paths.

Edges are ordered by key and then by their ends. The order is total, so the forest is the same
however the edges were found.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.union_find import find, singletons, unite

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
    """The edges that the lightest forest keeps, ascending, and its bottlenecks."""
    edges = edges[np.lexsort((edges["ends"], edges["key"]))]
    place = np.arange(n_basins, dtype=np.int64) << 32  # which keeps separate trees apart
    bottlenecks = Bottlenecks(singletons(n_basins), np.full(n_basins, np.inf), place)
    n_kept = _keep_joining(edges, basin, bottlenecks, np.empty(len(edges), np.int32))
    return edges[:n_kept].copy(), bottlenecks


def bottlenecks_between(
    a: np.ndarray, b: np.ndarray, pairs: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """Between the components a and b, in a few edges. `pairs` holds two labels as `ends` would."""
    labels, numbers = np.unique(
        np.concatenate([a, b, pairs >> 32, pairs & 0xFFFFFFFF]), return_inverse=True
    )
    a, b, u, v = np.split(numbers, np.cumsum([len(a), len(b), len(pairs)]))
    edges, found = np.empty(len(pairs), EDGE), np.empty(len(a))
    edges["key"], edges["ends"] = keys, u << 32 | v
    _, forest = lightest_forest(edges, np.arange(len(labels), dtype=np.int32), len(labels))
    _look_up(forest, a, b, found)
    return found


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
def _look_up(forest: Bottlenecks, a: np.ndarray, b: np.ndarray, found: np.ndarray) -> None:
    for place in range(len(found)):
        found[place] = bottleneck(forest, a[place], b[place])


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
