"""All pairs, a square tile of distances at a time, in memory that is linear in the points."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool

TILE = 1024
_EDGES_PER_POINT = 8  # that are collected before they are reduced to a forest


def with_zero_diagonal(tile: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """In place. A point is at no distance from itself, whatever a metric or a matrix says."""
    own = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
    tile[own - rows.start, own - columns.start] = 0.0
    return tile


class Tiles(NamedTuple):
    n_points: int
    measure: Callable[[slice, slice], np.ndarray]  # a new, symmetric block of float64 distances

    def core_distances(self, pool: Pool, k: int, counts: np.ndarray) -> np.ndarray:
        """Infinite where all neighbours together weigh less than k."""
        most = int(np.sort(counts).cumsum().searchsorted(k)) + 1

        def of_rows(rows: slice) -> np.ndarray:
            distances, weights = np.empty((2, rows.stop - rows.start, 0))
            for columns in self._sides():
                tile = self._tile(rows, columns)
                distances = np.hstack([distances, tile])
                weights = np.hstack([weights, np.broadcast_to(counts[columns], tile.shape)])
                if distances.shape[1] > most:
                    kept = np.argpartition(distances, most - 1)[:, :most]
                    distances, weights = _picked(kept, distances, weights)
            distances, weights = _picked(np.argsort(distances), distances, weights)
            return distances.min(axis=1, where=weights.cumsum(axis=1) >= k, initial=np.inf)

        return np.concatenate(pool.map(of_rows, self._sides(max(TILE // 4, 1))))

    def forest(self, pool: Pool, core: np.ndarray) -> Edges:
        """An edge that its own tile does not need is not needed at all."""
        pairs = list(itertools.combinations_with_replacement(self._sides(), 2))
        batch = max(_EDGES_PER_POINT * self.n_points // (2 * TILE), 256)
        found: list[Edges] = []
        for at in range(0, len(pairs), batch):
            found += pool.map(lambda pair: self._span(core, *pair), pairs[at : at + batch])
            found = [minimum_forest(pool, self.n_points, found)]
        return found[0]

    def nearest(self, pool: Pool, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance to the nearest of those flagged, and the first such point."""
        least, which = np.full(self.n_points, np.inf), np.zeros(self.n_points, np.int32)

        def of_rows(rows: slice) -> None:
            for columns in self._sides():
                tile = np.where(among[columns], self._tile(rows, columns), np.inf)
                closer = tile.min(axis=1) < least[rows]
                least[rows][closer] = tile.min(axis=1)[closer]
                which[rows][closer] = columns.start + tile.argmin(axis=1)[closer]

        pool.map(of_rows, self._sides())
        return least, which

    def _sides(self, length: int | None = None) -> list[slice]:
        starts = range(0, self.n_points, length or TILE)
        return [slice(start, min(start + starts.step, self.n_points)) for start in starts]

    def _tile(self, rows: slice, columns: slice) -> np.ndarray:
        return with_zero_diagonal(self.measure(rows, columns), rows, columns)

    def _span(self, core: np.ndarray, rows: slice, columns: slice) -> Edges:
        keys = np.maximum(self._tile(rows, columns), np.maximum.outer(core[rows], core[columns]))
        points = np.r_[rows, columns].astype(np.int32)
        best, source = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        sides = np.ascontiguousarray(keys), np.ascontiguousarray(keys.T)
        _prim(*sides, _Front(best, source, np.zeros(len(points), np.bool_)))
        joined = best < np.inf
        return Edges(points[source[joined]], points[joined], best[joined])


def _picked(columns: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    return [np.take_along_axis(table, columns, axis=1) for table in tables]


class _Front(NamedTuple):
    """By vertex: a tile's rows, and then its columns."""

    best: np.ndarray
    source: np.ndarray
    is_taken: np.ndarray


@inline
def _offer(front: _Front, vertex: int, keys: np.ndarray, first: int) -> None:
    for other in range(first, first + len(keys)):
        if keys[other - first] < front.best[other] and not front.is_taken[other]:
            front.best[other], front.source[other] = keys[other - first], vertex


@kernel
def _prim(by_row: np.ndarray, by_column: np.ndarray, front: _Front) -> None:
    """The minimum forest between a tile's rows and its columns."""
    n_rows = len(by_row)
    for _ in range(len(front.best)):
        vertex, lightest = -1, np.inf
        for other in range(len(front.best)):
            if not front.is_taken[other] and (vertex < 0 or front.best[other] < lightest):
                vertex, lightest = other, front.best[other]
        front.is_taken[vertex] = True
        if vertex < n_rows:
            _offer(front, vertex, by_row[vertex], n_rows)
        else:
            _offer(front, vertex, by_column[vertex - n_rows], 0)
