import numpy as np
from numba import njit

from dask_hclust.kernels.runtime import singles
from dask_hclust.kernels.runtime.lanes import LANES, load, store
from dask_hclust.kernels.runtime.singles import load_singles, store_singles


@njit
def operate(doubles, given, out):
    x, y = singles.narrowed(load(doubles, 0)), load_singles(given, 1)
    store_singles(out, 0, abs(min(x, y) * max(x, np.float32(0.25)) - (x + y)))
    store_singles(out, 1, singles.choose(x < y, x, singles.splat_single(0.5)))
    store(doubles, 0, singles.widened(y))
    return x < y


def test_singles_give_the_bits_of_numpy():
    rng = np.random.default_rng(0)
    doubles, given = rng.normal(size=LANES), rng.normal(size=2 * LANES).astype(np.float32)
    x, y = doubles.astype(np.float32), given[LANES:]
    out = np.empty((2, LANES), np.float32)
    assert operate(doubles, given, out.reshape(-1)) == sum(1 << np.flatnonzero(x < y))
    assert (out[0] == abs(np.minimum(x, y) * np.maximum(x, 0.25) - (x + y))).all()
    assert (out[1] == np.where(x < y, x, 0.5)).all()
    assert (doubles == y).all()


@njit
def operate_on_shorts(given, out):
    a = singles.as_shorts(load_singles(given, 0), load_singles(given, 1))
    b = singles.as_shorts(load_singles(given, 2), load_singles(given, 3))
    gaps = singles.short_gaps(singles.greater_shorts(a, b), singles.lesser_shorts(a, b))
    sums = singles.add_products(singles.add_products(singles.splat_single(0.0), a, b), gaps, gaps)
    store_singles(out, 0, singles.sum_values(sums))


def test_shorts_give_the_whole_numbers_of_numpy():
    given = np.random.default_rng(0).uniform(-9000, 9000, (2, 2, LANES)).astype(np.float32)
    (a, b), out = given.astype(int), np.empty(LANES, np.float32)
    operate_on_shorts(given.reshape(-1), out)
    assert (out == (a * b + (a - b) ** 2).sum(axis=0).astype(np.float32)).all()


@njit
def sort_two_blocks(given, low, high, ends):
    singles.sort_block(low, given, 0, 32)
    singles.sort_block(high, given, singles.BLOCK, 32)
    singles.merge_blocks(low, 0, high, True)
    under, over = singles.range_of(load_singles(high, 0), 32)
    store_singles(ends, 0, under)
    store_singles(ends, 1, over)


def test_networks_sort_each_lane_and_keep_the_slots():
    for seed in range(200):
        given = np.random.default_rng(seed).permuted(np.tile(np.arange(32.0), (LANES, 1)), axis=1)
        given = np.ascontiguousarray(given.T / 7, np.float32)
        found, ends = np.empty((2, 16 * LANES), np.float32), np.empty((2, LANES), np.float32)
        sort_two_blocks(given.reshape(-1), *found, ends.reshape(-1))
        assert (found.view(np.int32).reshape(32, LANES) % 32 == given.argsort(axis=0)).all()
        assert ((ends[0] <= np.float32(16 / 7)) & (np.float32(16 / 7) < ends[1])).all()
