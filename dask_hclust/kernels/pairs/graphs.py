"""Core distances, forests and nearest points, from distances that are given pair by pair."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import roots, singletons, unite

# All pairs, a square tile of distances at a time, in memory that is linear in the points.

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
        u, v, weights = boruvka(len(points), partial(_offer_in_tile, keys))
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
def _offer_in_tile(keys: np.ndarray, pieces: np.ndarray, out: Edges) -> None:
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


# Only some pairs: a neighbour graph, in time and memory that follow its edges.


class NeighbourGraph(NamedTuple):
    """Each point's list holds each of its neighbours once, from the nearest on."""

    n_points: int
    starts: np.ndarray
    stops: np.ndarray
    others: np.ndarray
    distances: np.ndarray

    @classmethod
    def of_entries(cls, pool: Pool, is_kept: np.ndarray, entries: Edges) -> Self:
        """Of a pair that is stored twice, in either direction, the lesser distance counts.

        The rows that are kept become the points.
        """
        n_points, n_entries = int(is_kept.sum()), len(entries.keys)
        points = np.where(is_kept, np.cumsum(is_kept) - 1, -1).astype(np.int32)
        room = sum(np.bincount(ends, minlength=len(points)) for ends in entries[:2])
        bounds = np.append(0, np.cumsum(np.asarray(room)[is_kept]))
        lists = np.empty(bounds[-1], np.int32), np.empty(bounds[-1])
        graph = cls(n_points, bounds[:-1], bounds[:-1].copy(), *lists)
        pool.run_in_order(_deal, n_entries, graph, entries, points)
        pool.run(_sort_lists, n_points, graph)
        pool.run_in_order(_drop_repeats, n_points, graph, np.full(n_points, -1, np.int32))
        return graph

    def core_distances(self, pool: Pool, k: int, counts: np.ndarray) -> np.ndarray:
        """Infinite where all neighbours together weigh less than k."""
        core = np.where(counts >= k, 0.0, np.inf)
        pool.run(_find_core, self.n_points, self, counts, k, core)
        return core

    def forest(self, pool: Pool, core: np.ndarray) -> Edges:
        """Boruvka's rounds, which need no sorted copy of the edges."""
        offer = partial(pool.run, _offer_in_lists, self.n_points, self, core)
        return minimum_forest(pool, self.n_points, [boruvka(self.n_points, offer)])

    def nearest(self, pool: Pool, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance to the nearest of those flagged, and the first such point."""
        least, which = np.where(among, 0.0, np.inf), np.arange(self.n_points, dtype=np.int32)
        pool.run(_find_nearest, self.n_points, self, among, least, which)
        return least, which


@kernel
def _deal(graph: NeighbourGraph, entries: Edges, points: np.ndarray, start: int, stop: int) -> None:
    for entry in range(start, stop):
        u, v = points[entries.u[entry]], points[entries.v[entry]]
        if u != v and min(u, v) >= 0 and entries.keys[entry] < np.inf:
            for point, other in ((u, v), (v, u)):
                at = graph.stops[point]
                graph.others[at], graph.distances[at] = other, max(entries.keys[entry], 0.0) + 0.0
                graph.stops[point] = at + 1


@inline
def _insert_by(graph: NeighbourGraph, first: int, stop: int, gap: int) -> None:
    others, distances = graph.others, graph.distances
    for at in range(first + gap, stop):
        other, distance, to = others[at], distances[at], at
        while to - gap >= first and distances[to - gap] > distance:
            others[to], distances[to], to = others[to - gap], distances[to - gap], to - gap
        others[to], distances[to] = other, distance


@kernel
def _sort_lists(graph: NeighbourGraph, start: int, stop: int) -> None:
    """Shell's sort: plain insertion for a usual list, and not quadratic for a hub's."""
    for point in range(start, stop):
        gap = 1
        while 64 * gap < graph.stops[point] - graph.starts[point]:
            gap = 3 * gap + 1
        while gap:
            _insert_by(graph, graph.starts[point], graph.stops[point], gap)
            gap //= 3


@kernel
def _drop_repeats(graph: NeighbourGraph, seen_by: np.ndarray, start: int, stop: int) -> None:
    for point in range(start, stop):
        to = graph.starts[point]
        for at in range(graph.starts[point], graph.stops[point]):
            other = graph.others[at]
            graph.others[to], graph.distances[to] = other, graph.distances[at]
            to += seen_by[other] != point
            seen_by[other] = point
        graph.stops[point] = to


@kernel
def _find_core(
    graph: NeighbourGraph, counts: np.ndarray, k: int, core: np.ndarray, start: int, stop: int
) -> None:
    for point in range(start, stop):
        missing, at = k - counts[point], graph.starts[point]
        while missing > 0 and at < graph.stops[point]:
            missing -= counts[graph.others[at]]
            core[point] = graph.distances[at] if missing <= 0 else np.inf
            at += 1


@kernel
def _offer_in_lists(
    graph: NeighbourGraph, core: np.ndarray, pieces: np.ndarray, out: Edges, start: int, stop: int
) -> None:
    for point in range(start, stop):
        if not needs_offer(pieces, out, point):
            continue
        best = np.inf
        for at in range(graph.starts[point], graph.stops[point]):
            least, other = max(graph.distances[at], core[point]), graph.others[at]
            if least >= best:
                break
            if pieces[other] != pieces[point] and max(least, core[other]) < best:
                best, out.v[point] = max(least, core[other]), other
        out.keys[point] = best


@kernel
def _find_nearest(
    graph: NeighbourGraph,
    among: np.ndarray,
    least: np.ndarray,
    which: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for point in range(start, stop):
        for at in range(graph.starts[point], graph.stops[point]):
            other, distance = graph.others[at], graph.distances[at]
            if among[point] or distance > least[point]:
                break
            if among[other] and (distance < least[point] or other < which[point]):
                least[point], which[point] = distance, other


# Boruvka's rounds on any graph whose vertices can each name their lightest way out.


def boruvka(n_vertices: int, offer: Callable[[np.ndarray, Edges], object]) -> Edges:
    """The edges of a minimum forest, in no order.

    `offer(pieces, out)` writes each vertex's lightest edge to another piece, with an infinite key
    if it has none. `out` still holds the last round's, so it may skip those without `needs_offer`.
    """
    sets, found = singletons(n_vertices), []
    offers = Edges(np.arange(n_vertices, dtype=np.int32), sets.copy(), np.zeros(n_vertices))
    while True:
        offer(pieces := roots(sets), offers)
        lightest = np.full(n_vertices, np.inf)
        np.minimum.at(lightest, pieces, offers.keys)
        best = np.flatnonzero((offers.keys == lightest[pieces]) & (offers.keys < np.inf))
        # One for each piece, as a second could close a cycle ahead of a lighter edge.
        best = best[np.unique(pieces[best], return_index=True)[1]]
        best = best[: _keep_joining(sets, offers, best)]
        found.append([column[best] for column in offers])
        if not len(best) or sets.min() == -n_vertices:
            return Edges(*map(np.concatenate, zip(*found, strict=True)))


@inline
def needs_offer(pieces: np.ndarray, offers: Edges, vertex: int) -> bool:
    """An earlier offer holds for as long as it leaves the piece."""
    other = offers.v[vertex]
    return offers.keys[vertex] < np.inf and (other < 0 or pieces[other] == pieces[vertex])


@kernel
def _keep_joining(sets: np.ndarray, offers: Edges, points: np.ndarray) -> int:
    """Unites along these points' offers, and moves those that join to the front."""
    kept = 0
    for at in range(len(points)):
        if unite(sets, points[at], as_int(offers.v[points[at]])):
            points[kept] = points[at]
            kept += 1
    return kept
