import heapq

import numpy as np
import pytest
from scipy.cluster.hierarchy import is_valid_linkage, leaves_list

from dask_hclust.kernels.hierarchy import dendrogram
from dask_hclust.kernels.hierarchy.dendrogram import (
    build_dendrogram,
    loose_edges,
    named_edges,
    root_at,
    sort_edges,
)
from dask_hclust.kernels.runtime.pool import Pool

PARENTS = {
    "path": lambda rng, child: child - 1,
    "star": lambda rng, child: child * 0,
    "random": lambda rng, child: rng.integers(child),
    "broom": lambda rng, child: np.minimum(child - 1, len(child) // 2),
    "binary": lambda rng, child: (child - 1) // 2,
}
WEIGHTS = {
    "random": lambda rng, n: rng.random(n),
    "equal": lambda rng, n: np.ones(n),
    "few": lambda rng, n: rng.integers(3, size=n) * 1.0,
    "rising": lambda rng, n: np.arange(n) * 1.0,
    "falling": lambda rng, n: np.arange(n, 0.0, -1),
}


def ranked_tree(pool, shape, weights, n, rng):
    name, child = rng.permutation(n).astype(np.int32), np.arange(1, n)
    ends = rng.permuted([name[PARENTS[shape](rng, child)], name[child]], axis=0)
    forest = loose_edges(ends[0].copy(), ends[1].copy(), WEIGHTS[weights](rng, n - 1))
    given = {frozenset(e): w for *e, w in zip(*ends.tolist(), forest.edge_weights, strict=True)}
    start = int(rng.integers(n))
    ranked = sort_edges(pool, root_at(pool, forest, np.arange(n, dtype=np.int32), start))
    assert (
        dict(zip(map(frozenset, named_edges(pool, ranked).tolist()), ranked.weights, strict=False))
        == given
    )
    assert (np.diff(ranked.weights) >= 0).all()
    return ranked, start


def union_find_linkage(edges, weights):
    n = len(edges) + 1
    top, size, rows = list(range(2 * n - 1)), [1] * n, []
    for edge, weight in zip(edges.tolist(), weights, strict=False):
        for side in (0, 1):
            while top[edge[side]] != edge[side]:
                top[edge[side]] = edge[side] = top[top[edge[side]]]
        top[edge[0]] = top[edge[1]] = len(size)
        size.append(size[edge[0]] + size[edge[1]])
        rows.append([*edge, weight, size[-1]])
    return np.reshape(rows, (-1, 4))


def prim(edges, start):
    """(rank of the edge taken, vertex) in order."""
    around = {}
    for rank, (u, v) in enumerate(edges.tolist()):
        around.setdefault(u, []).append((rank, v))
        around.setdefault(v, []).append((rank, u))
    heap, taken = [(len(edges), start)], {}
    while heap:
        rank, vertex = heapq.heappop(heap)
        taken[vertex] = rank
        for step in around.get(vertex, []):
            if step[1] not in taken:
                heapq.heappush(heap, step)
    return list(taken.values()), list(taken)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("shape", PARENTS)
def test_top_down_equals_union_find_and_prim(pool, short_slices, monkeypatch, shape, weights):
    rng = np.random.default_rng(0)
    for n, levels in [(1, None), (2, 3), (3, 1), (300, 0), (300, 1), (301, None), (777, 5)]:
        monkeypatch.setattr(dendrogram, "FEWEST_THREADS", 1 if n % 2 else 9)
        ranked, start = ranked_tree(pool, shape, weights, n, rng)
        linkage, ordering, bars = build_dendrogram(pool, ranked, levels)
        edges = named_edges(pool, ranked)
        ranks, order = prim(edges, start)
        assert ordering.tolist() == order
        np.testing.assert_array_equal(bars, ranked.weights[ranks])
        np.testing.assert_array_equal(linkage, union_find_linkage(edges, ranked.weights))
        if n > 1:
            assert is_valid_linkage(linkage)
            np.testing.assert_array_equal(leaves_list(linkage), ordering)


@pytest.mark.parametrize(
    ("shape", "weights"), [("path", "random"), ("broom", "random"), ("path", "falling")]
)
def test_threads_that_race_on_long_paths_agree_with_one(pool, shape, weights):
    dendrograms = []
    for n_threads, levels in [(1, 0), (5, 4)]:
        ranked, _ = ranked_tree(pool, shape, weights, 100_000, np.random.default_rng(1))
        with Pool(n_threads) as threads:
            dendrograms.append(build_dendrogram(threads, ranked, levels))
    for sequential, parallel in zip(*dendrograms, strict=True):
        np.testing.assert_array_equal(sequential, parallel)
