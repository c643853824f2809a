import numpy as np
from numba import njit

from dask_hclust.kernels.runtime import tiles
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.tiles import ROWS


@njit
def operate(values, starts, out):
    rows = tiles.starts_at(starts, 1)
    a, b, c = (
        tiles.by_row(values, rows, 2),
        tiles.by_column(values, 3),
        tiles.load_tile(values, rows, 4),
    )
    tiles.store_tile(out, tiles.where_within(a, c, tiles.multiply_add(a, b, max(b, c) - a)))
    return tiles.any_within(a, c), tiles.any_within(a, tiles.zeros())


def test_tiles_give_the_values_of_numpy():
    rng = np.random.default_rng(0)
    values, starts = rng.integers(1, 99, 100).astype(np.float32), rng.integers(60, size=ROWS + 1)
    out, rows = np.empty(ROWS * LANES, np.float32), starts[1:, None]
    a, b, c = values[rows + 2], values[3 : 3 + LANES], values[rows + 4 + np.arange(LANES)]
    assert operate(values, starts, out) == (True, False)
    expected = np.where(a <= c, a * b + np.maximum(b, c) - a, np.nan)
    np.testing.assert_array_equal(out.reshape(ROWS, LANES), expected)
