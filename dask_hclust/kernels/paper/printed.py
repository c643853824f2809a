"""MemoGFK as the paper prints it: GetRho, GetPairs, Kruskal, and twice the beta."""

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.paper.closest import closest_edges
from dask_hclust.kernels.paper.forest import GrowingForest
from dask_hclust.kernels.paper.space import PairSpace
from dask_hclust.kernels.paper.wspd import get_rho, separated_pairs
from dask_hclust.kernels.runtime.pool import Pool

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
