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


@njit
def powers(bases, exponent):
    out = np.empty((2, len(bases)))
    for start in range(0, len(bases), LANES):
        store(out[0], start, lanes.raised(load(bases, start), exponent))
    for at in range(len(bases)):
        out[1, at] = lanes.raised(bases[at], exponent)
    return out


@pytest.mark.parametrize("exponent", [1 + 2**-40, 1.01, 1.3, 1.5, 3.7, 9.0, 15.99])
def test_powers_are_close_in_order_and_the_same_for_lanes_and_floats(exponent):
    rng = np.random.default_rng(0)
    starts = np.r_[10.0 ** rng.uniform(-320, 305, 300), 2.0 ** np.arange(-8, 8, 0.5)]
    runs = (starts.view(np.int64)[:, None] + np.arange(-256, 256)).ravel().view(float)
    bases = np.sort(np.r_[runs, [0.0] * 14, 1.0, np.inf])
    found, of_floats = powers(bases, exponent)
    assert (found == of_floats).all()
    assert (found[1:] >= found[:-1]).all()
    assert found[[0, bases.searchsorted(1.0), -1]].tolist() == [0, 1, np.inf]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, bases**exponent, rtol=1e-14 * exponent, atol=1e-307)
