import numpy as np
import pytest
from numba import njit

from dask_hclust.kernels.runtime import lanes
from dask_hclust.kernels.runtime.lanes import LANES, load, store


@njit
def operate(a, b, labels, out):
    x, y = load(a, 1), lanes.load_row(b, 1, 2)
    store(out, 0, abs(min(x, y) * max(x, 0.25) - (x + y)))
    store(out, LANES, lanes.where(x < y, x, -1.0))
    return x <= y, lanes.differing(labels, 0, 2), lanes.least(x), lanes.greatest(x)


def bits(flags):
    return sum(1 << lane for lane in np.flatnonzero(flags))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_lanes_give_the_bits_of_numpy(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=LANES + 1), rng.normal(size=(2, LANES + 2)).astype(dtype)
    a[5] = b[1, 6]
    labels, out = rng.integers(4, size=LANES, dtype=np.int32), np.empty(2 * LANES)
    x, y = a[1:], b[1, 2:].astype(float)
    assert operate(a, b, labels, out) == (bits(x <= y), bits(labels != 2), x.min(), x.max())
    assert (out[:LANES] == abs(np.minimum(x, y) * np.maximum(x, 0.25) - (x + y))).all()
    assert (out[LANES:] == np.where(x < y, x, -1)).all()


def test_the_magnitude_of_zero_is_positive():
    magnitude = njit(lambda value: lanes.least(abs(lanes.splat(value))))
    assert not np.signbit([magnitude(0.0), magnitude(-0.0)]).any()


def test_bounds_checks_see_the_last_lane():
    total = njit(lambda array, start: lanes.least(load(array, start)), boundscheck=True)
    assert total(np.arange(LANES + 1.0), 1) == 1
    with pytest.raises(IndexError):
        total(np.arange(LANES + 1.0), 2)


def test_the_lanes_of_any_mask_are_appended_in_order():
    append = njit(lambda array, mask: lanes.append_lanes(array, 3, mask, 100))
    for flags in np.random.default_rng(0).random((99, LANES)) < np.linspace(0, 1, 99)[:, None]:
        array = np.zeros(3 + LANES, np.int32)
        count = append(array, bits(flags))
        assert array[:count].tolist() == [0, 0, 0, *(100 + np.flatnonzero(flags))]
