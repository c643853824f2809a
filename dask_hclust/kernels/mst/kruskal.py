"""Kruskal's algorithm on one batch of candidate edges."""

import itertools
from collections.abc import Sequence

import numpy as np

from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.runtime.arrays import concatenate, elementwise, gather, join_records
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.runtime.union_find import singletons, unite

_FEWEST_THINNED, _FEWEST_PARTS = 1 << 13, 4


def kruskal(pool: Pool, sets: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Unite sets along the candidates, lightest and then earliest first; return those used."""
    _, order = sort(pool, concatenate(pool, [candidates["key"]]))
    pairs = elementwise(pool, lambda part: candidates["pair"][part], order, np.int64)
    return gather(pool, candidates, order[: _keep_joining(sets, pairs, order)])


def in_order(pool: Pool, candidates: np.ndarray) -> np.ndarray:
    """The lightest first, and then the earliest."""
    return gather(pool, candidates, sort(pool, concatenate(pool, [candidates["key"]]))[1])


def thinned(pool: Pool, n_sets: int, batches: list[np.ndarray]) -> np.ndarray:
    """The batches as one. With many threads, each first drops what closes a cycle in its own part.

    That changes nothing in what `kruskal` takes, and leaves less to its one thread.
    """
    ends = np.cumsum([len(batch) for batch in batches])
    n_parts = min(pool.n_threads, ends[-1] // max(_FEWEST_THINNED, n_sets // 64))
    if n_parts < _FEWEST_PARTS:
        return join_records(batches)
    bounds = np.unique(
        [0, *ends.searchsorted(np.arange(1, n_parts) * ends[-1] // n_parts), len(ends)]
    )

    def thin(span: tuple[int, int]) -> np.ndarray:
        return kruskal(Pool(), singletons(n_sets), join_records(batches[slice(*span)]))

    parts = pool.map(thin, list(itertools.pairwise(bounds)))
    return concatenate(pool, [part.view(np.int64) for part in parts]).view(CANDIDATE)


def minimum_forest(pool: Pool, n_vertices: int, parts: Sequence[Edges]) -> Edges:
    """Kruskal's edges, ascending. Of equal ones, those listed first are taken first."""
    candidates = np.empty(sum(len(part.keys) for part in parts), CANDIDATE)
    for field, columns in zip(("u", "v", "key"), zip(*parts, strict=True), strict=True):
        np.concatenate(columns, out=candidates[field])
    candidates["pair"] = candidates["u"].astype(np.int64) << 32 | candidates["v"]
    if len(candidates):
        candidates = kruskal(pool, singletons(n_vertices), candidates)
    return Edges(*(candidates[field].copy() for field in ("u", "v", "key")))


def joined_sets(n_items: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The disjoint sets in which each of `a` is with its partner in `b`."""
    sets = singletons(n_items)
    _keep_joining(sets, a.astype(np.int64) << 32 | b, np.empty(len(a), np.int32))
    return sets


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
