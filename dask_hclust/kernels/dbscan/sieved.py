"""DBSCAN where no tree prunes, from the sieves for core keys, edges and nearest points."""

import math

import numpy as np

from dask_hclust.kernels.dbscan.borders import NO_CORE
from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.mst.kruskal import joined_sets
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import roots
from dask_hclust.kernels.spatial.build import unbuilt_tree
from dask_hclust.kernels.spatial.costs import PLAIN_WALK, walking_cost
from dask_hclust.kernels.spatial.dense_search import search_dense
from dask_hclust.kernels.spatial.nearest import UNMARKED, want
from dask_hclust.kernels.spatial.ranked import frozen, nearest_by_sieve
from dask_hclust.kernels.spatial.rows import UNWEIGHTED, Rows
from dask_hclust.kernels.spatial.tree import Tree, per_position


def pays_to_sieve(pool: Pool, queries: Tree, tree: Tree, limit: float, k: int) -> bool:
    bounds = np.broadcast_to(math.nextafter(limit, np.inf), queries.coordinates.shape[1:])
    return limit < np.inf and PLAIN_WALK * walking_cost(pool, queries, tree, k, bounds) > 1


def sieve_groups(pool: Pool, tree: Tree, limit: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """What `link_cores` and `nearest_cores` give."""
    n_points, beyond = len(tree.index), math.nextafter(limit, np.inf)
    core = per_position(pool, tree, beyond)
    sieved = search_dense(pool, tree, tree, want(k, tree.counts, UNMARKED), core)
    basins, (u, v, keys) = dense_edges(pool, sieved, core, beyond)
    is_core, positions = core[:n_points] <= limit, np.arange(n_points, dtype=np.int32)
    joins = basins.basin[u[keys <= limit]], basins.basin[v[keys <= limit]]
    peak = basins.peaks[roots(joined_sets(len(basins.peaks), *joins))][basins.basin]
    sets = np.where(is_core & (peak != positions), peak, np.int32(-1))
    others = Rows(sieved.sketch.points[~is_core], positions[~is_core], UNWEIGHTED)
    del sieved
    if len(others.index):
        positions[~is_core] = sieve_cores(
            pool, unbuilt_tree(others, tree.norm), tree, is_core, limit
        )
    return sets, positions


def sieve_cores(
    pool: Pool, queries: Tree, tree: Tree, is_core: np.ndarray, limit: float
) -> np.ndarray:
    """As `nearest_cores`."""
    if not is_core.any():
        return np.full(len(queries.index), NO_CORE, np.int32)
    points = np.ascontiguousarray(tree.coordinates[:, : len(tree.index)].T)
    by_coordinates = points.view([("", np.float64)] * points.shape[1]).ravel().argsort()
    ranks = by_coordinates.argsort().astype(np.float64)
    [(keys, found)] = nearest_by_sieve(pool, frozen(queries), frozen(tree), ranks, [is_core])
    return np.where(keys <= limit, by_coordinates[found], NO_CORE).astype(np.int32)
