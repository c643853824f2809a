"""The estimator, against scikit-learn's own and its checks."""

import pickle
from inspect import signature

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import cluster
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from dask_hclust import HDBSCAN

RNG = np.random.default_rng(0)
POINTS = np.vstack([c + RNG.normal(size=(100, 2)) for c in [(20, 20), (25, 20), (22, 28)]])
# Up to min_samples=2 no weights tie, so the two libraries must agree.
OPTIONS = {"min_cluster_size": 15, "min_samples": 2, "copy": True}


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_checks():
    check_estimator(HDBSCAN())


@pytest.mark.filterwarnings("ignore")
def test_passes_them_on_distances():
    # These pass features whatever the metric, so scikit-learn's own class fails them too.
    failing = dict.fromkeys(["check_clustering", "check_estimators_nan_inf"], "not square")
    check_estimator(HDBSCAN(metric="precomputed"), expected_failed_checks=failing)


@pytest.mark.parametrize("include_self", [False, True])
def test_min_samples_on_a_graph_counts_stored_entries(include_self):
    near = kneighbors_graph(POINTS, 150, include_self=include_self)
    rows, columns = (near + near.T).nonzero()
    graph = sparse.csr_array((cdist(POINTS, POINTS)[rows, columns], (rows, columns)))
    ours, theirs = (
        np.sort(kind(metric="precomputed", copy=True).fit(graph)._single_linkage_tree_["value"])
        for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    np.testing.assert_allclose(ours, theirs)


def test_predicts_after_its_input_has_changed():
    model = HDBSCAN(**OPTIONS).fit(points := POINTS.copy())
    points *= 2
    np.testing.assert_array_equal(model.predict(POINTS), model.labels_)


def test_takes_scikit_learns_parameters_in_their_order():
    theirs = cluster.HDBSCAN().get_params()
    assert HDBSCAN().get_params() == theirs | {"copy": True}
    assert list(signature(HDBSCAN).parameters) == list(signature(cluster.HDBSCAN).parameters)
    HDBSCAN(**theirs).fit(POINTS)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine", "haversine"])
def test_fitted_attributes_equal_scikit_learns(metric):
    options, points = {**OPTIONS, "metric": metric, "store_centers": "both"}, POINTS / 100
    ours, theirs = HDBSCAN(**options).fit(points), cluster.HDBSCAN(**options).fit(points)
    assert adjusted_rand_score(ours.labels_, theirs.labels_) == 1
    np.testing.assert_allclose(ours.probabilities_, theirs.probabilities_, atol=1e-5)
    order = [theirs.labels_[ours.labels_ == label][0] for label in range(len(ours.medoids_))]
    expected = theirs.centroids_[order]
    if metric == "haversine":  # theirs is a mean of angles, which is wrong on a sphere
        weights = ours.probabilities_ * (ours.labels_ == np.arange(len(order))[:, None])
        lat, lon = points.T
        x, y, z = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)] @ weights.T
        expected = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    np.testing.assert_allclose(ours.centroids_, expected, rtol=1e-6)
    np.testing.assert_array_equal(ours.medoids_, theirs.medoids_[order])


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev", "sqeuclidean"])
def test_medoids_of_large_clusters_are_those_of_all_pairs(metric):
    points = np.random.default_rng(1).exponential(size=(1600, 3)).round(1)
    points[::2] += 30
    model = HDBSCAN(500, 5, metric=metric, store_centers="medoid").fit(points)
    assert len(model.medoids_) == 2
    for label, medoid in enumerate(model.medoids_):
        own, weights = points[model.labels_ == label], model.probabilities_[model.labels_ == label]
        np.testing.assert_array_equal(medoid, own[(cdist(own, own, metric) @ weights).argmin()])


def test_rows_that_are_not_finite():
    points = np.ma.array(POINTS.copy())
    points[0, 0], points[1, 0], points[2, 0] = np.nan, np.inf, np.ma.masked
    ours = HDBSCAN(**OPTIONS, store_centers="both").fit(points)
    assert ours.labels_[:3].tolist() == ours.dbscan_clustering(1)[:3].tolist() == [-3, -2, -3]
    np.testing.assert_array_equal(ours.probabilities_[:3], [np.nan, 0, np.nan])
    assert np.isfinite(ours.centroids_).all()


