import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.kernels.mst import spanning
from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial import knn, sketch
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.heaps import UNMARKED, want
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.sieve import search_dense
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, padded, per_position
from tests.shapes import SHAPES, all_keys, assert_minimum_tree, make, reach_keys


def all_edges(pool, tree, core, sieved=None):
    basins, joins = dense_edges(pool, sieved or knn.Byproducts().take_sieved(pool, tree), core)
    seeded = np.flatnonzero(basins.link != np.arange(len(basins.link)))
    seeds = seeded, basins.link[seeded], core[seeded]
    return [np.concatenate(pair) for pair in zip(seeds, joins, strict=True)]


@pytest.mark.parametrize(("n", "d", "k"), [(1, 3, 1), (600, 3, 1), (1100, 20, 2), (1100, 26, 12)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_tree_is_prims_whatever_the_threads_and_axes(pool, monkeypatch, shape, n, d, k):
    points = make(shape, n, d)
    tree = build_tree(pool, points, EUCLIDEAN)
    core = core_keys(pool, tree, k)
    without_axes = all_edges(Pool(1), tree, core)
    assert_minimum_tree(reach_keys(points[tree.index], k), *without_axes)
    monkeypatch.setattr(sketch, "FEWEST_POINTS", 100)
    np.testing.assert_array_equal(all_edges(pool, tree, core), without_axes)
    bounds = per_position(pool, tree, np.inf)
    with_balls = search_dense(pool, tree, tree, want(k, tree.counts, UNMARKED), bounds)
    np.testing.assert_array_equal(all_edges(pool, tree, core, with_balls), without_axes)


def test_core_keys_may_come_from_other_points(pool):
    points, core = make("blobs", 700, 14), np.random.default_rng(0).random(700).round(1)
    tree = build_tree(pool, points, EUCLIDEAN)
    keys = np.maximum(
        all_keys(points[tree.index], points[tree.index]), np.maximum.outer(core, core)
    )
    assert_minimum_tree(keys, *all_edges(pool, tree, padded(pool, core)))


def test_rounds_that_run_over_their_budget_give_way_to_the_sieve(pool, monkeypatch):
    sieved = []
    monkeypatch.setattr(spanning, "walking_cost", lambda *_: 0.0)
    monkeypatch.setattr(spanning, "sieving_steps", lambda _: 0.1)
    monkeypatch.setattr(spanning, "dense_edges", lambda *a: sieved.append(a) or dense_edges(*a))
    points = make("blobs", 1100, 12)
    tree = build_tree(pool, points, EUCLIDEAN)
    found = spanning.span(pool, tree, core_keys(pool, tree, 4), spanning.Method(4))
    below = np.flatnonzero(found.rows != 0)
    assert_minimum_tree(
        reach_keys(points[tree.index], 4), below, found.parent[below], found.keys[below]
    )
    assert sieved


@pytest.mark.parametrize(("n", "d"), [(3000, 96), (40, 50_000)])
def test_a_fit_of_embeddings_sieves_for_both_stages(monkeypatch, n, d):
    calls = []
    monkeypatch.setattr(knn, "search_dense", lambda *a: calls.append("core") or search_dense(*a))
    monkeypatch.setattr(spanning, "dense_edges", lambda *a: calls.append("tree") or dense_edges(*a))
    dh.hdbscan(np.random.default_rng(0).normal(size=(n, d)))
    assert calls == ["core", "tree"]
