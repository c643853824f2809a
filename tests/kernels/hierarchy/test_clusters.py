"""Condensing, selection and scores, held against the definition and the hdbscan package."""

import itertools

import numpy as np
import pytest
from hdbscan import HDBSCAN
from sklearn.metrics import adjusted_rand_score

import dask_hclust as dh
from tests import reference
from tests.shapes import SHAPES, make

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")


@pytest.mark.parametrize("method", ["eom", "leaf"])
@pytest.mark.parametrize("shape", SHAPES)
def test_labels_and_scores_are_the_definitions(short_slices, shape, method):
    for seed, (min_size, min_samples) in enumerate([(2, 1), (5, 5), (12, 3), (60, 8), (251, 2)]):
        result = dh.hdbscan(
            make(shape, 250, 2, seed),
            min_cluster_size=min_size,
            min_samples=min_samples,
            cluster_selection_method=method,
        )
        tree = result.mst_edges.values, result.mst_weights.values
        labels, probabilities, outlier_scores = reference.flat_clustering(*tree, min_size, method)
        np.testing.assert_array_equal(result.labels, labels)
        np.testing.assert_allclose(result.probabilities, probabilities, atol=1e-14)
        np.testing.assert_allclose(result.outlier_scores, outlier_scores, atol=1e-14)
        np.testing.assert_array_equal(result.cluster_size, np.bincount(labels[labels >= 0]))

        root = reference.condense(*tree, min_size)
        family = root.family() if root else []
        ours = zip(result.node_size.values, result.node_stability.values, strict=True)
        assert sorted(ours) == sorted((node.size, node.stability()) for node in family)
        assert (result.node_parent.values < np.arange(len(family))).all()


@pytest.mark.parametrize("seed", range(4))
def test_options_agree_with_the_hdbscan_package_where_no_weights_tie(seed):
    points = make("blobs", 300, 2, seed) if seed else np.random.default_rng(0).normal(size=(300, 2))
    choices = itertools.product(["eom", "leaf"], [0.0, 0.1, 0.6, 5.0], [False, True], [None, 70])
    for method, epsilon, single, max_size in choices:
        if max_size and (epsilon or single or method == "leaf"):
            continue  # the package does not obey the limit there
        options = {
            "min_cluster_size": 9,
            "cluster_selection_method": method,
            "cluster_selection_epsilon": epsilon,
            "allow_single_cluster": single,
        }
        ours = dh.hdbscan(points, min_samples=2, max_cluster_size=max_size, **options)
        theirs = HDBSCAN(
            min_samples=1, max_cluster_size=max_size or 0, algorithm="generic", **options
        ).fit(points)
        assert adjusted_rand_score(ours.labels, theirs.labels_) == 1, options
        np.testing.assert_array_equal(ours.labels < 0, theirs.labels_ < 0)
        np.testing.assert_allclose(ours.probabilities, theirs.probabilities_, atol=1e-7)
        np.testing.assert_allclose(ours.outlier_scores, theirs.outlier_scores_, atol=1e-7)


@pytest.mark.parametrize("shape", ["blobs", "uniform", "piles", "all-equal"])
def test_max_cluster_size_is_obeyed_in_every_combination(shape):
    points = make(shape, 300, 2)
    choices = itertools.product(["eom", "leaf"], [0.0, 0.05, 50.0], [False, True], [12, 70, 299])
    for method, epsilon, single, max_size in choices:
        result = dh.hdbscan(
            points,
            cluster_selection_method=method,
            cluster_selection_epsilon=epsilon,
            allow_single_cluster=single,
            max_cluster_size=max_size,
        )
        sizes = np.bincount(result.labels.values + 1)[1:]
        np.testing.assert_array_equal(sizes, result.cluster_size)
        assert (sizes <= max_size).all()


@pytest.mark.parametrize("resolution", [0.0, 0.05])
@pytest.mark.parametrize("shape", ["blobs", "rounded", "uniform"])
def test_a_weight_gives_what_that_many_equal_rows_give(short_slices, shape, resolution):
    points = make(shape, 200, 2)
    counts = np.random.default_rng(0).choice([1, 2, 3, 25], 200, p=[0.6, 0.2, 0.17, 0.03])
    for min_size, min_samples, single in [(20, 1, False), (8, 30, False), (60, 6, True)]:
        options = {"min_cluster_size": min_size, "min_samples": min_samples}
        options |= {"resolution": resolution, "allow_single_cluster": single}
        weighted = dh.hdbscan(points, sample_weight=counts, **options)
        repeated = dh.hdbscan(np.repeat(points, counts, axis=0), **options)
        for name in ("labels", "probabilities", "outlier_scores", "core_distances"):
            np.testing.assert_array_equal(np.repeat(weighted[name].values, counts), repeated[name])
        np.testing.assert_array_equal(weighted.cluster_stability, repeated.cluster_stability)


def test_sizes_stay_exact_far_beyond_float32():
    points, counts = make("blobs", 100, 2), np.full(100, 2**40 + 1)
    options = {"min_cluster_size": 10 * 2**40, "min_samples": 1, "resolution": 1e-6}
    result = dh.hdbscan(points, sample_weight=counts, **options)
    assert result.node_size.values[0] == 100 * (2**40 + 1)
    rows = np.bincount(result.labels.values + 1)[1:]
    np.testing.assert_array_equal(result.cluster_size, rows * (2**40 + 1))


@pytest.mark.parametrize("shape", ["rounded", "lattice", "blobs"])
def test_row_order_changes_nothing(shape):
    points, shuffle = make(shape, 3000, 3), np.random.default_rng(1).permutation(3000)
    first, second = (dh.hdbscan(p, min_cluster_size=8) for p in (points, points[shuffle]))
    assert adjusted_rand_score(first.labels[shuffle], second.labels) == 1
    for name in ("probabilities", "outlier_scores", "core_distances"):
        np.testing.assert_array_equal(first[name][shuffle], second[name])
    np.testing.assert_array_equal(first.mst_weights, second.mst_weights)
    assert sorted(first.node_stability.values) == sorted(second.node_stability.values)
