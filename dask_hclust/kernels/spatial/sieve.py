"""Which of a tile's pairs may be within their limits: the inner loop where no tree prunes.

The floors of a tile rise stage by stage, and most tiles are dropped after a few principal axes.
Floors only choose which pairs are measured; a key that is kept comes from `exact_key`.
Rounding is monotone, so a limit may be rounded to float32 like a floor.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import LANES, append_lanes, lane_sum
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.shorts import add_products, sum_values
from dask_hclust.kernels.runtime.singles import choose, load_singles, splat_single, widened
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
from dask_hclust.kernels.spatial.sketch import NORM, STAGES, STEP, Sketch, make_panels, row_starts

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
    """(The row, the column, the floor) of a pair that passed in the tile from these two on."""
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
