"""A predictor that keeps its tree, and the outlier scores of new points."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.query import searches
from tests.shapes import make

POINTS = make("blobs", 600, 2)
FRAME = pd.DataFrame(POINTS, columns=["a", "b"])
NEW = np.random.default_rng(0).normal(POINTS[:200], 0.5)


def test_it_answers_as_predict_does_without_building_the_tree_again(monkeypatch):
    result = dh.hdbscan(FRAME, min_cluster_size=20)
    expected = result.hclust.predict(NEW, fitted=FRAME)
    predictor = pickle.loads(pickle.dumps(result.hclust.predictor(FRAME)))
    monkeypatch.delattr(searches, "build_tree")
    xr.testing.assert_identical(predictor.predict(NEW), expected)
    xr.testing.assert_identical(predictor(da.from_array(NEW, 70)).compute(), expected)
    xr.testing.assert_identical(predictor.predict(NEW[7:8]), expected.isel(point=[7]))
    swapped = predictor.predict(pd.DataFrame(NEW[:, ::-1], columns=["b", "a"]))
    np.testing.assert_array_equal(swapped.outlier_scores, expected.outlier_scores)
    with pytest.raises(ValueError, match="3 features"):
        predictor.predict(np.ones((1, 3)))


def test_fitted_rows_keep_their_outlier_scores_and_far_ones_approach_one():
    result = dh.hdbscan(POINTS, min_cluster_size=20, min_samples=5)
    predictor = result.hclust.predictor(POINTS)
    np.testing.assert_array_equal(predictor.predict(POINTS).outlier_scores, result.outlier_scores)
    far = POINTS.max(axis=0) + np.array([[1e2], [1e4], [np.nan]])
    scores = predictor.predict(far).outlier_scores.values
    distances = np.sort(np.linalg.norm(POINTS - far[:2, None], axis=2))[:, 3]
    np.testing.assert_allclose(
        scores, [*1 - result.node_last_distance.min().item() / distances, np.nan]
    )


def test_a_result_without_leave_nodes_still_predicts():
    answer = dh.hdbscan(POINTS).drop_vars("leave_node").hclust.predict(NEW, fitted=POINTS)
    assert list(answer) == ["labels", "probabilities"]
