"""Kruskal's algorithm on batches of candidate edges, and the paths in the forests that it gives."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.runtime.arrays import concatenate, elementwise, gather, join_records
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.runtime.union_find import find, singletons, unite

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


# A buffer of candidate edges that keeps only the lightest between two components.

# `pair` holds the labels of the two components, the lesser in the upper 32 bits.
CANDIDATE = np.dtype([("key", "f8"), ("pair", "i8"), ("u", "i4"), ("v", "i4")])
_SLOT_BITS = 12


class Candidates(NamedTuple):
    """The cache may forget a pair, which costs only a spare edge.

    It answers for the current task's edges alone, so what a task finds does not depend on
    which tasks the same thread ran before it.
    """

    edges: np.ndarray
    cache: np.ndarray  # from a pair's hash to its place in `edges`
    span: np.ndarray  # the current task's edges are span[0]:span[1]


def empty_candidates(capacity: int) -> Candidates:
    cache = np.zeros(1 << _SLOT_BITS, np.int32)
    return Candidates(np.empty(capacity + 1, CANDIDATE), cache, np.zeros(2, np.int64))


@inline
def _look_up(found: Candidates, a: int, b: int) -> tuple[np.int64, np.uint64, int, bool]:
    """The pair's code, its slot in the cache, the place there, and whether its edge is at it."""
    pair = np.int64(min(a, b)) << 32 | max(a, b)
    slot = (np.uint64(pair) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _SLOT_BITS)
    place = found.cache[slot]
    is_current = (found.span[0] <= place) & (place < found.span[1])
    return pair, slot, place, is_current & (found.edges[place].pair == pair)


@inline
def lightest_between(found: Candidates, a: int, b: int) -> float:
    """The key of the edge remembered between two components, or infinity."""
    _, _, place, is_known = _look_up(found, a, b)
    return found.edges[place].key if is_known else np.inf


@inline
def offer(found: Candidates, a: int, b: int, u: int, v: int, key: float) -> None:
    """Keep the edge from u in component a to v in b, unless one as light is known.

    One that is not kept is written past the end, which saves a branch.
    """
    pair, slot, place, is_known = _look_up(found, a, b)
    end, is_lighter = found.span[1], key < found.edges[place].key
    edge = found.edges[end + (place - end) * (is_known & is_lighter)]
    edge.key, edge.pair, edge.u, edge.v = key, pair, u, v
    found.cache[slot], found.span[1] = end + (place - end) * is_known, end + 1 - is_known


# The lightest forest of the edges seen so far, and the heaviest edge on its paths.
#
# Edges are ordered by key and then by their ends. The order is total, so the forest is the same
# however the edges were found.

# `ends` holds two positions, the lesser in the upper 32 bits.
EDGE = np.dtype([("key", "f8"), ("ends", "i8")])


class Bottlenecks(NamedTuple):
    sets: np.ndarray  # union-find over the basins, whose paths are never shortened
    joined_at: np.ndarray  # the key at which each went under its parent; infinite for a root
    place: np.ndarray  # in an order in which the basins that join first stand together


def ends_of(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (edges["ends"] >> 32).astype(np.int32), edges["ends"].astype(np.int32)


def lightest_forest(
    edges: np.ndarray, basin: np.ndarray, n_basins: int
) -> tuple[np.ndarray, Bottlenecks]:
    """The edges that the lightest forest keeps, ascending, and its bottlenecks."""
    edges = edges[np.lexsort((edges["ends"], edges["key"]))]
    place = np.arange(n_basins, dtype=np.int64) << 32  # which keeps separate trees apart
    bottlenecks = Bottlenecks(singletons(n_basins), np.full(n_basins, np.inf), place)
    n_kept = _keep_lightest(edges, basin, bottlenecks, np.empty(len(edges), np.int32))
    return edges[:n_kept].copy(), bottlenecks


def bottlenecks_between(
    a: np.ndarray, b: np.ndarray, pairs: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """Between the components a and b, in a few edges. `pairs` holds two labels as `ends` would."""
    labels, numbers = np.unique(
        np.concatenate([a, b, pairs >> 32, pairs & 0xFFFFFFFF]), return_inverse=True
    )
    a, b, u, v = np.split(numbers, np.cumsum([len(a), len(b), len(pairs)]))
    edges, found = np.empty(len(pairs), EDGE), np.empty(len(a))
    edges["key"], edges["ends"] = keys, u << 32 | v
    _, forest = lightest_forest(edges, np.arange(len(labels), dtype=np.int32), len(labels))
    _find_bottlenecks(forest, a, b, found)
    return found


@inline
def bottleneck(forest: Bottlenecks, a: int, b: int) -> float:
    """The heaviest key on the path between two basins: infinite without one, -inf from a to a."""
    key = -np.inf
    while a != b and key < np.inf:
        if forest.joined_at[a] > forest.joined_at[b]:
            a, b = b, a
        key, a = forest.joined_at[a], forest.sets[a]
    return key


@kernel
def _find_bottlenecks(forest: Bottlenecks, a: np.ndarray, b: np.ndarray, found: np.ndarray) -> None:
    for place in range(len(found)):
        found[place] = bottleneck(forest, a[place], b[place])


@kernel
def _keep_lightest(
    edges: np.ndarray, basin: np.ndarray, forest: Bottlenecks, joined: np.ndarray
) -> int:
    kept = 0
    for number in range(len(edges)):
        edge = edges[number]
        a = find(forest.sets, basin[edge.ends >> 32])
        b = find(forest.sets, basin[edge.ends & 0xFFFFFFFF])
        larger_size = -min(forest.sets[a], forest.sets[b])
        if unite(forest.sets, a, b):
            child = joined[kept] = a if forest.sets[a] >= 0 else b
            forest.joined_at[child], forest.place[child] = edge.key, larger_size
            edges[kept] = edge
            kept += 1
    for number in range(kept - 1, -1, -1):  # from places within a parent to places overall
        forest.place[joined[number]] += forest.place[forest.sets[joined[number]]]
    return kept
