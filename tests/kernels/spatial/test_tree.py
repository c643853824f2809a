import numpy as np
import pytest

from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.plan import make_plan, sample_indices
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, HIGH, LOW, Norm
from tests.shapes import SHAPES, make


@pytest.mark.parametrize("leaf", [1, 16])
@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_nodes_nest_and_boxes_are_tight(pool, small_buckets, shape, d, leaf):
    points = make(shape, 400, d)
    tree = build_tree(pool, points, EUCLIDEAN, leaf=leaf)
    assert sorted(tree.index) == list(range(len(points)))
    np.testing.assert_array_equal(tree.coordinates[:, : len(points)].T, points[tree.index])
    depth = np.zeros(len(tree.nodes), int)
    for number, (start, stop, left, _, axis) in enumerate(tree.nodes.tolist()):
        own = points[tree.index[start:stop]]
        np.testing.assert_array_equal(tree.boxes[number], [own.min(axis=0), own.max(axis=0)])
        if not left:
            assert 0 < stop - start <= leaf
            continue
        a, b = tree.nodes[left : left + 2]
        assert left % 2 == 1
        assert (a["start"], a["stop"], b["stop"]) == (start, b["start"], stop)
        assert a["parent"] == b["parent"] == number < left
        assert tree.boxes[left, HIGH, axis] <= tree.boxes[left + 1, LOW, axis]
        depth[left : left + 2] = depth[number] + 1
    assert depth.max() <= tree.depth


def test_a_large_node_is_cut_at_the_middle_of_its_widest_side(pool):
    points = make("blobs", 2000, 2) * [1, 100]
    tree = build_tree(pool, points, EUCLIDEAN)
    middle = (points[:, 1].min() + points[:, 1].max()) / 2
    assert tree.nodes[1]["stop"] == np.count_nonzero(points[:, 1] < middle)


def test_doubling_gaps_do_not_make_a_deep_tree(pool):
    tree = build_tree(pool, 2.0 ** np.arange(-400, 400)[:, None], EUCLIDEAN)
    assert tree.depth < 64


@pytest.mark.parametrize("shape", SHAPES)
def test_no_shape_overloads_a_bucket(pool, shape):
    tree = build_tree(pool, make(shape, 200_000, 2), EUCLIDEAN)
    roots = tree.nodes[tree.branch_roots]
    assert (roots["stop"] - roots["start"]).max() < 2 * 2**14


def test_the_tree_is_the_same_on_any_number_of_threads(pool):
    points = make("rounded", 100_000, 3)
    one, many = build_tree(Pool(1), points, EUCLIDEAN), build_tree(pool, points, EUCLIDEAN)
    np.testing.assert_array_equal(one.index, many.index)
    np.testing.assert_array_equal(one.nodes, many.nodes)


def test_a_plan_for_one_pile_is_balanced():
    indices = sample_indices(10**7, 3)
    assert make_plan(np.zeros((len(indices), 3)), indices).depth <= 10


@pytest.mark.parametrize("norm", [Norm(3), 0, (0,)])
def test_an_unknown_norm_is_refused(pool, norm):
    with pytest.raises(ValueError, match="not a norm"):
        build_tree(pool, make("uniform", 5, 2), norm)
