"""The subclass of the hdbscan package's estimator, against its parent."""

import pickle

import hdbscan
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from dask_hclust.compat import HDBSCAN

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
RNG = np.random.default_rng(0)
POINTS = np.vstack([c + RNG.normal(size=(100, 2)) for c in [(20, 20), (27, 20), (22, 29)]])


def both(points=POINTS, **options):
    options = {"min_cluster_size": 15, "min_samples": 1, "algorithm": "generic"} | options
    return [kind(**options).fit(points) for kind in (HDBSCAN, hdbscan.HDBSCAN)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "minkowski", "p": 3},
        {"metric": "seuclidean"},
        {"metric": "mahalanobis", "VI": np.diag([1.0, 2.0])},
        {"metric": "precomputed", "points": cdist(POINTS, POINTS)},
        {"match_reference_implementation": True, "min_samples": 2},
        {"points": np.vstack([[np.nan, 0], POINTS])},
    ],
)
def test_the_parents_result_without_ties(options):
    ours, theirs = both(**options)
    assert adjusted_rand_score(ours.labels_, theirs.labels_) == 1
    np.testing.assert_allclose(ours.probabilities_, theirs.probabilities_)
    np.testing.assert_allclose(ours.outlier_scores_, theirs.outlier_scores_)


def test_a_row_without_a_direction_is_noise():
    with pytest.warns(UserWarning, match="all zeros"):
        model = HDBSCAN(15, metric="cosine").fit(np.vstack([[0, 0], POINTS]))
    assert model.labels_.tolist() == [-1, *HDBSCAN(15, metric="cosine").fit_predict(POINTS)]


def test_min_samples_does_not_count_the_point_itself():
    ours, theirs = both(min_samples=7)
    np.testing.assert_allclose(*(m.single_linkage_tree_.to_numpy()[:, 2] for m in (ours, theirs)))


def test_the_packages_own_functions_take_it_and_its_search_never_runs(monkeypatch):
    monkeypatch.delattr(hdbscan.hdbscan_, "hdbscan")
    model = clone(HDBSCAN(15, prediction_data=True, gen_min_span_tree=True)).fit(POINTS)
    model = pickle.loads(pickle.dumps(model))
    assert hdbscan.approximate_predict(model, POINTS[:1])[0] == model.labels_[0]
    assert hdbscan.all_points_membership_vectors(model).shape == (300, 3)
    assert model.minimum_spanning_tree_.to_numpy().shape == (299, 3)
    assert 0 < model.relative_validity_ < 1
    assert len(model.outlier_scores_) == 300
    assert len(model.fit(POINTS[:200]).outlier_scores_) == 200


def predicted(points, new, **options):
    model = pickle.loads(pickle.dumps(HDBSCAN(15, prediction_data=True, **options).fit(points)))
    return np.c_[*hdbscan.approximate_predict(model, new), hdbscan.membership_vector(model, new)]


def test_prediction_under_the_fitted_metric_and_after_missing_rows():
    new, gappy = POINTS[::9] + 0.1, np.insert(POINTS, [3, 170], np.nan, axis=0)
    plain = predicted(POINTS, new, metric="manhattan")
    np.testing.assert_allclose(predicted(POINTS, new, metric="minkowski", p=1), plain)
    np.testing.assert_allclose(predicted(gappy, new, metric="manhattan"), plain)
    around = POINTS - POINTS.mean(axis=0)
    labels = HDBSCAN(15, metric="cosine").fit_predict(around)
    assert (predicted(around, 9 * around, metric="cosine")[:, 0] == labels).mean() > 0.95


def test_the_native_result_has_every_row():
    model = HDBSCAN(15, min_samples=1).fit(points := np.vstack([[np.nan, 0], POINTS]))
    assert adjusted_rand_score(model.labels_[1:], model.result_.labels[1:]) == 1
    assert model.result_.hclust.membership(POINTS[:2], fitted=points).shape == (2, 4)


def test_max_dist_joins_a_row_with_few_neighbours():
    distances = cdist(POINTS, POINTS)
    distances[0, 2:] = distances[2:, 0] = 0
    model = HDBSCAN(15, metric="precomputed", max_dist=99.0).fit(sparse.csr_matrix(distances))
    assert model.single_linkage_tree_.to_numpy()[-1, 2] == 99


@pytest.mark.parametrize(
    ("name", "value"), [("alpha", 1.3), ("min_samples", 1.5), ("algorithm", "a")]
)
def test_refusals(name, value):
    with pytest.raises(ValueError, match=name):
        HDBSCAN(**{name: value}).fit(POINTS)
