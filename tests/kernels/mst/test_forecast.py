import pytest

from dask_hclust.kernels.mst.forecast import quadratic_seconds
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.norms import EUCLIDEAN, MANHATTAN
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
