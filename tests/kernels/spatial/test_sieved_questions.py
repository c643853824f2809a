"""Every question gets the same answer from the sieve as from the k-d tree."""

import numpy as np
import pytest
import xarray as xr

import dask_hclust as dh
from tests.shapes import SHAPES, all_keys, make

pytestmark = pytest.mark.filterwarnings("ignore")
CHOOSERS = (
    "kernels.spatial.nearest",
    "kernels.spatial.knn",
    "kernels.dbscan.groups",
    "query.searches",
)


def by_both(monkeypatch, ask):
    answers = []
    for cost in (0.0, 2.0):
        for module in CHOOSERS:
            monkeypatch.setattr(f"dask_hclust.{module}.walking_cost", lambda *_, cost=cost: cost)
        answers.append(ask())
    for walked, sieved in zip(*answers, strict=True):
        xr.testing.assert_equal(walked, sieved)


@pytest.mark.parametrize("shape", SHAPES)
def test_dbscan(monkeypatch, shape):
    points, new = np.split(make(shape, 700, 5), [600])
    distances = np.sqrt(np.sort(all_keys(points, points))[:, 6])
    weights = np.random.default_rng(0).integers(1, 4, 600)

    def ask():
        for share, k, counts in ((0.1, 1, None), (0.5, 7, None), (0.5, 12, weights), (0, 90, None)):
            eps = np.quantile(distances, share, method="lower")
            yield (result := dh.dbscan(points, eps=eps, min_samples=k, sample_weight=counts))
            yield result.hclust.predict(new, fitted=points)

    by_both(monkeypatch, lambda: list(ask()))


@pytest.mark.parametrize("shape", SHAPES)
def test_predict_membership_and_nearest_cluster(monkeypatch, shape):
    points, new = np.split(make(shape, 700, 5), [600])
    result = dh.hdbscan(points, min_cluster_size=12, min_samples=5).hclust
    questions = result.predict, result.membership, result.nearest_cluster
    by_both(monkeypatch, lambda: [ask(new, fitted=points) for ask in questions])
