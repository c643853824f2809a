"""Only some pairs: a neighbour graph, in time and memory that follow its edges."""

from typing import NamedTuple, Self

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort


class NeighbourGraph(NamedTuple):
    n_points: int
    edges: Edges  # each pair once, by ascending distance

    @classmethod
    def of_entries(cls, pool: Pool, n_points: int, entries: Edges) -> Self:
        """Of a pair that is stored twice, in either direction, the lesser distance counts."""
        u, v, distances = entries
        kept = (u != v) & (distances < np.inf)
        pairs = np.minimum(u, v)[kept].astype(np.int64) << 32 | np.maximum(u, v)[kept]
        if not len(pairs):
            return cls(n_points, Edges(u[:0], v[:0], distances[:0]))
        order = np.argsort(pairs)
        pairs = pairs[order]
        firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
        distances, order = sort(pool, np.minimum.reduceat(distances[kept][order], firsts))
        pairs = gather(pool, pairs[firsts], order)
        return cls(
            n_points, Edges((pairs >> 32).astype(np.int32), pairs.astype(np.int32), distances)
        )

    def core_distances(self, pool: Pool, k: int, counts: np.ndarray) -> np.ndarray:
        """Infinite where all neighbours together weigh less than k."""
        missing, core = k - counts, np.where(counts >= k, 0.0, np.inf)
        pool.run_in_order(_add_neighbours, len(self.edges.keys), self.edges, counts, missing, core)
        return core

    def forest(self, pool: Pool, core: np.ndarray) -> Edges:
        u, v, distances = self.edges
        keys = np.maximum(distances, np.maximum(gather(pool, core, u), gather(pool, core, v)))
        finite = keys < np.inf
        return minimum_forest(pool, self.n_points, [Edges(u[finite], v[finite], keys[finite])])

    def nearest(self, pool: Pool, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance to the nearest of those flagged, and the first such point."""
        least, which = np.where(among, 0.0, np.inf), np.arange(self.n_points, dtype=np.int32)
        pool.run_in_order(_find_nearest, len(self.edges.keys), self.edges, among, least, which)
        return least, which


@kernel
def _add_neighbours(
    edges: Edges, counts: np.ndarray, missing: np.ndarray, core: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(start, stop):
        for point, other in ((edges.u[edge], edges.v[edge]), (edges.v[edge], edges.u[edge])):
            if missing[point] > 0:
                missing[point] -= counts[other]
                core[point] = edges.keys[edge] if missing[point] <= 0 else np.inf


@kernel
def _find_nearest(
    edges: Edges, among: np.ndarray, least: np.ndarray, which: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(start, stop):
        for point, other in ((edges.u[edge], edges.v[edge]), (edges.v[edge], edges.u[edge])):
            if among[other] and edges.keys[edge] < least[point]:
                least[point], which[point] = edges.keys[edge], other
