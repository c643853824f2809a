"""Sparse rows that are too many to make dense give what the dense ones give."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist

import dask_hclust as dh

RNG = np.random.default_rng(0)
TOPICS = RNG.normal(size=(4, 90)) * (RNG.random((4, 90)) < 0.15)
DENSE = TOPICS.repeat(30, axis=0) * RNG.uniform(0.5, 1, (120, 90)) * (RNG.random((120, 90)) < 0.9)
MATRIX = sparse.csr_array(DENSE)
METRICS = ["l2", "cosine", "correlation", "canberra"]


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    monkeypatch.setattr("dask_hclust.query.fitted._DENSE_VALUES", 500)


@pytest.mark.parametrize(
    "options", [{}, {"scale": np.arange(90, 180)}, {"sample_weight": RNG.random(120)}]
)
@pytest.mark.parametrize("metric", METRICS)
def test_the_summary(metric, options):
    asked = dh.hdbscan(MATRIX, metric=metric, **options).hclust
    aggregate = {int(MATRIX.indices[0]): ["mean", "argmax"]}
    found, expected = (asked.summary(x, aggregate=aggregate) for x in (MATRIX.tocoo(), DENSE))
    assert found.sizes["cluster"] > 1
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    with pytest.raises(ValueError, match="not the input"):
        asked.summary(MATRIX[::-1])


@pytest.mark.parametrize("fitted", [DENSE, cdist(DENSE, DENSE)], ids=["dense", "distances"])
def test_the_summary_of_a_fit_that_was_not_sparse(fitted):
    asked = dh.hdbscan(fitted, metric=None if fitted is DENSE else "precomputed").hclust
    pd.testing.assert_frame_equal(*(asked.summary(x, as_frame=True) for x in (MATRIX, DENSE)))


@pytest.mark.parametrize("metric", METRICS)
def test_the_estimators_centres(metric):
    found, expected = (
        dh.HDBSCAN(metric=metric, store_centers="both").fit(x) for x in (MATRIX, DENSE)
    )
    np.testing.assert_allclose(found.centroids_, expected.centroids_, atol=1e-9)
    np.testing.assert_array_equal(found.medoids_, expected.medoids_)


def test_a_correlation_of_rows_without_zeros():
    dense = DENSE.copy()
    dense[0], dense[1], dense[2:9] = 0, 7, 1e6 + RNG.random((7, 90))
    with pytest.warns(UserWarning, match="2 of the rows are constant"):
        found, expected = (
            dh.emst(x, metric="correlation") for x in (sparse.csr_array(dense), dense)
        )
    np.testing.assert_allclose(found.mst_weights, expected.mst_weights, rtol=1e-8)


@pytest.mark.parametrize("metric", METRICS)
def test_no_row_is_made_dense(metric, monkeypatch):
    def toarray(matrix, *args, whole=sparse.csr_array.toarray):
        assert matrix.shape[0] < 10 or matrix.shape[1] < 10
        return whole(matrix, *args)

    monkeypatch.setattr(sparse.csr_array, "toarray", toarray)
    monkeypatch.delattr("dask_hclust.query.fitted._dense_in_blocks")
    dh.HDBSCAN(metric=metric, store_centers="both").fit(MATRIX).result_.hclust.summary(MATRIX)


@pytest.mark.parametrize("metric", METRICS)
def test_no_clusters(metric):
    asked = dh.hdbscan(MATRIX, metric=metric, min_cluster_size=100).hclust
    assert asked.summary(MATRIX).centroid.shape == (0, 90)
