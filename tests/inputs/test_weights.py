"""Weights that are fractions or zero."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import dask_hclust as dh
from tests.distances import assert_fits, in_cells
from tests.shapes import make
from tests.stages.checks import assert_same_but_for_ties

pytestmark = pytest.mark.usefixtures("small_buckets")
RNG = np.random.default_rng(0)
POINTS = make("blobs", 500, 2)
AREAS = np.cos(RNG.uniform(0, 1.57, 500)) * (RNG.random(500) < 0.8)


def test_quarters_give_what_four_times_the_sizes_give(tmp_path):
    counts = RNG.integers(1, 8, 500)
    whole = dh.hdbscan(POINTS, sample_weight=counts, min_cluster_size=80, min_samples=20)
    dh.hdbscan(POINTS, sample_weight=counts / 4, min_cluster_size=20, min_samples=5, store=tmp_path)
    result = dh.open_result(tmp_path)
    for ours, theirs in [
        (result, whole),
        (
            result.hclust.select(min_cluster_size=9, max_cluster_size=50),
            whole.hclust.select(min_cluster_size=36, max_cluster_size=200),
        ),
    ]:
        for name, variable in theirs.data_vars.items():
            weighs = name == "sample_weight" or name.endswith(("_size", "_stability"))
            np.testing.assert_array_equal(ours[name], variable / 4 if weighs else variable, name)
    cut = result.hclust.cut(0.1, min_cluster_size=3)
    xr.testing.assert_equal(cut, whole.hclust.cut(0.1, min_cluster_size=12))
    xr.testing.assert_equal(result.hclust.predict(POINTS, fitted=POINTS).labels, result.labels)
    assert result.hclust.plot_condensed_tree().collections


@pytest.mark.parametrize("min_samples", [1, 3, 25])
@pytest.mark.parametrize(
    "weights", [AREAS, RNG.integers(3, size=500), AREAS * (POINTS[:, 0] > np.median(POINTS[:, 0]))]
)
def test_the_definition_on_every_route_and_in_any_row_order(weights, min_samples):
    options = {"min_samples": min_samples, "min_cluster_size": 8}
    result = dh.hdbscan(POINTS, sample_weight=weights, **options)
    points, own = POINTS[weights > 0], weights[weights > 0]
    assert_fits(
        without := dh.hdbscan(points, sample_weight=own, **options), cdist(points, points), own
    )
    np.testing.assert_array_equal(result.probabilities[weights > 0], without.probabilities)
    assert (result.labels[weights == 0] == -3).all()
    sums = np.bincount(result.labels.values + 3, weights)[3:]
    np.testing.assert_allclose(result.cluster_size, sums, rtol=1e-6)
    lazy = {"sample_weight": da.from_array(weights, 99), **options}
    assert_same_but_for_ties(in_cells(dh.hdbscan, da.from_array(POINTS, 120), 70, **lazy), result)
    order = RNG.permutation(500)
    shuffled = dh.hdbscan(POINTS[order], sample_weight=weights[order], **options)
    for name in ("probabilities", "outlier_scores"):
        np.testing.assert_array_equal(shuffled[name], result[name][order])


def test_ten_tenths_make_one():
    core = dh.core_distances(
        np.arange(30.0)[:, None], sample_weight=np.full(30, 0.1), min_samples=1
    )
    assert core[0] == 9


def test_embeddings_with_fractions():
    points, weights = RNG.normal(size=(1100, 40)), RNG.integers(1, 5, size=1100) / 4
    assert_fits(dh.hdbscan(points, sample_weight=weights), cdist(points, points), weights)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (AREAS / 1000, r"usable rows that weigh 0\.\d+ .*, fewer than min_samples=5"),
        (AREAS * 2.5e13, "too much beside"),
    ],
)
def test_refusals(weights, message):
    with pytest.raises(ValueError, match=message):
        dh.hdbscan(POINTS, sample_weight=weights)


@pytest.mark.parametrize("min_samples", [2, 10, 40])
@pytest.mark.parametrize("kind", ["even", "heavy tail", "light on one side"])
@pytest.mark.parametrize("step", [1e-9, 0.1, 1])
def test_core_distances_are_where_the_weights_add_up(min_samples, kind, step):
    rng = np.random.default_rng(min_samples)
    points = np.round(rng.uniform(0, 12, (1500, 3)) / step) * step
    weights = {
        "even": rng.uniform(0.2, 2, 1500),
        "heavy tail": rng.lognormal(0, 2, 1500),
        "light on one side": 0.05 + points[:, 0] ** 2 / 50,
    }[kind]
    weights = np.ceil(weights * 64) / 64  # which add up without rounding
    distances = np.sqrt(np.square(points[:, None] - points).sum(axis=2))
    order = distances.argsort(axis=1)
    ranks = (weights[order].cumsum(axis=1) < min_samples).sum(axis=1)
    expected = np.sort(distances, axis=1)[np.arange(1500), ranks]
    found = dh.core_distances(points, min_samples=min_samples, sample_weight=weights)
    assert (found.values == expected).all()
