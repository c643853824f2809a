"""Seeded point sets that are hard in different ways, and plain answers for them."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dask_hclust.kernels.spatial.tree import CHEBYSHEV, EUCLIDEAN


def blobs(rng, n, d):
    label = rng.integers(5, size=n)
    spread = 10 ** rng.uniform(-1.5, 0, (5, 1))
    return rng.uniform(-4, 4, (5, d))[label] + rng.normal(size=(n, d)) * spread[label]


SHAPES = {
    "uniform": lambda rng, n, d: rng.random((n, d)),
    "blobs": blobs,
    "rounded": lambda rng, n, d: np.round(blobs(rng, n, d) * 3),
    "lattice": lambda rng, n, d: rng.integers(int(n ** (1 / d)) + 1, size=(n, d)).astype(float),
    "piles": lambda rng, n, d: blobs(rng, 7, d)[rng.integers(7, size=n)],
    "pile-and-dust": lambda rng, n, d: blobs(rng, n, d) * (rng.random((n, 1)) < 0.2),
    "all-equal": lambda rng, n, d: np.full((n, d), 0.1),
    "line": lambda rng, n, d: np.sort(rng.random((n, 1)), axis=0) * rng.normal(size=d),
    "doubling": lambda rng, n, d: 2.0 ** rng.integers(-150, 150, (n, d)),
    "offset": lambda rng, n, d: blobs(rng, n, d) * 1e-3 + 5e6,
    "outlier": lambda rng, n, d: np.vstack([blobs(rng, n - 1, d), np.full((1, d), 1e37)]),
    "adjacent-floats": lambda rng, n, d: 1 + rng.integers(3, size=(n, d)) * 2.0**-52,
}


def make(shape, n, d, seed=0):
    return SHAPES[shape](np.random.default_rng(seed), n, d)


def all_keys(a, b, norm=EUCLIDEAN):
    total = np.zeros((len(a), len(b)))
    for axis in range(a.shape[1]):
        gap = np.abs(a[:, axis, None] - b[:, axis])
        if norm == CHEBYSHEV:
            total = np.maximum(total, gap)
        else:
            total += gap * gap if norm == EUCLIDEAN else gap
    return total


def kth_keys(a, b, k, norm=EUCLIDEAN, counts=None):
    keys = all_keys(a, b if counts is None else np.repeat(b, counts, axis=0), norm)
    return np.partition(keys, k - 1)[:, k - 1] if k <= keys.shape[1] else np.full(len(a), np.inf)


def reach_keys(points, k, norm=EUCLIDEAN):
    core = kth_keys(points, points, k, norm)
    return np.maximum(all_keys(points, points, norm), np.maximum.outer(core, core))


def prim_keys(matrix):
    best, outside, found = matrix[0].copy(), np.arange(len(matrix)) > 0, []
    while outside.any():
        nearest = np.where(outside, best, np.inf).argmin()
        found.append(best[nearest])
        outside[nearest] = False
        best = np.minimum(best, matrix[nearest])
    return np.sort(found)


def assert_minimum_tree(matrix, u, v, keys):
    """Bit for bit: the edges span, weigh what they claim, and weigh what Prim's do."""
    graph = coo_matrix((np.ones(len(u)), (u, v)), matrix.shape)
    assert connected_components(graph, directed=False)[0] == 1
    np.testing.assert_array_equal(keys, matrix[u, v])
    np.testing.assert_array_equal(np.sort(keys), prim_keys(matrix))


def assert_same_result(actual, expected):
    assert list(actual.data_vars) == list(expected.data_vars)
    for name, variable in expected.data_vars.items():
        np.testing.assert_array_equal(actual[name].values, variable.values, err_msg=name)
