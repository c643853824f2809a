"""All pairs, a square tile of distances at a time, in memory that is linear in the points."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.pairs.boruvka import boruvka, needs_offer
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool

TILE = 1024
_BAND = 128  # rows that are measured at once, so that their steps stay in the cache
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

        def of_unweighted(rows: slice) -> np.ndarray:
            least = np.full((rows.stop - rows.start, most), np.inf)
            for columns in self._sides():
                least = np.hstack([least, self._tile(rows, columns)])
                least.partition(most - 1)
                least = least[:, :most]
            return least[:, -1].copy()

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

        job = of_unweighted if (counts == 1).all() else of_rows
        return np.concatenate(pool.map(job, self._sides(min(_BAND, TILE))))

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
        """Boruvka's rounds, each of which reads the tile once and in order."""
        keys = np.empty((rows.stop - rows.start, columns.stop - columns.start))
        for first in range(rows.start, rows.stop, _BAND):
            band = slice(first, min(first + _BAND, rows.stop))
            own = keys[first - rows.start :][:_BAND]
            np.maximum(self._tile(band, columns), core[columns], out=own)
            np.maximum(own, core[band, None], out=own)
        points = np.r_[rows, columns].astype(np.int32)
        u, v, weights = boruvka(len(points), partial(_offer_lightest, keys))
        return Edges(points[u], points[v], weights)


class GroupedTiles(NamedTuple):
    """Tiles for each group, between which nothing is measured."""

    n_points: int
    groups: list[tuple[np.ndarray, Tiles]]  # with the numbers of its points, ascending

    def core_distances(self, pool: Pool, k: int, counts: np.ndarray) -> np.ndarray:
        core = np.empty(self.n_points)
        for points, tiles in self.groups:
            core[points] = tiles.core_distances(pool, k, counts[points])
        return core

    def forest(self, pool: Pool, core: np.ndarray) -> Edges:
        found = [(points, tiles.forest(pool, core[points])) for points, tiles in self.groups]
        edges = [Edges(points[u], points[v], keys) for points, (u, v, keys) in found]
        return minimum_forest(pool, self.n_points, edges)

    def nearest(self, pool: Pool, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least, which = np.empty(self.n_points), np.empty(self.n_points, np.int32)
        for points, tiles in self.groups:
            least[points], own = tiles.nearest(pool, among[points])
            which[points] = points[own]
        return least, which


def _picked(columns: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    return [np.take_along_axis(table, columns, axis=1) for table in tables]


@kernel
def _offer_lightest(keys: np.ndarray, pieces: np.ndarray, out: Edges) -> None:
    """The vertices are the tile's rows, and then its columns."""
    n_rows = len(keys)
    of_columns, best, source = pieces[n_rows:], out.keys[n_rows:], out.v[n_rows:]
    for at in range(len(best)):
        best[at] = np.inf
    for row in range(n_rows):
        line, piece = keys[row], pieces[row]
        for at in range(len(line)):  # without a branch, so that it runs as vectors
            is_better = (line[at] < best[at]) & (of_columns[at] != piece)
            best[at] = line[at] if is_better else best[at]
            source[at] = np.int32(row) if is_better else source[at]
        if needs_offer(pieces, out, row):
            least = np.inf
            for at in range(len(line)):
                if (line[at] < least) & (of_columns[at] != piece):
                    least, out.v[row] = line[at], n_rows + at
            out.keys[row] = least
