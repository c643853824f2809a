"""Dense twins of the baselines, in keys."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dask_hclust.kernels.paper import baseline_edges
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.tree import CHEBYSHEV, EUCLIDEAN


def hard_sets():
    rng = np.random.default_rng(0)
    blobs = rng.normal(size=(240, 3)) + 6 * rng.integers(0, 2, (240, 3))
    return {
        "blobs": blobs,
        "rounded": np.round(blobs),
        "lattice": np.indices((6, 6, 5)).reshape(3, -1).T.astype(float),
        "all-equal": np.full((70, 2), 3.5),
        "doubling-gaps": 1.5 ** np.arange(120.0)[:, None],
        "one-huge-row": np.vstack([blobs, [[1e36] * 3]]),
        "20-features": rng.normal(size=(90, 20)),
        "six-rows": blobs[:6],
    }


def fold(gaps, norm):
    total = np.zeros(gaps.shape[:-1])
    for gap in np.moveaxis(np.abs(gaps), -1, 0):
        gap = gap * gap if norm == EUCLIDEAN else gap
        total = np.maximum(total, gap) if norm == CHEBYSHEV else total + gap
    return total


def reachability(points, min_samples, norm=EUCLIDEAN, slack=1.0):
    keys = fold(points[:, None] - points, norm)
    core = np.sort(keys, axis=1)[:, min_samples - 1]
    return np.maximum(keys / slack, np.maximum.outer(core, core))


def prim(keys):
    best, outside, last, taken = np.full(len(keys), np.inf), np.ones(len(keys), bool), 0, []
    for _ in range(len(keys) - 1):
        outside[last] = False
        best = np.where(outside, np.minimum(best, keys[last]), np.inf)
        last = best.argmin()
        taken.append(best[last])
    return np.sort(taken)


def run(points, algorithm, min_samples=1, norm=EUCLIDEAN, slack=1.0, n_threads=1):
    """(u, v, keys), between rows."""
    with Pool(n_threads) as pool:
        tree = build_tree(pool, np.ascontiguousarray(points), norm)
        core = core_keys(pool, tree, min_samples)
        u, v, keys = baseline_edges(pool, tree, core, algorithm, min_samples, slack)
    assert u.dtype == v.dtype == np.int32
    return tree.index[u], tree.index[v], keys


def assert_spanning(edges, matrix):
    u, v, keys = edges
    assert len(keys) == len(matrix) - 1
    assert connected_components(coo_array((np.ones(len(u)), (u, v)), matrix.shape), False)[0] == 1
    np.testing.assert_array_equal(keys, matrix[u, v])


def assert_minimum(edges, matrix):
    assert_spanning(edges, matrix)
    np.testing.assert_array_equal(np.sort(edges[2]), prim(matrix))
