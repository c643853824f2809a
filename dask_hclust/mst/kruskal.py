"""Kruskal's algorithm on one batch of candidate edges."""

import numpy as np

from dask_hclust.mst.graph import Edges
from dask_hclust.runtime.arrays import concatenate, elementwise, gather
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.sort import sort
from dask_hclust.runtime.union_find import unite


def kruskal(pool: Pool, sets: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Unite sets along the candidates, lightest and then earliest first; return those used."""
    _, order = sort(pool, concatenate(pool, [candidates["key"]]))
    pairs = elementwise(pool, lambda part: candidates["pair"][part], order, np.int64)
    return gather(pool, candidates, order[: _keep_joining(sets, pairs, order)])


def as_edges(pool: Pool, batches: list[np.ndarray]) -> Edges:
    return Edges(
        *(concatenate(pool, [batch[name] for batch in batches]) for name in ("u", "v", "key"))
    )


@kernel
def _keep_joining(sets: np.ndarray, pairs: np.ndarray, order: np.ndarray) -> int:
    kept = 0
    for i in range(len(pairs)):
        if unite(sets, pairs[i] >> 32, pairs[i] & 0xFFFFFFFF):
            order[kept] = order[i]
            kept += 1
    return kept
