"""DBSCAN against its definition, on every route."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN

import dask_hclust as dh
from dask_hclust.fit import cells, one_node, run
from tests.distances import around_a_box, in_cells
from tests.shapes import SHAPES, make

pytestmark = pytest.mark.usefixtures("small_buckets")
POINTS = make("blobs", 600, 3)
EPS = float(np.median(np.sort(cdist(POINTS, POINTS))[:, 4]))


def plain_dbscan(points, distances, eps, min_samples, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    is_near = distances <= eps
    is_core = is_near @ weights >= min_samples
    group = connected_components(is_near & np.outer(is_core, is_core), directed=False)[1]
    by_place = np.lexsort(points.T[::-1])
    nearest = by_place[np.where(is_near & is_core, distances, np.inf)[:, by_place].argmin(axis=1)]
    group = np.where((is_near & is_core).any(axis=1), group[nearest], -1)
    found = sorted(
        set(group) - {-1}, key=lambda g: (-weights[group == g].sum(), np.argmax(group == g))
    )
    labels = np.array([found.index(g) if g >= 0 else -1 for g in group])
    return labels, is_core, [weights[group == g].sum() for g in found]


def assert_is(result, expected):
    for name, values in zip(["labels", "is_core", "cluster_size"], expected, strict=True):
        np.testing.assert_array_equal(result[name], values, err_msg=name)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_the_definition_on_one_node_and_in_cells(shape, seed):
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    points = make(shape, int(rng.integers(100, 500)), int(rng.integers(1, 5)), seed)
    metric = rng.choice(["euclidean", "cityblock", "chebyshev"]).item()
    distances, min_samples = cdist(points, points, metric), int(rng.choice([1, 3, 8, 40]))
    eps = rng.choice(np.sort(distances)[:, rng.choice([1, min_samples, 60])])  # a tie, on purpose
    weights = [None, rng.integers(1, 4, len(points)), rng.integers(1, 9, size=len(points)) / 4][
        seed
    ]
    options = {"eps": eps, "min_samples": min_samples, "metric": metric, "sample_weight": weights}
    expected = plain_dbscan(points, distances, eps, min_samples, weights)
    assert_is(result := dh.dbscan(points, n_threads=3, **options), expected)
    xr.testing.assert_equal(in_cells(dh.dbscan, da.from_array(points, 77), 90, **options), result)
    np.testing.assert_array_equal(result.hclust.predict(points, fitted=points).labels, expected[0])


def test_scikit_learns_core_points_and_noise():
    result, peer = dh.dbscan(POINTS, eps=EPS), DBSCAN(EPS).fit(POINTS)
    np.testing.assert_array_equal(np.flatnonzero(result.is_core), peer.core_sample_indices_)
    np.testing.assert_array_equal(result.labels == -1, peer.labels_ == -1)


def test_around_a_box():
    points = POINTS % 3
    expected = plain_dbscan(points, around_a_box(points, 3), 0.25, 4)
    assert_is(dh.dbscan(points, eps=0.25, min_samples=4, boxsize=3), expected)
    assert_is(in_cells(dh.dbscan, points, eps=0.25, min_samples=4, boxsize=3), expected)


@pytest.mark.parametrize("wrap", [np.asarray, lambda d: sparse.csr_array(d * (d <= 2 * EPS))])
def test_given_distances(wrap):
    result = dh.dbscan(wrap(cdist(POINTS, POINTS)), eps=EPS, metric="precomputed")
    xr.testing.assert_equal(result, dh.dbscan(POINTS, eps=EPS))


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_stored_result_with_missing_rows_predicts_and_plots(tmp_path, mst_on):
    points = np.vstack([[[np.nan] * 3, [np.inf] * 3], POINTS])
    result = dh.dbscan(da.from_array(points, 200), eps=EPS, store=tmp_path, mst_on=mst_on)
    expected = dh.dbscan(POINTS, eps=EPS)
    assert result.labels.values.tolist() == [-3, -2, *expected.labels.values]
    assert result.is_core.values.tolist() == [False, False, *expected.is_core.values]
    predictor = pickle.loads(pickle.dumps(result.hclust.predictor(points)))
    core = POINTS[np.argmax(expected.is_core.values & (expected.labels.values == 0))]
    assert predictor.predict([core + EPS / 1e6, core + 1e4]).labels.values.tolist() == [0, -1]
    assert (result.hclust.nearest_cluster(fitted=points).labels[2:] >= 0).all()
    assert result.hclust.plot_points(points).has_data()
    for ask in (result.hclust.select, result.hclust.plot_reachability):
        with pytest.raises(ValueError, match="dbscan builds no hierarchy"):
            ask()


def test_too_few_points_are_noise():
    result = dh.dbscan(POINTS[:3], eps=99)
    assert (result.labels.values.tolist(), result.sizes["cluster"]) == ([-1] * 3, 0)
    assert result.hclust.predict(POINTS[:1], fitted=POINTS[:3]).labels == -1


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_long_quadratic_fit_says_so(monkeypatch, mst_on):
    monkeypatch.setattr(run, "_WORTH_A_WARNING", -1)
    monkeypatch.setattr(cells, "may_be_quadratic", lambda *_: True)
    monkeypatch.setattr(one_node, "may_be_quadratic", lambda *_: True)
    with pytest.warns(UserWarning, match="all pairs of its 600 points"):
        dh.dbscan(POINTS, mst_on=mst_on, eps=EPS)


def test_refusals(monkeypatch):
    monkeypatch.setattr(cells, "_LEAST_REFUSED", 0)
    with pytest.raises(MemoryError, match="twice eps of it hold 600 points"):
        in_cells(dh.dbscan, POINTS, 100, eps=1e3)
    with pytest.raises(ValueError, match="dbscan takes mst_on="):
        dh.dbscan(POINTS, eps=1, mst_on="worker")
    with pytest.raises(ValueError, match="eps must be finite"):
        dh.dbscan(POINTS, eps=-1)
