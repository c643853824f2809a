"""Disjoint sets in one int32 array: a root holds minus its size, any other item its parent."""

import numpy as np

from dask_hclust.kernels.runtime.jit import inline


def singletons(count: int) -> np.ndarray:
    return np.full(count, -1, np.int32)


def roots(sets: np.ndarray) -> np.ndarray:
    """Of all the items."""
    found = np.where(sets < 0, np.arange(len(sets), dtype=np.int32), sets)
    while (sets[found] >= 0).any():
        found = found[found]
    return found


@inline
def find(sets: np.ndarray, item: int) -> int:
    """The root of the item's set. It writes nothing, so many threads may call it at once."""
    while sets[item] >= 0:
        item = sets[item]
    return item


@inline
def unite(sets: np.ndarray, a: int, b: int) -> bool:
    """Join two items' sets, the smaller under the larger. False if they were one already."""
    a, b = find(sets, a), find(sets, b)
    if a == b:
        return False
    if sets[a] > sets[b]:
        a, b = b, a
    sets[a] += sets[b]
    sets[b] = a
    return True
