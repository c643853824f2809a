"""The *sieve*: the search of all pairs, for data that no k-d tree prunes."""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, append_lanes, lane_sum
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.singles import (
    add_products,
    choose,
    load_singles,
    splat_single,
    sum_values,
    widened,
)
from dask_hclust.kernels.runtime.tiles import (
    CONSECUTIVE,
    ROWS,
    Tile,
    add_short_products,
    any_within,
    by_column,
    by_row,
    load_tile,
    multiply_add,
    starts_at,
    store_tile,
    tile_values,
    where_within,
    zeros,
)
from dask_hclust.kernels.spatial.heaps import (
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
from dask_hclust.kernels.spatial.sketch import (
    NORM,
    STAGES,
    STEP,
    Sketch,
    Sketcher,
    ceiling,
    exact_key,
    make_panels,
    row_starts,
)
from dask_hclust.kernels.spatial.tree import Tree

# Which of a tile's pairs may be within their limits: the inner loop where no tree prunes.
#
# The floors of a tile rise stage by stage, and most tiles are dropped after a few principal axes.
# Floors only choose which pairs are measured; a key that is kept comes from `exact_key`. Rounding
# is monotone, so a limit may be rounded to float32 like a floor.

BLOCK = 512  # rows, and columns, that stay in the cache together
_ROW_STARTS = tuple(range(0, ROWS * LANES, LANES))
_PATIENCE = 8  # after so many tiles in a row pass the heads, only one in as many tries them


class Tiled(NamedTuple):
    """A sketch's points in some order, laid out for tiles."""

    sketch: Sketch
    positions: np.ndarray
    panels: np.ndarray


class Sieve(NamedTuple):
    """Some rows, and the columns that they meet. For one thread."""

    sketch: Sketch  # of the rows
    rows: np.ndarray  # their positions
    starts: np.ndarray
    columns: Tiled
    few: int  # pairs that cost less one by one than a whole tile does
    floors: np.ndarray  # by row and lane, of the last tile that passed; NaN where over the limit
    passed: np.ndarray  # the places of the others among those
    streak: np.ndarray  # one number: the tiles since the heads last saved any work
    tile: tuple = (
        CONSECUTIVE  # whose type tells the kernel cache that ROWS depends on the processor
    )


def make_columns(pool: Pool, sketch: Sketch, positions: np.ndarray) -> Tiled:
    return Tiled(sketch, positions, make_panels(pool, sketch, positions))


def make_sieve(sketch: Sketch, rows: np.ndarray, columns: Tiled) -> Sieve:
    floors, streak = np.empty(ROWS * LANES, np.float32), np.zeros(1, np.int64)
    passed = np.empty((ROWS + 1) * LANES, np.int32)
    few = 16 * sketch.width // (sketch.width + 200)
    return Sieve(sketch, rows, row_starts(sketch, rows), columns, few, floors, passed, streak)


@inline
def passed_pair(sieve: Sieve, number: int, row: int, column: int) -> tuple[int, int, float]:
    """The row, column and floor of a pair that passed in the tile from these two on."""
    place = sieve.passed[number]
    return row + place // LANES, column + place % LANES, sieve.floors[place]


@inline
def _list_passed(sieve: Sieve, floors: Tile, limits: Tile) -> int:
    store_tile(sieve.floors, where_within(floors, limits, floors))
    count = as_int(0)
    for row in range(ROWS):
        count = append_lanes(
            sieve.passed, count, load_singles(sieve.floors, row) <= np.float32(np.inf), row * LANES
        )
    return count


@inline
def _add_products(
    sieve: Sieve, starts: Any, panel: int, first: int, last: int, total: Tile
) -> Tile:
    for item in range(first, last):
        rows, columns = _items(sieve, starts, panel, item)
        total = add_short_products(total, rows, columns)
    return total


@inline
def _items(sieve: Sieve, starts: Any, panel: int, item: int) -> tuple[Tile, Tile]:
    """One item of the entries: (the rows', the columns')."""
    return by_row(sieve.sketch.entries, starts, item), by_column(
        sieve.columns.panels, panel + item * LANES
    )


@inline
def _floors(sieve: Sieve, starts: Any, panel: int, sums: Tile, norm: int, tails: Tile) -> Tile:
    steps, norms = _items(sieve, starts, panel, as_int(STEP)), _items(sieve, starts, panel, norm)
    return norms[0] + norms[1] - multiply_add(tile_values(sums) * steps[0], steps[1], tails)


@inline
def _sieve_heads(sieve: Sieve, starts: Any, panel: int, limits: Tile) -> int:
    """How many pairs pass every stage. If any do, they are in `sieve.floors`."""
    sums = floors = zeros()
    ends = sieve.sketch.stages
    for stage in range(len(ends) - 1):
        sums = _add_products(sieve, starts, panel, ends[stage], ends[stage + 1], sums)
        tails = _items(sieve, starts, panel, STAGES + 2 * stage + 1)
        floors = _floors(sieve, starts, panel, sums, STAGES + 2 * stage, tails[0] * tails[1])
        if not any_within(floors, limits):
            return 0
    return _list_passed(sieve, floors, limits)


@inline
def _floor_of_pair(sieve: Sieve, row: int, column: int) -> float:
    width, first = sieve.sketch.width, sieve.sketch.stages[len(sieve.sketch.stages) - 1]
    a = sieve.sketch.entries[sieve.starts[row] :]
    b = sieve.columns.sketch.entries[as_int(sieve.columns.positions[column]) * width :]
    whole, zero = (width - first) // LANES, splat_single(0.0)
    last = choose((1 << (width - first) % LANES) - 1, load_singles(a[first:], whole), zero)
    sums = add_products(zero, last, load_singles(b[first:], whole))
    for vector in range(whole):
        sums = add_products(sums, load_singles(a[first:], vector), load_singles(b[first:], vector))
    return float(a[NORM]) + b[NORM] - lane_sum(widened(sum_values(sums))) * a[STEP] * b[STEP]


@inline
def _whole_floors(sieve: Sieve, starts: Any, panel: int) -> Tile:
    first = sieve.sketch.stages[len(sieve.sketch.stages) - 1]
    sums = _add_products(sieve, starts, panel, first, sieve.sketch.width, zeros())
    return _floors(sieve, starts, panel, sums, as_int(NORM), zeros())


@inline
def sieve_tile(sieve: Sieve, row: int, column: int, limits: Tile) -> int:
    """How many pairs of the tile from this row and column on may be within their limits."""
    starts, panel = starts_at(sieve.starts, row), column * sieve.sketch.width
    streak, n_passed = sieve.streak[0], ROWS * LANES
    if len(sieve.sketch.stages) > 1 and (streak < _PATIENCE or streak % _PATIENCE == 0):
        n_passed = _sieve_heads(sieve, starts, panel, limits)
    sieve.streak[0] = streak + 1 if n_passed > sieve.few else 0
    if not n_passed:
        return 0
    if n_passed <= sieve.few:
        for number in range(n_passed):
            a, b, _ = passed_pair(sieve, number, row, column)
            sieve.floors[sieve.passed[number]] = _floor_of_pair(sieve, a, b)
        floors = load_tile(sieve.floors, _ROW_STARTS, 0)
    else:
        floors = _whole_floors(sieve, starts, panel)
    return _list_passed(sieve, floors, limits) if any_within(floors, limits) else 0


def strips(pool: Pool, n_rows: int, columns: Sketch, most: int = BLOCK) -> list[tuple[int, int]]:
    """Ranges of rows that are few enough to meet all the columns soon."""
    height = min(max(min((1 << 33) // columns.points.size, most), LANES), BLOCK)
    return pool.slices(n_rows, height, height)


# The k-th nearest point by sieving all pairs.
#
# Measuring a pair costs as much as sieving hundreds. So a query's bound comes from ceilings, and
# the points under it wait in a list, of which only those that are close to the k-th are ever
# measured.

_MOST_KEYS_HELD = 64  # for every point at once
_KEYS_OF_A_STRIP = 1 << 20
_WAITING = np.dtype([("floor", np.float32), ("position", np.int32)])
CROWDED = -1


class _Queries(NamedTuple):
    positions: np.ndarray
    nearest: Nearest
    limits: np.ndarray  # the bounds as the sieve takes them; padded
    waiting: np.ndarray  # (query, place)
    # Or CROWDED once the list has filled up; points are then measured at once.
    n_waiting: np.ndarray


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
    sketcher: Sketcher | None = None,
) -> Sieved:
    """Lower the bounds. `sketcher` is the tree's, if the caller keeps one."""
    sketch, searched = (sketcher or Sketcher(tree)).sketches(pool, queries)
    columns = make_columns(pool, searched, searched.order)
    if queries is tree and wanted.room <= _MOST_KEYS_HELD:
        blocks = _search_squares(pool, columns, wanted, bounds, lesser)
        return Sieved(searched, [(own.positions, own.waiting, own.n_waiting) for own in blocks])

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
    u = queries.positions[query]
    waiting = queries.waiting[query]
    near = np.inf if skips_near else 0.0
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
