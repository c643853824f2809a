"""The spanning tree of data that no k-d tree prunes: Boruvka rounds over filtered pairs.

A round finds each component's lightest edge out. Once components are few, and if rounds
are dear, a last one finds the lightest edge between every two of them.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.mst.candidates import CANDIDATE
from dask_hclust.mst.graph import Edges
from dask_hclust.mst.kruskal import as_edges, kruskal
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.lanes import LANES, differing, first_lane, load
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.union_find import find, singletons
from dask_hclust.spatial.knn import walking_cost
from dask_hclust.spatial.sketch import (
    TILE,
    Sketch,
    exact_key,
    floors,
    make_sketch,
    products,
    rows_per_slice,
    serial_blas,
)
from dask_hclust.spatial.tree import Tree, padded

_FEW_COMPONENTS = 512
_Found = tuple[np.ndarray, int]  # candidate edges, and how many pairs were filtered for them


class _Arranged(NamedTuple):
    """The points, in an order that suits a round."""

    order: np.ndarray
    sketch: Sketch
    core: np.ndarray  # padded


class _Round(NamedTuple):
    sketch: Sketch
    core: np.ndarray
    component: np.ndarray  # numbered from 0


def suits_dense(pool: Pool, tree: Tree, core: np.ndarray, k: int) -> bool:
    # Edges between clusters prune far worse than neighbours do, the more so the more axes.
    return walking_cost(pool, tree, tree, k, core) * min(len(tree.coordinates) / 16, 24) > 1


def dense_edges(pool: Pool, tree: Tree, core: np.ndarray) -> Edges:
    n_points = len(tree.index)
    component, n_components = np.arange(n_points, dtype=np.int32), n_points
    joined, n_filtered = [np.empty(0, CANDIDATE)], 0
    by_core = _arrange(pool, tree, core, np.argsort(core[:n_points], kind="stable"))
    with serial_blas():
        while n_components > 1:
            are_few = n_components <= min(_FEW_COMPONENTS, n_points // 64)
            if are_few and n_filtered > n_points**2 // 8:  # a last round filters half of them
                del by_core
                points = _arrange(pool, tree, core, np.argsort(component, kind="stable"))
                rows = np.arange(n_points)
                found, _ = _search(pool, points, component, rows, n_partners=n_components)
            else:
                found, n_filtered = _lightest_out(pool, by_core, component)
            ends = component[found["u"]].astype(np.int64), component[found["v"]]
            found["pair"] = ends[0] << 32 | ends[1]
            sets, roots = singletons(n_components), np.empty(n_components, np.int32)
            joined.append(kruskal(pool, sets, found))
            _find_roots(sets, roots)
            component = np.unique(roots, return_inverse=True)[1].astype(np.int32)[component]
            n_components -= len(joined[-1])
    return as_edges(pool, joined)


def _lightest_out(pool: Pool, by_core: _Arranged, component: np.ndarray) -> _Found:
    """The lightest edge out of each component but the largest, which can wait to be found."""
    arranged = component[by_core.order]
    rows = np.argsort(arranged, kind="stable")
    rows = rows[arranged[rows] != np.bincount(component).argmax()]
    found, n_filtered = _search(pool, by_core, component, rows, n_partners=1)
    found = found[np.argsort(found["key"], kind="stable")]
    return found[np.unique(component[found["u"]], return_index=True)[1]], n_filtered


def _arrange(pool: Pool, tree: Tree, core: np.ndarray, order: np.ndarray) -> _Arranged:
    return _Arranged(order, make_sketch(pool, tree, tree, order), padded(pool, core[order]))


def _search(
    pool: Pool, arranged: _Arranged, component: np.ndarray, rows: np.ndarray, n_partners: int
) -> _Found:
    """For each slice of rows and component in it, the lightest edge to any or to each other.

    With one partner the points ascend by core key, so a row can stop early; with more, by
    component.
    """
    order = arranged.order
    points = _Round(arranged.sketch, arranged.core, padded(pool, component[order]))
    n_points, n_axes = points.sketch.points.shape

    def search(span: tuple[int, int]) -> _Found:
        active, n_filtered = rows[slice(*span)], 0
        owners, slot = np.unique(points.component[active], return_inverse=True)
        best = np.zeros((len(owners), n_partners), CANDIDATE)
        best["key"] = np.inf
        # Between all components, each pair is met from the side of the earlier one.
        first = 0 if n_partners == 1 else points.component[:n_points].searchsorted(owners[0] + 1)
        for start in range(first, n_points, TILE):
            if n_partners == 1:
                open_rows = (
                    np.maximum(points.core[active], points.core[start]) < best["key"][slot, 0]
                )
                active, slot = active[open_rows], slot[open_rows]
            if len(active):
                rounded, stop = points.sketch.rounded[active], min(start + TILE, n_points)
                tile = products(rounded, points.sketch, start, stop)
                _offer_tile(points, active, slot, start, tile, best)
                n_filtered += tile.size
        return best[best["key"] < np.inf], n_filtered

    height = rows_per_slice(n_points, n_axes)
    parts, counts = zip(*pool.map(search, pool.slices(len(rows), height, height)), strict=True)
    found = np.concatenate(parts)
    found["u"], found["v"] = order[found["u"]], order[found["v"]]
    return found, sum(counts)


@kernel
def _offer_tile(
    points: _Round,
    rows: np.ndarray,
    slots: np.ndarray,
    start: int,
    tile: np.ndarray,
    best: np.ndarray,
) -> None:
    sketch, per_partner = points.sketch, best.shape[1] > 1
    norms, last = sketch.norms[start:], len(sketch.points) - 1
    for i in range(len(rows)):
        u, edges = rows[i], best[slots[i]]
        for offset in range(0, tile.shape[1], LANES):
            first = start + offset
            limit = edges[points.component[first] * per_partner].key
            if (
                per_partner
                and points.component[first] != points.component[min(first + LANES, last)]
            ):
                limit = np.inf  # the lanes span components: each is held to its own edge below
            lower = floors(tile, i, offset, sketch.norms[u], norms)
            maybe = lower < limit * sketch.scale
            if not maybe or points.core[u] >= limit:
                continue
            maybe &= differing(points.component, first, points.component[u])
            maybe &= load(points.core, first) < limit
            while maybe:
                lane = first_lane(maybe)
                maybe &= maybe - 1
                v = first + lane
                edge, key = (
                    edges[points.component[v] * per_partner],
                    max(points.core[u], points.core[v]),
                )
                if key < edge.key and (lower < edge.key * sketch.scale) >> lane & 1:
                    key = max(key, exact_key(sketch.points[u], sketch.points[v]))
                    if key < edge.key:
                        edge.key, edge.u, edge.v = key, u, v


@kernel
def _find_roots(sets: np.ndarray, roots: np.ndarray) -> None:
    for item in range(len(sets)):
        roots[item] = find(sets, item)
