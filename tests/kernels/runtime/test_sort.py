import math

import numpy as np
import pytest
from numba import njit

from dask_hclust.kernels.hierarchy.stability import add, add_copies, finish
from dask_hclust.kernels.runtime.sort import select, sort

VALUES = {
    "uniform": lambda rng, n: rng.random(n),
    "all-magnitudes": lambda rng, n: 10 ** rng.uniform(-300, 300, n),
    "few-values": lambda rng, n: rng.choice([0, -0.0, 1, 2.5, np.inf], n),
    "near-ties": lambda rng, n: rng.integers(1, 5, n) + rng.integers(50, size=n) * 2.0**-50,
    "zeros": lambda rng, n: np.zeros(n),
    "mostly-zeros": lambda rng, n: rng.random(n) * (rng.random(n) < 0.001),
    "descending": lambda rng, n: np.arange(n, 0.0, -1),
}


@pytest.mark.parametrize("n", [0, 1, 24, 25, 3000, 150_000])
@pytest.mark.parametrize("kind", VALUES)
def test_sort_is_numpys_stable_sort(pool, kind, n):
    values = VALUES[kind](np.random.default_rng(n), n)
    ordered, order = sort(pool, values)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(ordered, values[order])


@njit
def call_select(values, start, stop, wanted):
    return select(values, start, stop, wanted)


@pytest.mark.parametrize("kind", VALUES)
def test_select_partitions_around_the_wanted_rank(kind):
    rng = np.random.default_rng(0)
    for n in (1, 2, 3, 17, 500):
        values, wanted = VALUES[kind](rng, n + 2), 1 + rng.integers(n)
        expected = np.sort(values[1:-1])
        found = call_select(values, 1, n + 1, wanted)
        assert found == expected[wanted - 1]
        np.testing.assert_array_equal(np.sort(values[1 : wanted + 1]), expected[:wanted])


def test_sums_equal_fsum_in_any_order_and_with_copies():
    @njit
    def total_of(terms, copies):
        total, error = 0.0, 0.0
        for i in range(len(terms)):
            if copies[i] == 1:
                total, error = add(total, error, terms[i])
            else:
                total, error = add_copies(total, error, terms[i], copies[i])
        return finish(total, error)

    rng = np.random.default_rng(0)
    terms, copies = 10 ** rng.uniform(-8, 8, 2000), rng.integers(1, 8, 2000)
    for _ in range(5):
        order = rng.permutation(len(terms))
        assert total_of(terms[order], copies[order] * 1.0) == math.fsum(np.repeat(terms, copies))
    assert total_of(np.array([1, np.inf, 2]), np.array([1, 2.0, 1])) == np.inf
