"""Questions after a fit from distances, against the same questions after a fit from points."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import dask_hclust as dh

RNG = np.random.default_rng(0)
POINTS = np.repeat([[0, 0], [6, 0], [0, 7]], [90, 60, 40], 0) + RNG.normal(size=(190, 2))
NEW = np.vstack([RNG.uniform(-4, 11, (200, 2)), POINTS[:20]])
DISTANCES = cdist(POINTS, POINTS)
FORMS = {
    "dense": lambda new: cdist(new, POINTS),
    "lists": lambda new: KDTree(POINTS).query(new, 190),
    "twice": lambda new: tuple(np.tile(part, 2) for part in KDTree(POINTS).query(new, 190)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (dh.hdbscan, {"min_cluster_size": 15, "min_samples": 6}),
        (dh.hdbscan, {"min_cluster_size": 15, "sample_weight": RNG.integers(4, size=190)}),
        (dh.dbscan, {"eps": 0.6}),
    ],
)
def test_the_answers_of_the_points(form, fit, options):
    given, plain = fit(DISTANCES, metric="precomputed", **options), fit(POINTS, **options)
    for name in ("predict", "nearest_cluster", *["membership"] * (fit is dh.hdbscan)):
        expected = getattr(plain.hclust, name)(NEW, fitted=POINTS)
        xr.testing.assert_allclose(getattr(given.hclust, name)(form(NEW)), expected)
        own = getattr(given.hclust, name)(None, fitted=form(POINTS))
        expected, is_used = getattr(plain.hclust, name)(None, fitted=POINTS), plain.labels > -2
        xr.testing.assert_allclose(own.isel(point=is_used), expected.isel(point=is_used))
    predictor = pickle.loads(pickle.dumps(given.hclust.predictor()))
    xr.testing.assert_identical(predictor.predict(form(NEW)), given.hclust.predict(form(NEW)))
    xr.testing.assert_allclose(given.hclust.summary(POINTS), plain.hclust.summary(POINTS))


def test_pieces_take_new_rows_that_have_enough_neighbours():
    index = KDTree(points := np.vstack([POINTS[:90], POINTS[:40] + 99]))
    result = dh.hdbscan(index.query(points, 12), metric="precomputed", min_cluster_size=11)
    result = result.hclust.select(min_cluster_size=35)
    assert result.hclust.predict(index.query([[3, 3], [96, 96]], 12)).labels.values.tolist() == [
        0,
        1,
    ]
    for few in (index.query([[0, 0]], 3), sparse.csr_array((1, 130))):
        answer = result.hclust.predict(few)
        assert (answer.labels, answer.probabilities, answer.outlier_scores) == (-1, 0, 1)
        assert result.hclust.membership(few).values.tolist() == [[1, 0, 0]]


def test_a_graph_need_not_link_a_row_to_itself():
    distances, neighbours = KDTree(POINTS).query(POINTS, range(2, 20))
    where = np.arange(190) > 2
    result = dh.hdbscan(graph := (neighbours, distances), metric="precomputed", where=where)
    shares = result.hclust.membership(fitted=graph)
    assert shares[:3].isnull().all()
    np.testing.assert_array_equal(shares[3:].idxmax("cluster"), result.labels[3:])


def test_refusals():
    asked = dh.hdbscan(DISTANCES, metric="precomputed").hclust
    for call, message in [
        (lambda: asked.predict(NEW), "distances to the fitted rows"),
        (lambda: asked.predict(-DISTANCES), "similarities"),
        (lambda: asked.predict(DISTANCES, fitted=DISTANCES), "without fitted"),
        (lambda: asked.predict(KDTree(NEW).query(NEW, 3)), "the fit had only 190"),
        (lambda: asked.membership(), "pass only fitted"),
        (lambda: asked.membership(fitted=DISTANCES[:9]), "9 rows"),
        (lambda: asked.predictor(DISTANCES), "needs no fitted"),
        (lambda: asked.summary(NEW), "220 rows"),
        (lambda: asked.summary(np.where(POINTS[0] == POINTS, np.nan, POINTS)), "holds a NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
