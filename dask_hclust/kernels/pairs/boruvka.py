"""Boruvka's rounds on any graph whose vertices can each name their lightest way out."""

from collections.abc import Callable

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.union_find import roots, singletons, unite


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
