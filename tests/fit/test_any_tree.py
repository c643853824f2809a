"""`dendrogram`, against Prim's algorithm with a heap and merges with sets."""

import heapq

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.cluster import hierarchy

import dask_hclust as dh
from dask_hclust import dendrogram


def random_tree(shape, n, rng):
    children = np.arange(1, n)
    parents = {"path": children - 1, "star": 0 * children, "bush": rng.integers(0, children)}[shape]
    edges = rng.permutation(n)[np.column_stack([parents, children])]
    return rng.permuted(rng.permutation(edges), axis=1)


def prim(edges, weights, start):
    around = {vertex: [] for vertex in range(len(edges) + 1)}
    for number, ((u, v), weight) in enumerate(zip(edges.tolist(), weights.tolist(), strict=True)):
        around[u].append((weight, number, v))
        around[v].append((weight, number, u))
    heap, bars = [(np.inf, 0, start)], {}
    while heap:
        weight, _, vertex = heapq.heappop(heap)
        bars[vertex] = weight
        for step in around[vertex]:
            if step[2] not in bars:
                heapq.heappush(heap, step)
    return list(bars), [bars[vertex] for vertex in around]


WEIGHTS = {
    "distinct": lambda rng, n: rng.random(n),
    "tied": lambda rng, n: rng.integers(0, 3, n),
    "signed": lambda rng, n: rng.normal(size=n).astype(np.float32),
    "infinite": lambda rng, n: rng.choice([-np.inf, -1.0, -0.0, 0.0, 2.0, np.inf], n),
}


@pytest.mark.parametrize("shape", ["path", "star", "bush"])
@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("n", [1, 2, 150])
def test_matches_prim_and_plain_merging(shape, kind, n):
    rng = np.random.default_rng(n)
    edges, weights, start = random_tree(shape, n, rng), WEIGHTS[kind](rng, n - 1), n // 2
    result = dendrogram(edges, weights, start=start)
    ordering, reachability = prim(edges, weights, start)
    assert result.ordering.values.tolist() == ordering
    assert result.reachability.values.tolist() == reachability

    order = np.argsort(weights, kind="stable")
    np.testing.assert_array_equal(np.sort(result.mst_edges), np.sort(edges[order]))
    np.testing.assert_array_equal(result.mst_weights, weights[order])
    members = [[vertex] for vertex in range(n)]
    for (left, right, height, size), edge in zip(result.linkage.values, order, strict=True):
        sides = members[int(left)], members[int(right)]
        assert all(len(set(edges[edge]) & set(side)) == 1 for side in sides)
        members.append(sides[0] + sides[1])
        assert (height, size) == (weights[edge], len(members[-1]))
    assert members[-1] == ordering


def test_gives_back_what_single_linkage_gave():
    expected = dh.single_linkage(np.random.default_rng(0).random((300, 2)), start=9)
    lazy_weights = da.from_array(expected.mst_weights.values, chunks=100)
    result = dendrogram(expected.mst_edges, lazy_weights, start=9)
    xr.testing.assert_equal(result, expected)
    assert (result.attrs["method"], result.attrs["start"]) == ("dendrogram", 9)
    assert hierarchy.is_valid_linkage(result.linkage.values)


def test_takes_lists_and_whole_floats():
    assert dendrogram([], []).ordering.values.tolist() == [0]
    assert dendrogram([[0.0, 2.0], [1.0, 0.0]], [1, 2]).ordering.values.tolist() == [0, 2, 1]


@pytest.mark.parametrize(
    ("edges", "weights", "named"),
    [
        ([[0, 1], [1, 2], [2, 0]], [1, 2, 3], r"Edge 2, \(2, 0\), closes a cycle"),
        ([[0, 1], [1, 0], [2, 3]], [1, 2, 3], "Edge 1.*cycle"),
        ([[0, 1], [2, 2]], [1, 2], "Edge 1.*cycle"),
        ([[0, 1], [2, 3]], [1, 2], "forest of 2 trees"),
        ([[0, 1], [1, 7]], [1, 2], "Edge 1.*index, 7"),
        ([[1, 2], [2, 3]], [1, 2], "Edge 1.*index, 3"),
        ([[0, -1]], [1], "index, -1"),
        ([[0, 2**32 + 1]], [1], "index"),
        ([[0, 0.5]], [1], "index, 0.5"),
        ([[0, np.nan]], [1], "index, nan"),
        (np.ma.masked_equal([[0, 1]], 1), [1], "masked index"),
        ([[0, 1], [1, 2]], [1, np.nan], "edge 1 is NaN"),
        ([[0, 1]], np.ma.masked_equal([1], 1), "edge 0 is NaN or masked"),
        ([[0, 1]], [1, 2], "one for each edge"),
        ([0, 1], [1], "shape"),
        ([["a", "b"]], [1], "vertex numbers"),
        ([[0, 1]], [1j], "real"),
    ],
)
def test_bad_input_is_named(edges, weights, named):
    with pytest.raises((ValueError, TypeError), match=named):
        dendrogram(edges, weights)


@pytest.mark.parametrize("start", [-1, 2, 0.5])
def test_a_bad_start_is_named(start):
    with pytest.raises((ValueError, TypeError), match="start"):
        dendrogram([[0, 1]], [1.0], start=start)
