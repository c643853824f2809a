"""The k-th nearest point by filtering all pairs with a matrix product."""

import numpy as np

from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.lanes import LANES, first_lane
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.nearest import Nearest, admit, begin, cut_back, make_nearest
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


def search_dense(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray, used: np.ndarray
) -> None:
    columns = make_sketch(pool, tree, tree)
    rows = columns if queries is tree else make_sketch(pool, queries, tree)
    n_columns, n_axes = columns.points.shape

    def search(span: tuple[int, int]) -> None:
        first, last = span
        nearest = make_nearest(last - first, k, tree.counts, used)
        nearest.bounds[:] = bounds[first:last]
        # Tiles next in tree order come first: near points tighten the bounds soonest.
        starts = sorted(range(0, n_columns, TILE), key=lambda start: abs(start - first))
        for start in starts:
            tile = products(rows.rounded[first:last], columns, start, min(start + TILE, n_columns))
            _admit_tile(rows, first, columns, start, tile, nearest, start == starts[0])
        bounds[first:last] = nearest.bounds

    height = rows_per_slice(n_columns, n_axes)
    with serial_blas():
        pool.map(search, pool.slices(len(rows.points), height, height))


@kernel
def _admit_tile(
    rows: Sketch,
    first: int,
    columns: Sketch,
    start: int,
    tile: np.ndarray,
    nearest: Nearest,
    is_first_tile: bool,
) -> None:
    norms = columns.norms[start:]
    for query in range(len(tile)):
        if is_first_tile:
            begin(nearest, query)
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
