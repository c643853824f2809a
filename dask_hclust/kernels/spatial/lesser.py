"""The keys to nearer neighbours than the k-th, which a search holds when it ends."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime import heap
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.select import select
from dask_hclust.kernels.spatial.nearest import Nearest


class Lesser(NamedTuple):
    ks: np.ndarray  # ascending, and under the search's own k
    keys: np.ndarray  # (one of the ks, the query's position)


NO_LESSER = Lesser(np.empty(0, np.int64), np.empty((0, 0)))


@inline
def report(nearest: Nearest, query: int, lesser: Lesser, position: int) -> None:
    """Write a finished query's lesser keys. That spoils the keys that it holds."""
    first = query * nearest.wanted.room
    held, total = nearest.held[query], nearest.totals[query]
    for which in range(len(lesser.ks) - 1, -1, -1):
        k = lesser.ks[which]
        if nearest.wanted.in_heap and total >= k:
            keys, weights = nearest.keys[first:], nearest.weights[first:]
            while total - weights[0] >= k:
                total -= weights[0]
                held = heap.pop(keys, weights, held)
            lesser.keys[which, position] = keys[0]
        elif not nearest.wanted.in_heap and held >= k:
            lesser.keys[which, position] = select(nearest.keys, first, first + held, first + k - 1)
            held = k
        else:  # the bound that the search was given
            lesser.keys[which, position] = nearest.bounds[query]
