"""The k-th nearest point by sieving all pairs.

Measuring a pair costs as much as sieving hundreds. So a query's bound comes from ceilings, and the
points under it wait in a list, of which only those that are close to the k-th are ever measured.
"""

import threading
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES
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
    make_columns,
    make_sieve,
    passed_pair,
    sieve_tile,
    strips,
)
from dask_hclust.kernels.spatial.sketch import Sketch, ceiling, exact_key, make_frame, make_sketch
from dask_hclust.kernels.spatial.tree import Tree

_MOST_KEYS_HELD = 64  # for every point at once
_KEYS_OF_A_STRIP = 1 << 20
_WAITING = np.dtype([("floor", np.float32), ("position", np.int32)])
CROWDED = -1


class _Queries(NamedTuple):
    positions: np.ndarray
    nearest: Nearest
    limits: np.ndarray  # the bounds as the sieve takes them; padded
    waiting: np.ndarray  # (query, place)
    n_waiting: (
        np.ndarray
    )  # or CROWDED once the list has filled up; points are then measured at once


class Sieved(NamedTuple):
    """What a search leaves for whoever sieves the same points next."""

    sketch: Sketch
    # For blocks of positions: `waiting`, which holds all within their bounds, and `n_waiting`.
    balls: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]] = ()


def search_dense(
    pool: Pool,
    queries: Tree,
    tree: Tree,
    wanted: Wanted,
    bounds: np.ndarray,
    lesser: Lesser = NO_LESSER,
) -> Sieved:
    """Lower the bounds."""
    frame = make_frame(tree)
    searched = make_sketch(pool, tree, frame)
    columns = make_columns(pool, searched, searched.order)
    if queries is tree and wanted.room <= _MOST_KEYS_HELD:
        blocks = _search_squares(pool, columns, wanted, bounds, lesser)
        return Sieved(searched, [(own.positions, own.waiting, own.n_waiting) for own in blocks])
    sketch = searched if queries is tree else make_sketch(pool, queries, frame)

    def search(span: tuple[int, int]) -> None:
        near = span[0] * len(columns.positions) // len(sketch.order)
        search_strip(sketch, sketch.order[slice(*span)], columns, near, wanted, bounds, lesser)

    pool.map(search, strips(pool, len(sketch.order), searched, _KEYS_OF_A_STRIP // wanted.room))
    return Sieved(searched)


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
    _finish(sieve, queries, bounds, lesser)


def _search_squares(
    pool: Pool, columns: Tiled, wanted: Wanted, bounds: np.ndarray, lesser: Lesser
) -> list[_Queries]:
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
    pool.map(lambda a: _finish(sieves[a], blocks[a], bounds, lesser), range(len(blocks)))
    return blocks


def _begin(sketch: Sketch, positions: np.ndarray, wanted: Wanted, bounds: np.ndarray) -> _Queries:
    limits = np.full(BLOCK + LANES, -np.inf, np.float32)
    waiting = np.empty((len(positions), wanted.room + wanted.room // 2 + LANES), _WAITING)
    nearest = make_nearest(len(positions), wanted)
    queries = _Queries(positions, nearest, limits, waiting, np.zeros(len(positions), np.int64))
    queries.nearest.bounds[:] = bounds[positions]
    _begin_all(queries, sketch.scale)
    return queries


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
def _drop_overtaken(queries: _Queries, query: int, scale: float) -> None:
    cut_back(queries.nearest, query)
    _set_limit(queries, query, scale)
    waiting, kept = queries.waiting[query], 0
    for place in range(queries.n_waiting[query]):
        waiting[kept] = waiting[place]
        kept += waiting[place].floor <= queries.limits[query]
    queries.n_waiting[query] = kept


@inline
def _measure_waiting(sieve: Sieve, queries: _Queries, query: int, skips_near: bool) -> None:
    """Replace a query's ceilings by exact keys, but perhaps for those surely under its k-th."""
    own, others, nearest = sieve.sketch, sieve.columns.sketch, queries.nearest
    u, waiting, near = (
        queries.positions[query],
        queries.waiting[query],
        np.inf if skips_near else 0.0,
    )
    for point in waiting[: queries.n_waiting[query]]:
        if ceiling(point.floor, own, u, others, point.position) >= nearest.bounds[query]:
            near = min(near, point.floor / own.scale)
    begin(nearest, query)
    for point in waiting[: queries.n_waiting[query]]:
        key = ceiling(point.floor, own, u, others, point.position)
        if key >= near:
            key = exact_key(own.points[u], others.points[point.position])
        admit(nearest, query, key, point.position)


@inline
def _admit(sieve: Sieve, queries: _Queries, query: int, floor: float, v: int) -> None:
    own, others, room = sieve.sketch, sieve.columns.sketch, queries.waiting.shape[1]
    u, count = queries.positions[query], queries.n_waiting[query]
    if count == CROWDED:
        key = exact_key(own.points[u], others.points[v])
    else:
        point, key = queries.waiting[query, count], ceiling(floor, own, u, others, v)
        point.floor, point.position, queries.n_waiting[query] = floor, v, count + 1
    admit(queries.nearest, query, key, v)
    if count + 1 == room:
        _drop_overtaken(queries, query, own.scale)
        if 8 * queries.n_waiting[query] > 7 * room:
            _measure_waiting(sieve, queries, query, False)
            queries.n_waiting[query] = CROWDED
    _set_limit(queries, query, own.scale)


@kernel
def _finish(sieve: Sieve, queries: _Queries, bounds: np.ndarray, lesser: Lesser) -> None:
    for query in range(len(queries.positions)):
        if queries.n_waiting[query] != CROWDED:
            _drop_overtaken(queries, query, sieve.sketch.scale)
            _measure_waiting(sieve, queries, query, len(lesser.ks) == 0)
        cut_back(queries.nearest, query)
        bounds[queries.positions[query]] = queries.nearest.bounds[query]
        report(queries.nearest, query, lesser, queries.positions[query])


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
            for number in range(sieve_tile(sieve, first_row, start + first_column, limits)):
                row, column, floor = passed_pair(sieve, number, first_row, first_column)
                if floor <= rows.limits[row]:
                    _admit(sieve, rows, row, floor, columns.positions[start + column])
                if floor <= others.limits[column]:
                    _admit(sieve, others, column, floor, rows.positions[row])
    _end_block(rows, scale)
    _end_block(others, scale)
