import pytest

import dask_hclust as dh
from dask_hclust.kernels.mst.forecast import quadratic_seconds
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, MANHATTAN
from tests.shapes import make


@pytest.mark.parametrize("norm", [EUCLIDEAN, MANHATTAN])
@pytest.mark.parametrize(
    ("shape", "d", "n_points", "is_long"),
    [
        ("uniform", 40, 10**7, True),
        ("uniform", 40, None, False),
        ("line", 40, 10**7, False),
        ("uniform", 3, 10**9, False),
    ],
)
def test_only_a_large_fit_that_no_tree_prunes_gets_a_time(pool, norm, shape, d, n_points, is_long):
    seconds = quadratic_seconds(pool, build_tree(pool, make(shape, 4000, d), norm), 5, n_points)
    assert (seconds is not None and seconds > 0) == is_long


@pytest.mark.parametrize("mst_on", ["client", "cells"])
def test_a_long_search_for_a_huge_min_samples_is_announced(monkeypatch, mst_on):
    monkeypatch.setattr("dask_hclust.fit.run._WORTH_ADVICE", 0)
    points = make("uniform", 3000, 2)
    dh.hdbscan(points, min_cluster_size=300, mst_on=mst_on)
    monkeypatch.setattr("dask_hclust.kernels.mst.forecast._QUICK_TO_COUNT", 0)
    with pytest.warns(UserWarning, match=r"take about .* min_samples is 300\..* min_samples=50"):
        dh.hdbscan(points, min_cluster_size=300, mst_on=mst_on)
