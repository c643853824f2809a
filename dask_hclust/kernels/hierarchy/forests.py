"""Any weighted forest as one sorted tree, which is where a hierarchy starts."""

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import SortedTree, sort_edges
from dask_hclust.kernels.hierarchy.rooting import loose_edges, root_at
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find, singletons, unite


def sorted_tree(
    pool: Pool, n_vertices: int, u: np.ndarray, v: np.ndarray, weights: np.ndarray, start: int
) -> SortedTree:
    """Of int32 edges with any weights but NaN. Equal ones merge in the order given.

    The trees of a forest are joined to `start` at infinity. A cycle raises a ValueError.
    """
    if n_apart := max(n_vertices - 1 - len(u), 0):
        others = np.empty(n_vertices, np.int32)
        if _other_trees(singletons(n_vertices), u, v, start, others) != n_apart:
            raise ValueError("The edges do not form a forest.")
        u, v = np.append(u, np.full(n_apart, start, np.int32)), np.append(v, others[:n_apart])
        weights = np.append(weights, np.full(n_apart, np.inf))
    # The hierarchy sorts floats by their bits and keeps infinity for the root, so it gets ranks.
    by_weight, ranks = np.argsort(weights, kind="stable"), np.empty(len(u))
    ranks[by_weight] = np.arange(len(u))
    rooted = root_at(pool, loose_edges(u, v, ranks), np.arange(n_vertices, dtype=np.int32), start)
    heights = np.append(weights[by_weight].astype(np.float64), np.inf)
    return sort_edges(pool, rooted)._replace(weights=heights)


@kernel
def _other_trees(
    sets: np.ndarray, u: np.ndarray, v: np.ndarray, start: int, others: np.ndarray
) -> int:
    """List the first vertex of each tree that does not hold `start`, and count them."""
    for edge in range(len(u)):
        unite(sets, u[edge], v[edge])
    count = 0
    for vertex in range(len(sets)):
        if find(sets, vertex) != find(sets, start):
            unite(sets, vertex, start)
            others[count], count = vertex, count + 1
    return count
