"""The shortcuts before and after the rounds: lists of neighbours, and slabs."""

import numpy as np
import pytest

from bench import datasets
from dask_hclust.kernels.mst import listed, memogfk, spanning
from dask_hclust.kernels.mst.slabs import edges_by_slabs
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial import knn
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import neighbours_to_list
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, NORMS, padded
from tests.shapes import SHAPES, all_keys, assert_minimum_tree, make, reach_keys


def edges_of(pool, tree, core, k, byproducts=None):
    found = spanning.span(pool, tree, core, spanning.Method(k), byproducts or knn.Byproducts())
    below = np.flatnonzero(found.rows != 0)
    return below, found.parent[below], found.keys[below]


@pytest.mark.parametrize("shape", SHAPES)
def test_lists_give_a_tree_as_light_as_prims(pool, monkeypatch, shape):
    monkeypatch.setattr(listed, "_PART", 200)
    for seed, (d, k, n_listed) in enumerate([(1, 2, 10), (2, 2, 3), (3, 5, 6), (6, 10, 16)]):
        monkeypatch.setattr(knn, "neighbours_to_list", lambda *_, n=n_listed: n)
        points, norm = make(shape, 700, d, seed), NORMS[seed % 3]
        tree = build_tree(pool, points, norm)
        edges = edges_of(pool, tree, knn.core_keys(pool, tree, k), k)
        assert_minimum_tree(reach_keys(points[tree.index], k, norm), *edges)


@pytest.mark.parametrize("scale", [0, 0.01, 10])
def test_lists_serve_core_keys_that_come_from_other_points(pool, monkeypatch, scale):
    monkeypatch.setattr(knn, "neighbours_to_list", lambda *_: 8)
    points, core = make("blobs", 700, 3), scale * np.random.default_rng(0).random(700).round(1)
    tree = build_tree(pool, points, EUCLIDEAN)
    keys = all_keys(points[tree.index], points[tree.index])
    edges = edges_of(pool, tree, padded(pool, core), 2)
    assert_minimum_tree(np.maximum(keys, np.maximum.outer(core, core)), *edges)


@pytest.mark.parametrize("shape", ["lattice", "rounded", "pile-and-dust"])
def test_tied_edges_depend_neither_on_the_threads_nor_on_who_made_the_lists(monkeypatch, shape):
    monkeypatch.setattr(knn, "neighbours_to_list", lambda *_: 12)
    found = []
    for n_threads, byproducts in ((1, knn.Byproducts()), (7, knn.Byproducts()), (2, None)):
        with Pool(n_threads) as pool:
            tree = build_tree(pool, make(shape, 70_000, 4), EUCLIDEAN)
            [core] = knn.several_core_keys(pool, tree, [4], byproducts=byproducts)
            found.append(edges_of(pool, tree, core, 4, byproducts))
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(found[0], found[2])


def test_lists_are_made_where_walks_are_long_or_seeds_few(pool):
    plane, space = (build_tree(pool, make("uniform", 20_000, d), EUCLIDEAN) for d in (2, 7))
    assert [neighbours_to_list(plane, k) for k in (2, 10)] == [10, 0]
    assert [neighbours_to_list(space, k) for k in (2, 10, 30)] == [10, 16, 0]


def far_clusters(kind, rng):
    if kind == "shells":  # one inside the other, which no direction parts
        points = rng.normal(size=(1200, 3)) @ np.eye(3, 12)
        return points / np.linalg.norm(points, axis=1)[:, None] * rng.choice([1, 9], (1200, 1))
    points = datasets.blobs(1200, 12, rng)
    return {"blobs": points, "whole": points.round(), "offset": points * 1e-3 + 5e6}[kind]


@pytest.mark.parametrize("kind", ["blobs", "whole", "offset", "shells"])
@pytest.mark.parametrize("gives_up", [False, True])
def test_slabs_give_the_last_edges_or_leave_them_to_the_rounds(pool, monkeypatch, kind, gives_up):
    tries = []

    def slabs(*arguments):
        tries.append(None if gives_up else edges_by_slabs(*arguments))
        return tries[-1]

    monkeypatch.setattr(spanning, "walking_cost", lambda *_: 0.0)
    monkeypatch.setattr(memogfk, "edges_by_slabs", slabs)
    points = far_clusters(kind, np.random.default_rng(0))
    tree = build_tree(pool, points, EUCLIDEAN)
    edges = edges_of(pool, tree, knn.core_keys(pool, tree, 4), 4)
    assert_minimum_tree(reach_keys(points[tree.index], 4), *edges)
    assert tries
    assert gives_up or kind == "shells" or tries[-1] is not None
