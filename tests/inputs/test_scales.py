"""`scale=` gives what dividing the points first gives."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import dask_hclust as dh
from dask_hclust.inputs import scales

each = pytest.mark.parametrize
SCALE = np.array([0.7, 1000, 0.01])
POINTS = np.random.default_rng(0).normal(np.repeat([1, 6, 12], 70)[:, None], 1, (210, 3)) * SCALE
FRAME = pd.DataFrame(POINTS, columns=list("xyz"))


@each(
    "options",
    [
        {},
        {"metric": "cosine"},
        {"metric": "correlation"},
        {"metric": "seuclidean", "metric_params": {"V": [1, 2, 3]}},
        {"metric": "canberra"},
        {"mst_on": "cells"},
    ],
    ids=str,
)
@each("call", [dh.hdbscan, lambda *points, **options: dh.dbscan(*points, eps=0.9, **options)])
def test_the_same_as_dividing_first(call, options):
    xr.testing.assert_equal(call(POINTS, scale=SCALE, **options), call(POINTS / SCALE, **options))


def test_wide_sparse_rows():
    matrix = sparse.random(60, 100, 0.1, "csr", random_state=0)
    for metric in "euclidean", "braycurtis":
        found = dh.core_distances(matrix, scale="std", metric=metric)
        divided = matrix.toarray() / found.attrs["scale"]
        np.testing.assert_allclose(found, dh.core_distances(divided, metric=metric))
    spread = matrix.toarray().std(axis=0)
    np.testing.assert_allclose(found.attrs["scale"], np.where(spread, spread, 1))


def test_a_box_is_in_the_points_own_units(tmp_path):
    box = np.array([7.0, 9000, 0])
    dh.hdbscan(POINTS, scale=SCALE, boxsize=box, store=tmp_path / "r")
    found, expected = (
        dh.open_result(tmp_path / "r"),
        dh.hdbscan(POINTS / SCALE, boxsize=box / SCALE),
    )
    np.testing.assert_array_equal(found.mst_weights, expected.mst_weights)
    assert found.attrs["boxsize"] == box.tolist()
    np.testing.assert_array_equal(found.hclust.predict(POINTS, fitted=POINTS).labels, found.labels)


def test_a_saved_result_takes_unscaled_points(tmp_path):
    dh.hdbscan(FRAME, scale={"z": 0.01, "y": 1000}, store=tmp_path / "r")
    found, divided = dh.open_result(tmp_path / "r"), FRAME / [1, 1000, 0.01]
    expected = dh.hdbscan(divided)
    assert found.attrs["scale"] == [1, 1000, 0.01]
    for question in "predict", "membership", "nearest_cluster":
        xr.testing.assert_equal(
            getattr(found.hclust, question)(FRAME[::9] * 2, fitted=FRAME),
            getattr(expected.hclust, question)(divided[::9] * 2, fitted=divided),
        )
    predictor = pickle.loads(pickle.dumps(found.hclust.predictor(FRAME)))
    np.testing.assert_array_equal(predictor(FRAME).labels, expected.labels)


def test_names_numbers_and_vectors():
    def scale_of(points, scale, **options):
        return dh.core_distances(points, scale=scale, **options).attrs["scale"]

    assert scale_of(POINTS, {2: 5}, columns=[2, 0]) == [5, 1]
    assert scale_of(FRAME, FRAME.std()[::-1]) == FRAME.std().tolist()
    assert scale_of(FRAME, {"y": "std"}) == pytest.approx([1, POINTS[:, 1].std(), 1])
    assert scale_of(FRAME[["x"]].assign(v=list(POINTS[:, 1:])), {"v": 3}) == [1, 3, 3]


def test_std_counts_weights_and_usable_rows_for_any_chunks(monkeypatch):
    monkeypatch.setattr(scales, "BLOCK_VALUES", 16 * 32)
    points = np.c_[POINTS + 1e6, np.full(len(POINTS), 0.1)]
    points[:40, 0], points[100, 1] = np.nan, np.inf
    weights = np.arange(len(points)) % 4
    rows = np.repeat(points, weights, axis=0)
    found = dh.core_distances(points, scale="std", sample_weight=weights).attrs["scale"]
    assert found[:3] == pytest.approx(rows[np.isfinite(rows).all(axis=1), :3].std(axis=0), rel=1e-8)
    assert found[3] == 1
    for length, counts in (13, weights), (101, da.from_array(weights, 50)):
        lazy = da.from_array(points, (length, 2))
        assert dh.core_distances(lazy, scale="std", sample_weight=counts).attrs["scale"] == found


def test_a_checkpoint_of_another_scale_is_not_resumed(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("dask_hclust.fit.driver.save_result", lambda *_, **__: None)
        dh.hdbscan(POINTS, scale=[1, 2, 3], store=tmp_path / "r")
        assert "resumed_from" in dh.hdbscan(POINTS, scale=[1, 2, 3], store=tmp_path / "r").attrs
    assert "resumed_from" not in dh.hdbscan(POINTS, scale=SCALE, store=tmp_path / "r").attrs


@each(
    ("options", "message"),
    [
        ({"scale": [1, 2]}, "2 divisors for the 3 features"),
        ({"scale": [1, 0, 1]}, "'y' must be finite and above 0"),
        ({"scale": [1, np.nan, 1]}, "'y' must be finite"),
        ({"scale": {"w": 1}}, "names 'w'"),
        ({"scale": {"x": "5min"}}, "holds no times"),
        ({"scale": "mad"}, "must be 'std'"),
        ({"scale": [1e-300, 1, 1]}, "overflow"),
        ({"scale": "std", "metric": "precomputed"}, "precomputed"),
        ({"scale": "std", "metric": "great_circle", "columns": ["x", "z"]}, "metric='earth'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dh.hdbscan(FRAME, **options)
