"""The single-node step of a fit: from the k-d tree and core keys to a rooted spanning tree."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import Forest, loose_edges, root_at
from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.mst.graph import Edges, make_graph
from dask_hclust.kernels.mst.listed import listed_start
from dask_hclust.kernels.mst.memogfk import OverBudgetError, memogfk
from dask_hclust.kernels.mst.seeds import Basins, find_basins
from dask_hclust.kernels.runtime.arrays import concatenate, places_where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.heaps import NO_NEIGHBOURS
from dask_hclust.kernels.spatial.knn import Byproducts, can_sieve, sieving_steps, walking_cost
from dask_hclust.kernels.spatial.tree import Tree

# Sieving for edges costs half as much as for neighbours, and a step of a round four of a walk.
_PASSES = 0.15


class Method(NamedTuple):
    """Which spanning tree to find, and how."""

    min_samples: int
    algorithm: str = "memogfk"
    slack: float = 1.0  # the factor by which an edge's key may fall short; 1 for the exact tree
    start: int = 0  # the row at the root
    max_bytes: int | None = None  # for a method that stores all pairs; None for what is free

    @property
    def on_main_path(self) -> bool:
        return self.algorithm == "memogfk" and self.slack == 1

    @property
    def k(self) -> int:
        """The neighbour to search for. The nearest changes no weight, and gives seeds."""
        return max(self.min_samples, 2) if self.on_main_path else self.min_samples


class Spanning(NamedTuple):
    """A rooted tree by k-d tree position."""

    parent: np.ndarray
    keys: np.ndarray
    rows: np.ndarray
    core: np.ndarray


def _basins_and_joins(
    pool: Pool, tree: Tree, core: np.ndarray, k: int, byproducts: Byproducts | None
) -> tuple[Basins, Edges]:
    """By the tree, unless that proves dearer than sieving all pairs.

    Edges between clusters can prune far worse than neighbours do, which only trying shows.
    """
    if not (byproducts and byproducts.sieved) and walking_cost(pool, tree, tree, k) <= 1:
        most_steps = (
            _PASSES * len(tree.index) * sieving_steps(tree) if can_sieve(tree) else math.inf
        )
        lists = byproducts.take_neighbours(pool, tree, k) if byproducts else NO_NEIGHBOURS
        if len(lists.reach):
            basins, start = listed_start(pool, tree, core, lists)
            graph = make_graph(pool, tree, lists.reach)
            del lists
        else:
            graph, start = make_graph(pool, tree, core), None
            basins = find_basins(pool, graph)
        with contextlib.suppress(OverBudgetError):
            return basins, memogfk(pool, graph, basins, most_steps=most_steps, start=start)
    return dense_edges(pool, (byproducts or Byproducts()).take_sieved(pool, tree), core)


def span(
    pool: Pool, tree: Tree, core: np.ndarray, method: Method, byproducts: Byproducts | None = None
) -> Spanning:
    """Without `byproducts`, no neighbours are listed, which would take a search and its memory."""
    core_by_position = core[: len(tree.index)]
    if not method.on_main_path:
        from dask_hclust.kernels.paper import baseline_edges

        edges = baseline_edges(
            pool,
            tree,
            core,
            method.algorithm,
            method.min_samples,
            method.slack,
            method.max_bytes,
        )
        forest = loose_edges(*edges)
    else:
        basins, edges = _basins_and_joins(pool, tree, core, method.k, byproducts)
        seed_keys = concatenate(pool, [core_by_position])
        forest = Forest(basins.link, seed_keys, basins.basin, *edges)
    [root] = places_where(pool, lambda a, b: tree.index[a:b] == method.start, len(tree.index))
    rooted = root_at(pool, forest, tree.index, root)
    return Spanning(rooted.parent, rooted.weight, tree.index, core_by_position)
