"""The spanning tree of data that no k-d tree prunes: seeds, and then one pass over the pairs.

Each stratum, from the densest on, meets all later points. An edge between two basins is of use
only if it is no heavier than the path that joins them already, so ever fewer pairs are measured.
"""

import itertools
from functools import partial

import numpy as np

from dask_hclust.kernels.mst.bottlenecks import EDGE, Bottlenecks, ends_of, lightest_forest
from dask_hclust.kernels.mst.dense_pairs import BasinColumns, edges_between, make_block
from dask_hclust.kernels.mst.dense_seeds import find_links, make_strata
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.seeds import Basins, basins_of
from dask_hclust.kernels.runtime.arrays import inverse, join_records
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.dense_search import Sieved
from dask_hclust.kernels.spatial.sieve import BLOCK, make_columns


def dense_edges(
    pool: Pool, sieved: Sieved, core: np.ndarray, ceiling: float = np.inf
) -> tuple[Basins, Edges]:
    """The basins, and the edges that join them into a minimum spanning tree.

    Edges that are not under a `ceiling` are not searched for: others at that key stand for them.
    """
    sketch, core = sieved.sketch, core[: len(sieved.sketch.points)]
    strata, order = make_strata(core), sketch.order
    basins = basins_of(pool, find_links(pool, sieved, core, strata), steps=0)
    basin, n_basins = basins.basin, len(basins.peaks)
    place_of_peak = inverse(pool, order)[basins.peaks][basin]
    order = order[np.lexsort((place_of_peak[order], strata.of_point[order]))]
    columns = make_columns(pool, sketch, order)
    blocks = [
        make_block(columns, core, basin, first, min(first + BLOCK, stop))
        for start, stop in itertools.pairwise(strata.bounds)
        for first in range(start, stop, BLOCK)
    ]

    def search(pair: tuple[BasinColumns, BasinColumns], known: Bottlenecks) -> np.ndarray:
        found = edges_between(columns, *pair, known)
        return lightest_forest(found, basin, n_basins)[0] if len(found) > 2 * BLOCK else found

    edges = np.empty((n_basins - 1) * (ceiling < np.inf), EDGE)
    edges["key"], edges["ends"] = (
        ceiling,
        basins.peaks[1 : len(edges) + 1] | np.int64(basins.peaks[0]) << 32,
    )
    edges, known = lightest_forest(edges, basin, n_basins)
    for start, stop in itertools.pairwise(strata.bounds):
        heaviest = edges["key"].max(initial=-np.inf) if len(edges) == n_basins - 1 else np.inf
        live = [block for block in blocks if block.first >= start and block.core.min() <= heaviest]
        pairs = [(a, b) for a in live if a.first < stop for b in live if b.first >= a.first]
        found = pool.map(partial(search, known=known), pairs)
        edges, known = lightest_forest(join_records([edges, *found]), basin, n_basins)
    return basins, Edges(*ends_of(edges), edges["key"].copy())
