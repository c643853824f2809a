"""The k-th nearest point by filtering all pairs with a matrix product."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.lanes import LANES, first_lane
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.nearest import Nearest, Wanted, admit, begin, cut_back, make_nearest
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
from dask_hclust.spatial.tree import Tree

_Start = Callable[[int, int], Nearest]  # for a range of queries
_SQUARE = 512
_MOST_KEYS_HELD = 2 * LANES  # for every point at once


def search_dense(pool: Pool, queries: Tree, tree: Tree, wanted: Wanted, bounds: np.ndarray) -> None:
    columns = make_sketch(pool, tree, tree)

    def nearest_for(first: int, last: int) -> Nearest:
        nearest = make_nearest(last - first, wanted)
        nearest.bounds[:] = bounds[first:last]
        _begin_all(nearest)
        return nearest

    with serial_blas():
        if queries is tree and min(wanted.k, wanted.room) <= _MOST_KEYS_HELD:
            found = _search_squares(pool, columns, nearest_for)
        else:
            rows = columns if queries is tree else make_sketch(pool, queries, tree)
            found = _search_strips(pool, rows, columns, nearest_for)
    np.concatenate(found, out=bounds[: len(queries.index)])


def _search_squares(pool: Pool, sketch: Sketch, nearest_for: _Start) -> list[np.ndarray]:
    """Each product serves both its rows and its columns. Their order changes no k-th key."""
    blocks = pool.slices(len(sketch.points), _SQUARE, _SQUARE)
    nearest, locks = [nearest_for(*block) for block in blocks], [threading.Lock() for _ in blocks]

    def offer(a: int, b: int, tile: np.ndarray) -> None:
        (first, last), start = blocks[a], blocks[b][0]
        with locks[a]:
            _admit_tile(sketch, first, sketch, start, tile[: last - first], nearest[a])

    def search(a: int, gap: int) -> None:
        first = blocks[a][0]
        tile = products(sketch.rounded[first : first + _SQUARE], sketch, *blocks[a + gap])
        offer(a, a + gap, tile)
        if gap:
            offer(a + gap, a, np.ascontiguousarray(tile.T))

    # Blocks next in tree order come first: near points tighten the bounds soonest.
    for gap in range(len(blocks)):
        pool.map(partial(search, gap=gap), range(len(blocks) - gap))
    return [block.bounds for block in nearest]


def _search_strips(
    pool: Pool, rows: Sketch, columns: Sketch, nearest_for: _Start
) -> list[np.ndarray]:
    n_columns, n_axes = columns.points.shape

    def search(span: tuple[int, int]) -> np.ndarray:
        first, last = span
        nearest = nearest_for(first, last)
        for start in sorted(range(0, n_columns, TILE), key=lambda start: abs(start - first)):
            tile = products(rows.rounded[first:last], columns, start, min(start + TILE, n_columns))
            _admit_tile(rows, first, columns, start, tile, nearest)
        return nearest.bounds

    height = rows_per_slice(n_columns, n_axes)
    return pool.map(search, pool.slices(len(rows.points), height, height))


@kernel
def _begin_all(nearest: Nearest) -> None:
    for query in range(len(nearest.bounds)):
        begin(nearest, query)


@kernel
def _admit_tile(
    rows: Sketch, first: int, columns: Sketch, start: int, tile: np.ndarray, nearest: Nearest
) -> None:
    norms = columns.norms[start:]
    for query in range(len(tile)):
        point, norm = rows.points[first + query], rows.norms[first + query]
        for offset in range(0, tile.shape[1], LANES):
            bound = nearest.bounds[query]
            if bound == 0:
                break
            maybe, closer = floors(tile, query, offset, norm, norms) < bound * rows.scale, 0
            while maybe:
                lane = first_lane(maybe)
                maybe &= maybe - 1
                key = exact_key(point, columns.points[start + offset + lane])
                nearest.offered[query * LANES + lane] = key
                closer |= (key < bound) << lane
            if closer:
                nearest.closer[query] = closer
                admit(nearest, query, start + offset)
        cut_back(nearest, query)
