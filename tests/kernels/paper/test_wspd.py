"""The decomposition, held to its definition."""

import numpy as np
import pytest

from dask_hclust.kernels.paper import wspd
from dask_hclust.kernels.paper.algorithms import GrowingForest, apart, join_window
from dask_hclust.kernels.paper.wspd import Rule, make_space, pair_bounds, with_single_points
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.tree import CHEBYSHEV, EUCLIDEAN, MANHATTAN
from tests.kernels.paper import plain

POOL = Pool()
SETS = plain.hard_sets()


def decompose(points, rule, min_samples=5, norm=EUCLIDEAN):
    """(the space, its points by position, its pairs, an empty forest)"""
    tree = build_tree(POOL, np.ascontiguousarray(points), norm)
    graph = with_single_points(POOL, tree, core_keys(POOL, tree, min_samples))
    space, forest = make_space(POOL, graph, rule), GrowingForest(POOL, graph.tree)
    waves = wspd.separated_pairs(POOL, space, forest.labels())
    pairs = np.concatenate([batch for wave in waves for batch in wave])
    return space, points[tree.index[graph.tree.index]], pairs, forest


def spans(space, pairs):
    nodes = space.graph.tree.nodes
    slices = list(map(slice, nodes["start"].tolist(), nodes["stop"].tolist()))
    return [(slices[a], slices[b]) for a, b in pairs.tolist()]


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("rule", "norm"),
    [
        (Rule(), EUCLIDEAN),
        (Rule(unreachable=True), EUCLIDEAN),
        (Rule(unreachable=True), MANHATTAN),
        (Rule(spread=4.0, least_size=5), CHEBYSHEV),
    ],
)
def test_each_pair_of_points_is_in_one_separated_pair(name, rule, norm, monkeypatch):
    monkeypatch.setattr(wspd, "_WORK", 2000)
    space, points, pairs, _ = decompose(SETS[name][:90], rule, norm=norm)
    keys = plain.reachability(points, 1, norm)
    core = np.sort(keys)[:, 4]
    covered = np.eye(len(points), dtype=int)
    for a, b in spans(space, pairs):
        covered[a, b] += 1
        covered[b, a] += 1
        gap, width = keys[a, b].min(), max(keys[a, a].max(), keys[b, b].max())
        assert width * rule.spread <= gap or (
            rule.unreachable
            and max(width, *core[a], *core[b]) <= max(gap, core[a].min(), core[b].min())
        )
        assert not any(1 < len(core[node]) < rule.least_size for node in (a, b))
    assert (covered == 1).all()


def test_mutual_unreachability_saves_pairs():
    counts = [len(decompose(SETS["blobs"], Rule(unreachable=u), 10)[2]) for u in (True, False)]
    assert counts[0] < counts[1]


def test_bounds_and_closest_edges_match_all_edges(monkeypatch):
    monkeypatch.setattr(wspd, "_WORK", 250)
    rng = np.random.default_rng(1)
    points = rng.random((700, 2))
    points[:350] += 5  # one pair is large enough to be searched in parts
    space, points, pairs, _ = decompose(points, Rule())
    keys = plain.reachability(points, 5)
    (edges,) = wspd.closest_edges(POOL, space, [pairs])
    floors, ceilings = pair_bounds(space, pairs)
    blocks = [keys[a, b] for a, b in spans(space, pairs)]
    assert max(block.size for block in blocks) > wspd._MOST_EDGES
    assert edges["key"].tolist() == [block.min() for block in blocks]
    assert (edges["key"] == keys[edges["u"], edges["v"]]).all()
    assert (floors <= edges["key"]).all()
    assert (ceilings >= [block.max() for block in blocks]).all()


@pytest.mark.parametrize("beta", [2, 8, 32, 1024])
def test_get_rho_is_the_least_floor_of_the_large_unconnected_pairs(beta):
    space, _, pairs, forest = decompose(SETS["blobs"], Rule())
    join_window(POOL, space, forest, 0.0, 1.5)
    nodes = space.graph.tree.nodes
    large = (nodes["stop"] - nodes["start"])[pairs].sum(axis=1) > beta
    floors = pair_bounds(space, pairs)[0][large & apart(forest.labels(), pairs)]
    assert wspd.get_rho(POOL, space, forest.labels(), beta) == floors.min(initial=np.inf)


@pytest.mark.parametrize("name", ["blobs", "rounded", "lattice"])
def test_connected_nodes_keep_the_tree_minimal(name):
    space, points, _, forest = decompose(SETS[name], Rule(unreachable=True, connected=True))
    low, high = 0.0, 0.25
    while forest.missing:
        join_window(POOL, space, forest, low, high)
        low, high = high, 2 * high
    plain.assert_minimum(forest.edges(), plain.reachability(points, 5))
