import numpy as np
import pytest

from dask_hclust.kernels.mst import descent
from dask_hclust.kernels.mst.spanning import Method, span
from dask_hclust.kernels.spatial import sketch
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import several_core_keys
from dask_hclust.kernels.spatial.tree import EUCLIDEAN
from tests.shapes import SHAPES, all_keys, make


def prims_keys(keys):
    best, outside, found = keys[0].copy(), np.arange(len(keys)) > 0, []
    for _ in range(len(keys) - 1):
        last = np.where(outside, best, np.inf).argmin()
        found.append(best[last])
        outside[last], best = False, np.minimum(best, keys[last])
    return sorted(found)


@pytest.mark.parametrize(("d", "sieves"), [(2, False), (5, False), (40, True)])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_tree_is_a_minimum_one(pool, monkeypatch, small_buckets, shape, d, sieves):
    monkeypatch.setattr(descent, "walking_cost", lambda *_: 2.0 * sieves)
    monkeypatch.setattr(descent, "_SLICE", 50)
    monkeypatch.setattr(sketch, "FEWEST_POINTS", 100)
    points, ks = make(shape, 210, d), [2, 3, 7, 8, 20]
    counts = np.random.default_rng(d).integers(1, 4, 210 * (d == 5), dtype=np.int32)
    tree = build_tree(pool, points, EUCLIDEAN, counts)
    keys = all_keys(points[tree.index], points[tree.index])
    *lesser, top = several_core_keys(pool, tree, ks)
    spanning, balls = span(pool, tree, top, Method(20)), descent.list_balls(pool, tree, top, 20)
    inside = (keys < top[:210, None]) & ~np.eye(210, dtype=bool)
    np.testing.assert_array_equal(balls.counts, inside.sum(axis=1))
    for core in lesser[::-1]:
        spanning = descent.descend(pool, spanning, balls, core, root=9)
        reach = np.maximum(keys, np.maximum.outer(core[:210], core[:210]))
        others = np.delete(np.arange(210), 9)
        np.testing.assert_array_equal(spanning.keys[others], reach[others, spanning.parent[others]])
        assert sorted(spanning.keys[others]) == prims_keys(reach)
