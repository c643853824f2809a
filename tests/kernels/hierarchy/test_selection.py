"""The further ways to select, against the hdbscan package on data without ties."""

import hdbscan
import numpy as np
import pytest
from hdbscan.flat import HDBSCAN_flat
from sklearn.metrics import adjusted_rand_score

import dask_hclust as dh
from tests.distances import in_cells
from tests.stages.checks import assert_same_but_for_ties

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:hdbscan", "ignore::FutureWarning")
# Up to a nearest neighbour, no two edges have the same weight.
OURS, THEIRS = {"min_samples": 2}, {"min_samples": 1, "algorithm": "generic"}


def points_of(seed):
    rng = np.random.default_rng(seed)
    spreads = np.repeat(rng.uniform(0.1, 1, 10), 50)[:, None]
    return np.repeat(rng.uniform(0, 12, (10, 2)), 50, 0) + spreads * rng.normal(size=(500, 2))


def assert_same_labels(ours, theirs):
    np.testing.assert_array_equal(ours == -1, theirs == -1)
    assert adjusted_rand_score(ours, theirs) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [
        {"cluster_selection_persistence": 0.5},
        {"cluster_selection_persistence": 2.0},
        {"cluster_selection_persistence": 1.0, "cluster_selection_method": "leaf"},
        {"cluster_selection_persistence": 1.0, "cluster_selection_epsilon": 0.6},
        {"cluster_selection_epsilon_max": 0.4},
        {"cluster_selection_epsilon_max": 0.8, "cluster_selection_epsilon": 0.3},
        {"cluster_selection_epsilon_max": 0.9, "allow_single_cluster": True},
    ],
)
def test_persistence_and_epsilon_max(seed, options):
    result = dh.hdbscan(points := points_of(seed), min_cluster_size=6, **OURS, **options)
    peer = hdbscan.HDBSCAN(6, **THEIRS, **options).fit(points)
    assert_same_labels(result.labels.values, peer.labels_)
    selected = dh.optics(points, **OURS).hclust.select(min_cluster_size=6, **options)
    assert_same_but_for_ties(selected, result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["eom", "leaf"])
def test_a_number_of_clusters(seed, method):
    options = {"min_cluster_size": 8, "cluster_selection_method": method}
    result = dh.hdbscan(points := points_of(seed), cluster_selection_epsilon=0.2, **OURS, **options)
    for count in (2, 3, 6, 15):
        ours = result.hclust.select(n_clusters=count)
        assert ours.sizes["cluster"] == count
        assert_same_labels(
            ours.labels.values, HDBSCAN_flat(points, count, **THEIRS, **options).labels_
        )
    assert ours.hclust.select(cluster_selection_epsilon=0.2).labels.equals(result.labels)


def test_in_cells(small_buckets):
    options = {"cluster_selection_persistence": 1.0, "n_clusters": 4, "min_samples": 4}
    assert_same_but_for_ties(
        in_cells(dh.hdbscan, points_of(0), **options), dh.hdbscan(points_of(0), **options)
    )


def test_a_number_that_the_tree_lacks_gives_fewer_with_a_warning():
    points = (np.repeat([0, 10, 20, 100], 6) + np.tile(np.arange(6), 4))[:, None]
    for asked, given in [(3, 2), (9, 4)]:
        with pytest.warns(UserWarning, match=f"{given} clusters, not n_clusters={asked}"):
            assert dh.hdbscan(points, min_samples=1, n_clusters=asked).sizes["cluster"] == given


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 1},
        {"n_clusters": 3, "cluster_selection_epsilon": 1},
        {"cluster_selection_epsilon_max": 1, "cluster_selection_epsilon": 2},
        {"cluster_selection_epsilon_max": 1, "cluster_selection_method": "leaf"},
        {"cluster_selection_persistence": -1},
    ],
)
def test_refusals(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        dh.hdbscan(points_of(0), **options)
