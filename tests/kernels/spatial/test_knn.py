import numpy as np
import pytest

from dask_hclust.kernels.spatial import knn, sketch
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.heaps import UNMARKED, Answers, want
from dask_hclust.kernels.spatial.sketch import make_basis
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, NORMS, per_position
from dask_hclust.kernels.spatial.tree_search import Search
from tests.shapes import SHAPES, all_keys, kth_keys, make


@pytest.fixture(params=["tree", "dense"])
def method(request, monkeypatch):
    monkeypatch.setattr(knn, "walking_cost", lambda *_: 2.0 * (request.param == "dense"))
    monkeypatch.setattr(sketch, "FEWEST_POINTS", 100)
    return request.param


@pytest.mark.parametrize("d", [1, 2, 5, 40])
@pytest.mark.parametrize("shape", SHAPES)
def test_core_keys_are_those_of_brute_force(pool, small_buckets, method, shape, d):
    points = make(shape, 330, d)
    for norm in NORMS if method == "tree" else [EUCLIDEAN]:
        tree, keys = build_tree(pool, points, norm), np.sort(all_keys(points, points, norm))
        for k in (1, 2, 9, 16, 17, 64, 65, 101, 330):
            found = knn.core_keys(pool, tree, k)[: len(points)]
            np.testing.assert_array_equal(found, keys[tree.index, k - 1])


@pytest.mark.parametrize("k", [2, 16, 40, 90, 10**4])
def test_a_count_stands_for_that_many_rows(pool, method, k):
    points = make("blobs", 300, 3)
    counts = np.random.default_rng(0).choice([1, 2, 5, 60], 300).astype(np.int32)
    tree = build_tree(pool, points, EUCLIDEAN, counts)
    expected = kth_keys(points, points, k, counts=counts)
    np.testing.assert_array_equal(knn.core_keys(pool, tree, k)[:300], expected[tree.index])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ks", [[4], [1, 2, 9, 16], [3, 17, 63], [2, 64, 65, 200]], ids=str)
@pytest.mark.parametrize("shape", ["blobs", "piles", "rounded", "all-equal"])
def test_one_search_gives_several_ranks(pool, method, shape, ks, weighted):
    points = make(shape, 300, 3)
    counts = np.random.default_rng(0).choice([1, 2, 30] if weighted else [1], 300).astype(np.int32)
    tree = build_tree(pool, points, EUCLIDEAN, counts if weighted else counts[:0])
    for k, found in zip(ks, knn.several_core_keys(pool, tree, ks), strict=True):
        expected = kth_keys(points, points, k, counts=counts)
        np.testing.assert_array_equal(found[:300], expected[tree.index])


@pytest.mark.parametrize("k", [10**8, 10**9 + 7, 2 * 10**9])
def test_heavy_points_take_the_room_of_light_ones(pool, method, k):
    points = make("rounded", 300, 3)
    counts = np.random.default_rng(0).integers(10**7, 10**8, 300, dtype=np.int32)
    keys = all_keys(points, points)
    enough = counts[np.argsort(keys)].cumsum(axis=1) >= k
    expected = np.sort(keys)[np.arange(300), enough.argmax(axis=1)]
    tree = build_tree(pool, points, EUCLIDEAN, counts)
    np.testing.assert_array_equal(knn.core_keys(pool, tree, k)[:300], expected[tree.index])
    assert want(k, counts, np.empty(0, bool)).room < 100


@pytest.mark.parametrize("k", [3, 25, 120])
@pytest.mark.parametrize("shape", ["blobs", "rounded", "piles"])
def test_the_points_used_settle_other_queries(pool, method, shape, k):
    points, others = np.split(make(shape, 1300, 3), [1200])
    tree, queries = build_tree(pool, points, EUCLIDEAN), build_tree(pool, others, EUCLIDEAN)
    bounds, used = per_position(pool, queries, 0.3), np.zeros(len(points), bool)
    knn.tighten(pool, queries, tree, k, bounds, used)
    for candidates in (points, points[tree.index[used]]):
        expected = np.minimum(kth_keys(others, candidates, k), 0.3)
        np.testing.assert_array_equal(bounds[:100], expected[queries.index])


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_the_filter_loses_no_pair_that_float32_cannot_tell_apart(pool, method, scale):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(3, 300))[rng.integers(3, size=400)]
    points = (centres + 1e-9 * rng.normal(size=(400, 300))) * scale
    tree = build_tree(pool, points, EUCLIDEAN)
    expected = kth_keys(points, points, 7)[tree.index]
    np.testing.assert_array_equal(knn.core_keys(pool, tree, 7)[:400], expected)


@pytest.mark.parametrize("k", [6, 60])
@pytest.mark.parametrize("d", [13, 33, 300])
def test_principal_axes_lose_no_neighbour(pool, monkeypatch, d, k):
    monkeypatch.setattr(knn, "walking_cost", lambda *_: 2.0)
    monkeypatch.setattr(sketch, "FEWEST_POINTS", 100)
    rng = np.random.default_rng(d)
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    points = (rng.standard_t(3, (1100, d)) / np.arange(1, d + 1)) @ turn
    tree = build_tree(pool, points, EUCLIDEAN)
    assert len(make_basis(tree).axes.stages)
    expected = kth_keys(points, points, k)[tree.index]
    np.testing.assert_array_equal(knn.core_keys(pool, tree, k)[:1100], expected)


