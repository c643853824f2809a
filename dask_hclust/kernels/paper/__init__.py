"""Internal: the other algorithms of Wang, Yu, Gu and Shun, kept off the main path."""

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.paper.algorithms import boruvka, gfk, naive, printed_memogfk
from dask_hclust.kernels.paper.delaunay import delaunay_edges
from dask_hclust.kernels.paper.wspd import Rule, approximate_rule, make_space, with_single_points
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.knn import refuse_vanishing
from dask_hclust.kernels.spatial.tree import Tree

_STORING = {"naive": naive, "gfk": gfk, "boruvka": boruvka}


def baseline_edges(
    pool: Pool,
    tree: Tree,
    core: np.ndarray,
    algorithm: str,
    min_samples: int,
    slack: float,
    max_bytes: int | None = None,
) -> Edges:
    """A minimum spanning tree, between positions. "memogfk" is the algorithm as printed.

    With `slack` above 1, the sorted keys lie between the exact ones over it and the exact ones.
    """
    if algorithm == "delaunay":
        edges = delaunay_edges(pool, tree, core, min_samples)
    else:
        rule = Rule(unreachable=algorithm == "memogfk")
        if slack > 1:
            rule = approximate_rule(tree.norm, min_samples, slack)
        graph = with_single_points(pool, tree, core)
        space = make_space(pool, graph, rule)
        if algorithm in _STORING:
            u, v, keys = _STORING[algorithm](pool, space, max_bytes)
        else:
            u, v, keys = printed_memogfk(pool, space)
        edges = Edges(graph.tree.index[u], graph.tree.index[v], keys)
    if min_samples == 1:  # no search for core distances has looked for underflow
        refuse_vanishing(pool, tree, _lightest_at_each_end(edges))
    return edges


def _lightest_at_each_end(edges: Edges) -> np.ndarray:
    lightest = np.full(len(edges.keys) + 1, np.inf)
    for ends in (edges.u, edges.v):
        np.minimum.at(lightest, ends, edges.keys)
    return lightest
