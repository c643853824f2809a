"""What is measured: each algorithm from the points on, and the rungs between two of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import (
    Forest,
    RootedTree,
    build_dendrogram,
    loose_edges,
    root_at,
    sort_edges,
)
from dask_hclust.kernels.mst.graph import Edges, Graph, make_graph
from dask_hclust.kernels.mst.memogfk import memogfk
from dask_hclust.kernels.mst.seeds import find_basins, unseeded
from dask_hclust.kernels.paper import baseline_edges
from dask_hclust.kernels.paper.algorithms import GrowingForest, join_window, printed_memogfk
from dask_hclust.kernels.paper.wspd import Rule, make_space, separated_pairs, with_single_points
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.tree import EUCLIDEAN

DEFAULT = "default"  # the library's own path; "memogfk" is the algorithm as printed


def spanning_tree(
    pool: Pool, points: np.ndarray, method: str, min_samples: int, rho: float = 0.0
) -> RootedTree:
    tree = build_tree(pool, points, EUCLIDEAN)
    if method == DEFAULT:
        graph = make_graph(pool, tree, core_keys(pool, tree, max(min_samples, 2)))
        basins = find_basins(pool, graph)
        seed_keys = graph.core[: len(points)].copy()
        forest = Forest(basins.link, seed_keys, basins.basin, *memogfk(pool, graph, basins))
    else:
        core = core_keys(pool, tree, min_samples)
        forest = loose_edges(*baseline_edges(pool, tree, core, method, min_samples, (1 + rho) ** 2))
    return root_at(pool, forest, tree.index, 0)


def sorted_keys(
    pool: Pool, points: np.ndarray, method: str, min_samples: int, rho: float = 0.0
) -> np.ndarray:
    """The work that the paper times: a dendrogram for HDBSCAN*, and none for an EMST."""
    ranked = sort_edges(pool, spanning_tree(pool, points, method, min_samples, rho))
    if min_samples > 1:
        build_dendrogram(pool, ranked)
    return ranked.weights[:-1]


def graphs(pool: Pool, points: np.ndarray, min_samples: int) -> tuple[Graph, Graph]:
    """Over leaves of 16 points, and of one."""
    tree = build_tree(pool, points, EUCLIDEAN)
    core = core_keys(pool, tree, min_samples)
    return make_graph(pool, tree, core), with_single_points(pool, tree, core)


def count_pairs(pool: Pool, fine: Graph) -> list[int]:
    """Under geometric separation, the paper's two conditions, and the default's one test."""
    geometric, either = (make_space(pool, fine, Rule(unreachable=u)) for u in (False, True))
    one_test = either._replace(most_core=np.zeros_like(either.most_core))
    labels = GrowingForest(pool, fine.tree).labels()
    return [
        sum(len(batch) for wave in separated_pairs(pool, space, labels) for batch in wave)
        for space in (geometric, either, one_test)
    ]


def ladder(pool: Pool, coarse: Graph, fine: Graph) -> dict[str, Callable[[], Edges]]:
    """From MemoGFK as printed to the default. Each rung keeps the additions before it."""
    printed = Rule(unreachable=True)
    return {
        "as printed": lambda: printed_memogfk(pool, make_space(pool, fine, printed)),
        "+ windows": partial(_by_windows, pool, fine, printed),
        "+ connected nodes": partial(_by_windows, pool, fine, printed._replace(connected=True)),
        "+ lanes": lambda: memogfk(pool, coarse, unseeded(len(coarse.tree.index))),
        "+ seeds": lambda: memogfk(pool, coarse, find_basins(pool, coarse)),
    }


def _by_windows(pool: Pool, fine: Graph, rule: Rule) -> Edges:
    """The printed rounds, with ceilings that double the volume in place of GetRho's."""
    space, forest = make_space(pool, fine, rule), GrowingForest(pool, fine.tree)
    doubling = 2 ** (2 / min(len(fine.tree.coordinates), 4))
    low, high = 0.0, float(np.quantile(fine.core[fine.core > 0], 0.1)) * doubling
    while missing := forest.missing:
        join_window(pool, space, forest, low, high)
        low, high = high, high * (doubling if forest.missing < missing else 4)
    return forest.edges()
