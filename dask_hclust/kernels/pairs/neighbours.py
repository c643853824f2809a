"""Only some pairs: a neighbour graph, in time and memory that follow its edges."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.pairs.boruvka import boruvka, needs_offer
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool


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
        offer = partial(pool.run, _offer_lightest, self.n_points, self, core)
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
def _offer_lightest(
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
