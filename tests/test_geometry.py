"""Metrics with parameters, and periodic boxes, on one node and in cells."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dask_hclust as dh
from tests.distances import around_a_box, assert_fits, in_cells
from tests.shapes import SHAPES, make
from tests.stages.checks import assert_same_but_for_ties

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*pile of equal rows"),
    pytest.mark.usefixtures("small_buckets"),
]
POINTS = make("blobs", 500, 3) * [1, 30, 0.2]
COVARIANCE = np.cov(POINTS.T)


@pytest.mark.parametrize(
    ("metric", "params"),
    [
        *(("minkowski", {"p": p}) for p in (1, 1.5, 3, 11, np.inf)),
        ("minkowski", {"p": 3, "w": [1, 0, 5]}),
        ("seuclidean", {"V": POINTS.var(axis=0)}),
        ("mahalanobis", {"VI": np.linalg.inv(COVARIANCE)}),
        ("correlation", {}),
        ("sqeuclidean", {}),
    ],
)
def test_scipys_distances_on_the_tree(metric, params, tmp_path):
    options = {"metric": metric, "metric_params": params}
    result = dh.hdbscan(POINTS, store=tmp_path, **options)
    assert "k-d tree" in result.attrs["seconds"]
    assert_fits(result, cdist(POINTS, POINTS, metric, **params), rtol=1e-7)
    assert_same_but_for_ties(in_cells(dh.hdbscan, POINTS, **options), result)
    predicted = dh.open_result(tmp_path).hclust.predict(POINTS, fitted=POINTS)
    np.testing.assert_array_equal(predicted.probabilities, result.probabilities)


def test_mahalanobis_takes_the_covariance_too():
    result = dh.hdbscan(POINTS, metric="mahalanobis", metric_params={"V": COVARIANCE})
    assert_fits(result, cdist(POINTS, POINTS, "mahalanobis", VI=np.linalg.inv(COVARIANCE)))


def test_a_constant_row_has_no_correlation():
    with pytest.warns(UserWarning, match="1 of the rows are constant"):
        result = dh.hdbscan(np.vstack([POINTS, [2, 2, 2], [np.inf] * 3]), metric="correlation")
    assert result.labels.values[-2:].tolist() == [-3, -2]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_periodic_box(shape):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    points = make(shape, 400, 3)
    periods = (np.ptp(points, axis=0) + 1e-3) * rng.choice([0.7, 1.0, np.inf], 3, p=[0.5, 0.3, 0.2])
    metric, order = [("euclidean", 2), ("manhattan", 1), ("chebyshev", np.inf)][rng.integers(3)]
    options = {"metric": metric, "boxsize": np.where(periods < np.inf, periods, 0)}
    options["min_samples"] = int(rng.choice([1, 4, 30]))
    result = dh.hdbscan(points, **options)
    with np.errstate(invalid="ignore"):  # along an open axis
        wrapped = np.where(periods < np.inf, points % periods % periods, points)
    assert_fits(result, around_a_box(wrapped, periods, order))
    assert_same_but_for_ties(in_cells(dh.hdbscan, points, 70, **options), result)


def test_a_cluster_on_the_faces_is_whole_in_cells_and_for_new_points(monkeypatch):
    monkeypatch.undo()
    points = np.random.default_rng(0).normal(np.repeat([[0], [50]], 20_000, axis=0), 1, (40_000, 3))
    result = dh.hdbscan(points, boxsize=100, min_cluster_size=500, min_samples=5)
    assert result.labels.values.tolist() == [0] * 20_000 + [1] * 20_000
    options = {"boxsize": 100, "min_cluster_size": 500, "min_samples": 5}
    assert_same_but_for_ties(in_cells(dh.hdbscan, points, 15_000, **options), result)
    new = result.hclust.predict([[99.9, 200.1, 0], [25, 25, 25]], fitted=points)
    assert (result.attrs["boxsize"], new.labels.values[0]) == ([100] * 3, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "seuclidean"}, "needs each feature's variance"),
        ({"metric": "seuclidean", "metric_params": {"V": [1, 2]}}, "for 2 features"),
        ({"metric": "mahalanobis"}, "either the covariance or its inverse"),
        ({"metric": "mahalanobis", "metric_params": {"V": np.ones((3, 3))}}, "positive definite"),
        ({"metric": "minkowski", "metric_params": {"p": 0}}, "above 0"),
        ({"metric": "minkowski", "metric_params": {"q": 2}}, "takes 'p' and 'w'"),
        ({"metric": "minkowski", "metric_params": {"p": 3}, "algorithm": "gantao"}, "algorithm="),
        ({"metric_params": {"p": 2}}, "takes none"),
        ({"boxsize": [1, 2]}, "each of the 3 features"),
        ({"boxsize": -1}, "boxsize must be"),
        ({"boxsize": 1, "metric": "cosine"}, "boxsize cannot be combined with metric='cosine'"),
        ({"boxsize": 1, "algorithm": "gantao"}, "cannot be combined with boxsize"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dh.hdbscan(POINTS, **options)


def test_powers_that_would_overflow_are_refused():
    with pytest.raises(ValueError, match="overflow"):
        dh.hdbscan(POINTS * 1e40, metric="minkowski", metric_params={"p": 9})


@pytest.mark.parametrize("p", [1.3, 1.5, 3, 3.7])
def test_minkowski_points_exactly_eps_apart_are_neighbours(p):
    options = {"min_samples": 2, "metric": "minkowski", "metric_params": {"p": p}}
    for eps in [*range(1, 12), 0.1, 0.7, 1e9]:
        points = [[0.0, 0.0], [eps, 0.0], [-eps * (1 + 1e-11), 0.0]]
        result = dh.dbscan(points, eps=eps, **options)
        assert result.labels.values.tolist() == [0, 0, -1]
        assert result.hclust.predict([[0.0, eps]], fitted=points).labels.item() == 0
        cut = dh.optics(points, **options).hclust.cut(eps, min_cluster_size=2)
        assert cut.values.tolist() == [0, 0, -1]