@pytest.mark.parametrize(("shape", "filters"), [("uniform", True), ("line", False)])
def test_the_method_is_chosen_from_the_data(pool, shape, filters):
    tree = build_tree(pool, make(shape, 5000, 64), EUCLIDEAN)
    assert (knn.walking_cost(pool, tree, tree, 5) > 1) == filters


@pytest.mark.parametrize("scale", [1e-140, 1e-11, 1, 3e9, 1e140])
@pytest.mark.parametrize("norm", NORMS)
def test_rough_keys_lose_no_neighbour_on_a_crowded_shell(pool, norm, scale):
    """Thousands of keys are equal in float32, so the search starts again with exact ones."""
    rng = np.random.default_rng(0)
    shell = rng.normal(size=(2500, 3))
    shell /= norm.to_distance(all_keys(shell, np.zeros((1, 3)), norm))
    points = (7 + shell * (1 + 1e-9 * rng.random((2500, 1)))) * scale
    others = (7 + 1e-10 * rng.normal(size=(20, 3))) * scale
    others[-1] = 1000 * scale  # which widens its leaf, and so the error
    tree, queries = build_tree(pool, points, norm), build_tree(pool, others, norm)
    for k in (1, 7, 40, 300):
        knn.tighten(pool, queries, tree, k, bounds := per_position(pool, queries, np.inf))
        np.testing.assert_array_equal(bounds[:20], kth_keys(others, points, k, norm)[queries.index])


@pytest.mark.parametrize("width", [0, 1e-10])
def test_a_crowd_that_rough_keys_cannot_tell_apart_is_not_searched_through(pool, width):
    rng = np.random.default_rng(0)
    tree = build_tree(pool, width * rng.normal(size=(50_000, 3)), EUCLIDEAN)
    queries = build_tree(pool, 5 + rng.normal(size=(16, 3)), EUCLIDEAN)
    bounds = per_position(pool, queries, np.inf)
    search = Search(queries, tree, want(5, tree.counts, UNMARKED), Answers(bounds))
    assert search.run((0, 1)) < 10_000  # of over 150,000 for all the points
    expected = kth_keys(queries.coordinates[:, :16].T, tree.coordinates[:, :50_000].T, 5)
    np.testing.assert_array_equal(bounds[:16], expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_counting_passes_over_the_nodes_inside_a_large_ball(pool, shape):
    for d, norm in enumerate(NORMS, 1):
        points = make(shape, 9000, d)
        tree = build_tree(pool, points, norm)
        some = np.arange(0, 9000, 41)
        keys = np.sort(all_keys(points[tree.index[some]], points, norm))
        for k in (70, 1500, 8999):
            np.testing.assert_array_equal(knn.core_keys(pool, tree, k)[some], keys[:, k - 1])


def test_counting_takes_far_fewer_steps_than_k(pool):
    tree, k = build_tree(pool, make("uniform", 200_000, 2), EUCLIDEAN), 50_000
    answers = Answers(per_position(pool, tree, np.inf))
    steps = Search(tree, tree, want(k, tree.counts, UNMARKED), answers).run((9000, 9400))
    assert steps / np.isfinite(answers.bounds).sum() < k / 4


@pytest.mark.parametrize("shape", SHAPES)
def test_no_point_that_is_not_listed_is_within_reach(pool, monkeypatch, shape):
    monkeypatch.setattr(knn, "neighbours_to_list", lambda *_: 12)
    for d, norm in zip((2, 5, 3), NORMS, strict=True):
        points, kept = make(shape, 900, d), knn.Byproducts()
        tree = build_tree(pool, points, norm)
        knn.several_core_keys(pool, tree, [2, 5], byproducts=kept)
        members, reach = kept.neighbours
        keys = all_keys(points[tree.index], points[tree.index], norm)
        np.put_along_axis(keys, members, np.inf, axis=1)
        assert (keys >= reach[:900, None]).all()
        made_anew = knn.Byproducts().take_neighbours(pool, tree, 5)
        np.testing.assert_array_equal(made_anew.members, members)
        np.testing.assert_array_equal(made_anew.reach, reach)


@pytest.mark.parametrize("width", [0, 1e-4, 1e-2])
def test_ceilings_lose_no_neighbour_among_near_copies(pool, monkeypatch, width):
    monkeypatch.setattr(knn, "walking_cost", lambda *_: 2.0)
    rng = np.random.default_rng(0)
    lengths = 10 ** rng.uniform(-3, 3, (12, 1))
    points = (rng.normal(size=(12, 33)) * lengths)[rng.integers(12, size=700)]
    points *= 1 + width * rng.normal(size=points.shape)
    tree = build_tree(pool, points, EUCLIDEAN)
    for k in (3, 50, 90):
        expected = kth_keys(points, points, k)[tree.index]
        np.testing.assert_array_equal(knn.core_keys(pool, tree, k)[:700], expected)
