import numpy as np
import pytest

from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, sorted_tree


def test_the_trees_of_a_forest_join_at_infinity(pool):
    u, v = np.array([[0, 4, 5], [2, 5, 1]], np.int32)
    tree = sorted_tree(pool, 6, u, v, np.array([3.0, -1.0, 2.0]), start=5)
    _, ordering, bars = build_dendrogram(pool, tree)
    assert ordering.tolist() == [5, 4, 1, 0, 2, 3]
    assert bars.tolist() == [np.inf, -1, 2, np.inf, 3, np.inf]


@pytest.mark.parametrize("n_vertices", [4, 7])
def test_a_cycle_is_refused(pool, n_vertices):
    u, v = np.array([[0, 1, 2], [1, 2, 0]], np.int32)
    with pytest.raises(ValueError, match="do not form"):
        sorted_tree(pool, n_vertices, u, v, np.ones(3), start=0)
