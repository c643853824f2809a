"""The algorithms over well-separated pairs, against Prim's on the dense graph."""

import numpy as np
import pytest

from dask_hclust.kernels.paper import algorithms, wspd
from dask_hclust.kernels.spatial.tree import NORMS
from tests.kernels.paper import plain

SETS = plain.hard_sets()
METHODS = [("naive", 1), ("gfk", 1), ("boruvka", 1), ("memogfk", 1), ("memogfk", 6), ("gantao", 6)]
every_norm = pytest.mark.parametrize("norm", NORMS)
every_method = pytest.mark.parametrize(("algorithm", "min_samples"), METHODS)


@every_norm
@every_method
@pytest.mark.parametrize("name", SETS)
def test_the_tree_is_minimal(name, algorithm, min_samples, norm):
    edges = plain.run(SETS[name], algorithm, min_samples, norm)
    plain.assert_minimum(edges, plain.reachability(SETS[name], min_samples, norm))


@every_method
def test_small_sets_full_of_ties(algorithm, min_samples):
    rng = np.random.default_rng(2)
    for size in range(min_samples, 40):
        points = rng.integers(0, 7, (size, rng.integers(1, 4))).astype(float)
        edges = plain.run(points, algorithm, min_samples, norm := NORMS[size % 3])
        plain.assert_minimum(edges, plain.reachability(points, min_samples, norm))


@every_method
def test_threads_change_no_edge(algorithm, min_samples, monkeypatch):
    monkeypatch.setattr(wspd, "_WORK", 5000)
    one, three = (plain.run(SETS["rounded"], algorithm, min_samples, n_threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    plain.assert_minimum(three, plain.reachability(SETS["rounded"], min_samples))


def test_a_crowded_window_is_thinned(monkeypatch):
    monkeypatch.setattr(algorithms, "_MOST_HELD", 0)
    monkeypatch.setattr(wspd, "_BATCH", 50)
    points = SETS["20-features"]
    plain.assert_minimum(plain.run(points, "gantao", 4), plain.reachability(points, 4))


@every_norm
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("min_samples", "slack"), [(1, 1.27), (5, 1 + 1e-9), (5, 1.27), (3, 50.0)])
def test_approximate_keys_keep_their_bound(name, min_samples, slack, norm):
    edges = plain.run(SETS[name], "memogfk", min_samples, norm, slack)
    plain.assert_spanning(edges, plain.reachability(SETS[name], min_samples, norm, slack))
    exact, keys = plain.prim(plain.reachability(SETS[name], min_samples, norm)), np.sort(edges[2])
    assert (exact / slack <= keys).all()
    assert (keys <= exact).all()


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("min_samples", [2, 3])
def test_an_emst_is_a_mutual_reachability_mst_up_to_three_samples(name, min_samples):
    u, v, _ = plain.run(SETS[name], "naive")
    keys = plain.reachability(SETS[name], min_samples)
    plain.assert_minimum((u, v, keys[u, v]), keys)


def test_an_emst_need_not_be_one_for_four_samples():
    points = np.random.default_rng(0).random((500, 2))
    u, v, _ = plain.run(points, "naive")
    keys = plain.reachability(points, 4)
    assert np.sort(keys[u, v]).sum() > plain.prim(keys).sum()


@pytest.mark.parametrize("algorithm", ["naive", "gfk", "boruvka"])
def test_a_decomposition_that_cannot_fit_is_refused(algorithm, monkeypatch):
    monkeypatch.setattr(algorithms, "free_bytes", lambda: 10_000)
    with pytest.raises(MemoryError, match="memogfk"):
        plain.run(SETS["blobs"], algorithm)


def test_distances_that_underflow_are_refused():
    with pytest.raises(ValueError, match="vanish"):
        plain.run(SETS["blobs"] * 1e-200, "naive")
