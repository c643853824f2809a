import numpy as np
import pytest
from numba import njit

from bench import datasets
from dask_hclust.kernels.mst import kruskal, slabs
from dask_hclust.kernels.mst.graph import NONE, bccp, bccp_stack, make_graph
from dask_hclust.kernels.mst.memogfk import Windows, memogfk
from dask_hclust.kernels.mst.seeds import find_basins, unseeded
from dask_hclust.kernels.mst.traversal import Limits
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, NORMS
from tests.shapes import SHAPES, assert_minimum_tree, make, reach_keys

# So tight that every task spills, and the candidates are thinned again and again.
CRAMPED = Limits(grain=32, steps=20, output=2)


def graph_of(pool, points, k, norm=EUCLIDEAN):
    tree = build_tree(pool, points, norm)
    return make_graph(pool, tree, core_keys(pool, tree, k))


def all_edges(pool, graph, basins, limits=None):
    seeded = np.flatnonzero(basins.link != np.arange(len(basins.link)))
    seeds = seeded, basins.link[seeded], graph.core[seeded]
    joins = memogfk(pool, graph, basins, limits)
    return [np.concatenate(pair) for pair in zip(seeds, joins, strict=True)]


@pytest.mark.parametrize("d", [1, 2, 3, 8])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_tree_is_as_light_as_prims(pool, small_buckets, shape, d):
    for seed, (k, limits) in enumerate([(1, None), (2, CRAMPED), (5, None), (30, CRAMPED)]):
        points, norm = make(shape, 350, d, seed), NORMS[(seed + d) % 3]
        graph = graph_of(pool, points, k, norm)
        matrix = reach_keys(points[graph.tree.index], k, norm)
        for basins in (find_basins(pool, graph), unseeded(len(points))):
            assert_minimum_tree(matrix, *all_edges(pool, graph, basins, limits))


@pytest.mark.parametrize("n", [1, 2, 3, 15, 16, 17, 33, 2000])
def test_any_number_of_points(pool, n):
    points = make("blobs", n, 2)
    graph = graph_of(pool, points, min(n, 4))
    matrix = reach_keys(points[graph.tree.index], min(n, 4))
    assert_minimum_tree(matrix, *all_edges(pool, graph, find_basins(pool, graph)))


@pytest.mark.parametrize("limits", [None, Limits(grain=256, steps=300, output=40)])
def test_tied_edges_do_not_depend_on_the_threads(monkeypatch, limits):
    monkeypatch.setattr(kruskal, "_FEWEST_THINNED", 8)
    points, found = make("lattice", 40_000, 3), []
    for n_threads in (1, 2, 7):
        with Pool(n_threads) as pool:
            graph = graph_of(pool, points, 4)
            found.append(all_edges(pool, graph, find_basins(pool, graph), limits))
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(found[0], found[2])


@pytest.mark.parametrize("kind", datasets.UNEVEN)
def test_windows_that_keep_narrowing_lose_no_edge(pool, small_buckets, monkeypatch, kind):
    narrowed, advance, narrow = [], Windows.advance, Windows.narrow

    def too_wide(windows, *outcome):
        advance(windows, *outcome)
        windows.ceiling *= 1e12

    def at_every_third_wave(windows, steps, share_done):
        narrowed.append(narrow(windows, 10**12 * (len(narrowed) % 3 == 2), share_done))
        return narrowed[-1]

    monkeypatch.setattr(Windows, "advance", too_wide)
    monkeypatch.setattr(Windows, "narrow", at_every_third_wave)
    points = kind(900, 2, np.random.default_rng(0))
    graph = graph_of(pool, points, 3)
    edges = all_edges(pool, graph, find_basins(pool, graph), Limits(32, 500, 50))
    assert_minimum_tree(reach_keys(points[graph.tree.index], 3), *edges)
    assert any(narrowed)


@pytest.mark.parametrize("kind", datasets.UNEVEN)
def test_uneven_density_takes_about_the_steps_of_even(pool, monkeypatch, kind):
    steps, advance = [], Windows.advance

    def counting(windows, floor, n_components, n_steps):
        steps[-1] += n_steps
        advance(windows, floor, n_components, n_steps)

    monkeypatch.setattr(Windows, "advance", counting)
    for points in (draw(60_000, 3, np.random.default_rng(0)) for draw in (datasets.uniform, kind)):
        steps.append(0)
        graph = graph_of(pool, points, 5)
        memogfk(pool, graph, find_basins(pool, graph))
    assert steps[1] < 5 * steps[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_exactly_the_points_with_a_denser_neighbour_are_seeded(pool, short_slices, shape):
    points = make(shape, 500, 2)
    graph = graph_of(pool, points, 6)
    link, basin, peaks, _ = find_basins(pool, graph)
    core, positions = graph.core[:500], np.arange(500)
    rank = np.argsort(np.argsort(core, kind="stable"))
    allowed = (reach_keys(points[graph.tree.index], 6) <= core[:, None]) & (rank < rank[:, None])
    np.testing.assert_array_equal(allowed[positions, link], allowed.any(axis=1))
    np.testing.assert_array_equal(peaks, np.flatnonzero(link == positions))
    np.testing.assert_array_equal(basin, basin[link])
    np.testing.assert_array_equal(basin[peaks], np.arange(len(peaks)))


@njit
def call_bccp(graph, a, b, limit, stack):
    return bccp(graph, a, b, limit, stack)


@pytest.mark.parametrize("shape", ["uniform", "blobs", "rounded"])
def test_bccp_finds_the_lightest_edge_or_a_floor_under_it(pool, shape):
    points = make(shape, 600, 3)
    graph = graph_of(pool, points, 5)
    matrix, stack = reach_keys(points[graph.tree.index], 5), bccp_stack(graph.tree)
    for left in np.unique(graph.tree.nodes["left"])[1:].tolist():
        a, b = (slice(node["start"], node["stop"]) for node in graph.tree.nodes[left : left + 2])
        lightest = matrix[a, b].min()
        found = call_bccp(graph, left, left + 1, np.inf, stack)
        assert found.key == matrix[found.u, found.v] == lightest
        missed = call_bccp(graph, left, left + 1, lightest / 2, stack)
        assert missed.u == NONE
        assert lightest / 2 <= missed.key <= lightest


def test_far_clusters_of_many_axes_cost_less_than_their_pairs(pool, monkeypatch):
    """A glance at each two bounds the search, however wide the window that first reaches them."""
    monkeypatch.setattr(slabs, "_MOST_COMPONENTS", 0)
    points = datasets.make("32D-blobs-6k")
    graph = graph_of(pool, points, 5)
    edges = memogfk(pool, graph, find_basins(pool, graph), most_steps=len(points) ** 2 / 32)
    assert (edges.keys > 20**2).sum() == 49
