import numpy as np
from numba import njit

from dask_hclust.kernels.runtime import singles
from dask_hclust.kernels.runtime.lanes import LANES, load, store
from dask_hclust.kernels.runtime.singles import load_singles, store_singles


@njit
def operate(doubles, given, out):
    x, y = singles.narrowed(load(doubles, 0)), load_singles(given, 1)
    store_singles(out, 0, abs(min(x, y) * max(x, np.float32(0.25)) - (x + y)))
    store_singles(out, 1, singles.lesser_keys(abs(x), abs(y)))
    store_singles(out, 2, singles.greater_keys(abs(x), singles.splat_single(0.5)))
    singles.narrow_quartet(given, 1, doubles, 9, doubles)
    store(doubles, 0, singles.widened(y))
    return x < y


def test_singles_give_the_bits_of_numpy():
    rng = np.random.default_rng(0)
    doubles, given = rng.normal(size=LANES), rng.normal(size=2 * LANES).astype(np.float32)
    x, y, quartet = doubles.astype(np.float32), given[LANES:], doubles[9:13] - doubles[1:5]
    out = np.empty((3, LANES), np.float32)
    assert operate(doubles, given, out.reshape(-1)) == sum(1 << np.flatnonzero(x < y))
    assert (out[0] == abs(np.minimum(x, y) * np.maximum(x, 0.25) - (x + y))).all()
    assert (out[1:] == [np.minimum(abs(x), abs(y)), np.maximum(abs(x), 0.5)]).all()
    assert (given[1:5] == quartet.astype(np.float32)).all()
    assert (doubles == y).all()
