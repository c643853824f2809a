"""`select`, `sweep` and `cut` give the same in many blocks as in one."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.result import read
from tests.shapes import make

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")


@pytest.fixture(params=["blobs", "lattice", "piles"])
def result(request):
    rng = np.random.default_rng(len(request.param))
    points = make(request.param, 300, 2)
    points[rng.integers(300, size=30)] = np.nan
    if request.param != "lattice":
        points[rng.integers(300, size=3)] = np.inf
    weights = rng.integers(1, 4, 300) * 2**21 if request.param == "piles" else None
    return dh.hdbscan(points, min_samples=3, sample_weight=weights)


def assert_same_in_blocks(result, ask):
    def outcome(of):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return ask(of.hclust), [str(warning.message) for warning in caught]
            except ValueError as error:
                return xr.Dataset(), str(error)

    expected, said = outcome(result)
    with dask.config.set({"hclust.query-memory": 0, "hclust.cell-size": 40}):
        found, also_said = outcome(result.chunk(point=70, position=33))
    xr.testing.assert_identical(found.compute(), expected)
    assert also_said == said


def test_select(result):
    options = {"min_cluster_size": 60, "allow_single_cluster": True}
    assert_same_in_blocks(result, lambda hclust: hclust.select(**options))


def test_sweep(result):
    assert_same_in_blocks(result, lambda hclust: hclust.sweep(min_cluster_size=[3, 2**40]))


@pytest.mark.parametrize("min_size", [1, 7])
def test_cut(result, min_size):
    for eps in (0, float(result.mst_weights.median()), 1e9):
        assert_same_in_blocks(result, lambda h, eps=eps: h.cut(eps, min_cluster_size=min_size))


@pytest.mark.parametrize(("wanted", "min_size"), [(1, 1), (3, 1), (2, 9), (500, 1), (1, 2**40)])
def test_cut_into_a_number_of_clusters(result, wanted, min_size):
    assert_same_in_blocks(result, lambda h: h.cut(n_clusters=wanted, min_cluster_size=min_size))


def test_a_result_of_cells_is_never_loaded(monkeypatch, tmp_path):
    points = make("blobs", 500, 2)
    with dask.config.set({"hclust.cell-size": 200}):
        dh.hdbscan(points, mst_on="cells", store=tmp_path / "result")
    expected = dh.hdbscan(points).hclust
    labels, cut = expected.select(min_cluster_size=20).labels, expected.cut(0.5)
    monkeypatch.setattr(read, "load", lambda *_: pytest.fail("a variable was loaded"))
    reopened = dh.open_result(tmp_path / "result").hclust
    np.testing.assert_array_equal(reopened.select(min_cluster_size=20).labels, labels)
    np.testing.assert_array_equal(reopened.cut(0.5), cut)


@pytest.mark.parametrize("seed", range(40))
def test_subtrees_give_the_whole_trees_clusters_and_numbers(seed):
    rng = np.random.default_rng(seed)
    points = make(rng.choice(["uniform", "blobs", "rounded", "piles"]), 900, 2, seed)
    weights = rng.integers(1, 4, 900) if seed % 4 == 0 else None
    fit = dh.hdbscan(points, min_samples=int(rng.integers(1, 5)), sample_weight=weights)
    levels = rng.choice(fit.node_birth_distance.values[1:], 2) if fit.sizes["node"] > 1 else [0, 1]
    options = {
        "min_cluster_size": int(rng.choice([2, 3, 5, 9])),
        "cluster_selection_method": rng.choice(["eom", "eom", "leaf"]).item(),
        "cluster_selection_epsilon": float(min(levels)) * (rng.random() < 0.5),
        "cluster_selection_epsilon_max": float(max(levels)) if rng.random() < 0.3 else None,
        "max_cluster_size": [None, 11, 60, 800][rng.integers(4)],
        "allow_single_cluster": bool(rng.integers(2)),
    }
    if options["cluster_selection_method"] == "leaf":
        del options["cluster_selection_epsilon_max"]
    expected = fit.hclust.select(**options)
    with dask.config.set({"hclust.query-memory": 0, "hclust.cell-size": rng.choice([90, 400])}):
        found = fit.chunk(point=500).hclust.select(**options)
    xr.testing.assert_identical(found.compute(), expected)