@pytest.mark.parametrize("distance", [0.25, 0.5, 0.7, np.inf])
def test_dbscan_clustering_equals_scikit_learns_even_at_a_tie(distance):
    points = np.unique(np.round(POINTS * 4) / 4, axis=0)
    ours, theirs = (
        kind(copy=True).fit(points).dbscan_clustering(distance)
        for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    assert ((ours == -1) == (theirs == -1)).all()
    assert adjusted_rand_score(ours, theirs) == 1


def test_in_a_pipeline():
    ours, theirs = (
        make_pipeline(StandardScaler(), kind(**OPTIONS, n_jobs=-1)).fit_predict(POINTS)
        for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    assert adjusted_rand_score(ours, theirs) == 1


def test_latitude_is_found_by_name():
    options = {**OPTIONS, "metric": "great_circle", "store_centers": "medoid"}
    named = HDBSCAN(**options).fit(pd.DataFrame({"lon": POINTS[:, 1], "lat": POINTS[:, 0]}))
    plain = HDBSCAN(**options).fit(POINTS)
    assert named.feature_names_in_.tolist() == ["lon", "lat"]
    np.testing.assert_array_equal(named.probabilities_, plain.probabilities_)
    np.testing.assert_array_equal(named.medoids_, plain.medoids_[:, ::-1])


def test_a_refit_leaves_no_old_centres():
    model = HDBSCAN(min_cluster_size=200, store_centers="both").fit(POINTS)
    assert model.centroids_.shape == model.medoids_.shape == (0, 2)
    assert not hasattr(model.set_params(store_centers=None).fit(POINTS), "medoids_")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 2.0),
        ("algorithm", "prims"),
        ("leaf_size", 0),
        ("metric", "nearness"),
        ("metric_params", {"p": 3}),
        ("store_centers", "mean"),
        ("n_jobs", 0),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        HDBSCAN(**{name: value}).fit(POINTS)


@pytest.mark.parametrize(
    "hints", [{"algorithm": "brute"}, {"algorithm": "ball_tree", "leaf_size": 3}]
)
def test_hints_change_nothing(hints):
    hinted, plain = HDBSCAN(**hints).fit(POINTS), HDBSCAN().fit(POINTS)
    np.testing.assert_array_equal(hinted.probabilities_, plain.probabilities_)


def test_a_pipeline_predicts_also_after_pickling():
    pipeline = make_pipeline(StandardScaler(), HDBSCAN(**OPTIONS)).fit(POINTS)
    for model in (
        pickle.loads(pickle.dumps(pipeline)),
        pipeline,
        pickle.loads(pickle.dumps(pipeline)),
    ):
        np.testing.assert_array_equal(model.predict(POINTS), pipeline[-1].labels_)
        assert model.predict([[20, 20], [99, 99]]).tolist() == [
            np.median(pipeline[-1].labels_[:100]),
            -1,
        ]


def test_an_estimator_that_was_pickled_without_its_points():
    model = HDBSCAN().fit(POINTS)
    del model._for_predict
    np.testing.assert_array_equal(model.outlier_scores_, model.result_.outlier_scores)
    with pytest.raises(ValueError, match="Fit it again"):
        model.predict(POINTS)


def test_weights_count_as_repeated_rows_also_in_the_centres():
    counts, options = np.arange(300) % 3 + 1, {"min_cluster_size": 30, "store_centers": "both"}
    weighted = HDBSCAN(**options).fit(POINTS, sample_weight=counts)
    repeated = HDBSCAN(**options).fit(np.repeat(POINTS, counts, axis=0))
    np.testing.assert_array_equal(np.repeat(weighted.labels_, counts), repeated.labels_)
    np.testing.assert_allclose(weighted.centroids_, repeated.centroids_)
    np.testing.assert_array_equal(weighted.medoids_, repeated.medoids_)


@pytest.mark.parametrize(
    ("options", "convert"),
    [
        ({"metric": "precomputed"}, lambda points: cdist(points, points)),
        ({"metric": "minkowski", "metric_params": {"p": 3}}, np.asarray),
        ({"metric": "canberra"}, np.asarray),
        ({"metric": "nan_euclidean"}, lambda points: np.vstack([points, [np.nan, 20]])),
        ({}, sparse.csr_array),
    ],
)
def test_other_distances_give_scikit_learns_labels(options, convert):
    ours, theirs = (
        kind(**OPTIONS, **options).fit(convert(POINTS)) for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    assert adjusted_rand_score(ours.labels_, theirs.labels_) == 1


def test_needs_a_fit():
    with pytest.raises(NotFittedError):
        HDBSCAN().dbscan_clustering(1)


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        pyarrow.Table.from_pandas,
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.assign(name="a"),
        lambda frame: frame.astype(str),
        lambda frame: xr.DataArray(frame, dims=("node", "axis")),
        lambda frame: geopandas.GeoSeries.from_xy(frame.lon, frame.lat, crs=4326),
    ],
)
def test_names_are_read_as_the_function_reads_them(convert):
    options = {**OPTIONS, "metric": "great_circle", "store_centers": "medoid"}
    named = HDBSCAN(**options).fit(convert(pd.DataFrame(POINTS[:, ::-1], columns=["lon", "lat"])))
    plain = HDBSCAN(**options).fit(POINTS)
    np.testing.assert_allclose(named.probabilities_, plain.probabilities_)
    np.testing.assert_allclose(named.medoids_, plain.medoids_[:, ::-1])


def test_a_remedy_is_in_the_estimators_terms():
    with pytest.raises(ValueError, match=r"as in X\[\['lat', 'lon'\]\]"):
        HDBSCAN(metric="great_circle").fit(pd.DataFrame(POINTS, columns=["id", "lat"]))
