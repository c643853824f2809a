"""Kruskal's algorithm on one batch of candidate edges."""

from collections.abc import Sequence

import numpy as np

from dask_hclust.mst.candidates import CANDIDATE
from dask_hclust.mst.graph import Edges
from dask_hclust.runtime.arrays import concatenate, elementwise, gather
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.sort import sort
from dask_hclust.runtime.union_find import singletons, unite


def kruskal(pool: Pool, sets: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Unite sets along the candidates, lightest and then earliest first; return those used."""
    _, order = sort(pool, concatenate(pool, [candidates["key"]]))
    pairs = elementwise(pool, lambda part: candidates["pair"][part], order, np.int64)
    return gather(pool, candidates, order[: _keep_joining(sets, pairs, order)])


def minimum_forest(pool: Pool, n_vertices: int, parts: Sequence[Edges]) -> Edges:
    """Kruskal's edges, ascending. Of equal ones, those listed first are taken first."""
    candidates = np.empty(sum(len(part.keys) for part in parts), CANDIDATE)
    for field, columns in zip(("u", "v", "key"), zip(*parts, strict=True), strict=True):
        np.concatenate(columns, out=candidates[field])
    candidates["pair"] = candidates["u"].astype(np.int64) << 32 | candidates["v"]
    if len(candidates):
        candidates = kruskal(pool, singletons(n_vertices), candidates)
    return Edges(*(candidates[field].copy() for field in ("u", "v", "key")))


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
