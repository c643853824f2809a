"""The single-node step of a fit: from the k-d tree and core keys to a rooted spanning tree."""

from typing import NamedTuple

import numpy as np

from dask_hclust.hierarchy.rooting import Forest, loose_edges, root_at
from dask_hclust.mst.dense import dense_edges, suits_dense
from dask_hclust.mst.graph import make_graph
from dask_hclust.mst.memogfk import memogfk
from dask_hclust.mst.seeds import find_basins
from dask_hclust.runtime.arrays import concatenate, places_where
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.tree import Tree


class Request(NamedTuple):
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


def span(pool: Pool, tree: Tree, core: np.ndarray, request: Request) -> Spanning:
    core_by_position = core[: len(tree.index)]
    if not request.on_main_path:
        from dask_hclust.mst.baselines import baseline_edges

        edges = baseline_edges(
            pool,
            tree,
            core,
            request.algorithm,
            request.min_samples,
            request.slack,
            request.max_bytes,
        )
        forest = loose_edges(*edges)
    elif suits_dense(pool, tree, core, request.k):
        forest = loose_edges(*dense_edges(pool, tree, core))
    else:
        graph = make_graph(pool, tree, core)
        basins = find_basins(pool, graph)
        edges = memogfk(pool, graph, basins)
        seed_keys = concatenate(pool, [core_by_position])
        forest = Forest(basins.link, seed_keys, basins.basin, *edges)
    [root] = places_where(pool, lambda a, b: tree.index[a:b] == request.start, len(tree.index))
    rooted = root_at(pool, forest, tree.index, root)
    return Spanning(rooted.parent, rooted.weight, tree.index, core_by_position)
