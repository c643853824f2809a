"""The k-th nearest point by sieving all pairs."""

import threading
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import CONSECUTIVE, ROWS, by_column, by_row
from dask_hclust.kernels.spatial.nearest import (
    NO_LESSER,
    Lesser,
    Nearest,
    Wanted,
    admit,
    begin,
    cut_back,
    make_nearest,
    report,
)
from dask_hclust.kernels.spatial.sieve import (
    BLOCK,
    Sieve,
    Tiled,
    floor_at,
    make_columns,
    make_sieve,
    passed_lanes,
    passes,
)
from dask_hclust.kernels.spatial.sketch import (
    Sketch,
    exact_key,
    make_frame,
    make_sketch,
    near_together,
)
from dask_hclust.kernels.spatial.tree import Tree

_MOST_KEYS_HELD = 64  # for every point at once
_KEYS_OF_A_STRIP = 1 << 20


class _Queries(NamedTuple):
    positions: np.ndarray
    nearest: Nearest
    limits: np.ndarray  # the bounds as the sieve takes them; padded


def search_dense(
    pool: Pool,
    queries: Tree,
    tree: Tree,
    wanted: Wanted,
    bounds: np.ndarray,
    lesser: Lesser = NO_LESSER,
) -> None:
    frame = make_frame(tree)
    sketch = make_sketch(pool, tree, frame)
    columns = make_columns(pool, sketch, near_together(pool, sketch))
    if queries is tree and wanted.room <= _MOST_KEYS_HELD:
        _search_squares(pool, columns, wanted, bounds, lesser)
        return
    sketch = columns.sketch if queries is tree else make_sketch(pool, queries, frame)
    order = columns.positions if queries is tree else near_together(pool, sketch)
    # Few enough rows for a strip to end soon, and to hold their keys.
    height = min((1 << 33) // columns.sketch.points.size, _KEYS_OF_A_STRIP // wanted.room)
    height = min(max(height, LANES), BLOCK)

    def search(span: tuple[int, int]) -> None:
        near = span[0] * len(columns.positions) // len(order)
        search_strip(sketch, order[slice(*span)], columns, near, wanted, bounds, lesser)

    pool.map(search, pool.slices(len(order), height, height))


def search_strip(
    sketch: Sketch,
    rows: np.ndarray,
    columns: Tiled,
    near: int,
    wanted: Wanted,
    bounds: np.ndarray,
    lesser: Lesser,
) -> None:
    """Lower the bounds of some rows. Blocks around the column `near` come first."""
    queries, sieve = _begin(sketch, rows, wanted, bounds), make_sieve(sketch, rows, columns)
    nobody = _begin(sketch, rows[:0], wanted, bounds)
    starts = range(0, len(columns.positions), BLOCK)
    for start in sorted(starts, key=lambda start: abs(start + BLOCK // 2 - near)):
        _search_block(sieve, queries, start, nobody)
    _finish(queries, bounds, lesser)


def _search_squares(
    pool: Pool, columns: Tiled, wanted: Wanted, bounds: np.ndarray, lesser: Lesser
) -> None:
    """Each pair of blocks is sieved once, and serves both. Their order changes no k-th key."""
    sketch, order = columns.sketch, columns.positions
    starts = range(0, len(order), BLOCK)
    blocks = [_begin(sketch, order[start : start + BLOCK], wanted, bounds) for start in starts]
    sieves = [make_sieve(sketch, block.positions, columns) for block in blocks]
    nobody, locks = _begin(sketch, order[:0], wanted, bounds), [threading.RLock() for _ in blocks]

    def search(a: int, gap: int) -> None:
        with locks[a], locks[a + gap]:
            others = blocks[a + gap] if gap else nobody
            _search_block(sieves[a], blocks[a], starts[a + gap], others)

    # Near blocks come first, as they tighten the bounds soonest.
    for gap in range(len(blocks)):
        firsts = np.arange(len(blocks) - gap)
        apart = np.argsort(firsts // max(gap, 1) % 2, kind="stable")  # so that few wait for a lock
        pool.map(partial(search, gap=gap), apart.tolist())
    pool.map(lambda block: _finish(block, bounds, lesser), blocks)


def _begin(sketch: Sketch, positions: np.ndarray, wanted: Wanted, bounds: np.ndarray) -> _Queries:
    limits = np.full(BLOCK + LANES, -np.inf, np.float32)
    queries = _Queries(positions, make_nearest(len(positions), wanted), limits)
    queries.nearest.bounds[:] = bounds[positions]
    _begin_all(queries, sketch.scale)
    return queries


def _finish(queries: _Queries, bounds: np.ndarray, lesser: Lesser) -> None:
    bounds[queries.positions] = queries.nearest.bounds
    if len(lesser.ks):
        _report_all(queries, lesser)


@kernel
def _report_all(queries: _Queries, lesser: Lesser) -> None:
    for query in range(len(queries.positions)):
        report(queries.nearest, query, lesser, queries.positions[query])


@inline
def _set_limit(queries: _Queries, query: int, scale: float) -> None:
    bound = queries.nearest.bounds[query]
    queries.limits[query] = bound * scale if bound else -np.inf


@kernel
def _begin_all(queries: _Queries, scale: float) -> None:
    for query in range(len(queries.positions)):
        begin(queries.nearest, query)
        _set_limit(queries, query, scale)


@inline
def _admit(queries: _Queries, query: int, key: float, position: int, scale: float) -> None:
    if query < len(queries.positions):
        admit(queries.nearest, query, key, position)
        _set_limit(queries, query, scale)


@inline
def _end_block(queries: _Queries, scale: float) -> None:
    for query in range(len(queries.positions)):
        cut_back(queries.nearest, query)
        _set_limit(queries, query, scale)


@kernel
def _search_block(sieve: Sieve, rows: _Queries, start: int, others: _Queries) -> None:
    """Offer the block of columns at `start` to the rows.

    `others` are those columns as queries, if the rows are to be offered to them too.
    """
    columns, scale = sieve.columns, sieve.sketch.scale
    for first_column in range(0, min(BLOCK, len(columns.positions) - start), LANES):
        for first_row in range(0, len(rows.positions), ROWS):
            limits = by_row(rows.limits, CONSECUTIVE, first_row)
            limits = max(limits, by_column(others.limits, first_column))
            if not passes(sieve, first_row, start + first_column, limits):
                continue
            for row in range(first_row, first_row + ROWS):
                lanes = passed_lanes(sieve, row - first_row)
                while lanes:
                    column = first_column + first_lane(lanes)
                    lanes &= lanes - 1
                    floor = floor_at(sieve, row - first_row, column - first_column)
                    if floor <= max(rows.limits[row], others.limits[column]):
                        u, v = rows.positions[row], columns.positions[start + column]
                        key = exact_key(sieve.sketch.points[u], columns.sketch.points[v])
                        _admit(rows, row, key, v, scale)
                        _admit(others, column, key, u, scale)
    _end_block(rows, scale)
    _end_block(others, scale)
