"""The best keys of each of a few queries: enough of them to weigh k.

They are kept in one of three ways, each the fastest where it applies:

- up to LANES keys as one *sorted vector*, padded below so that the k-th comes last;
- more keys of points without weights in a *buffer*, cut back to k whenever it is full;
- more keys of weighted points in a *heap*, one entry for each point whatever it weighs.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime import heap
from dask_hclust.runtime.jit import inline
from dask_hclust.runtime.lanes import (
    LANES,
    RANK_LANE,
    first_lane,
    insert_sorted,
    load,
    splat,
    store,
    where,
)
from dask_hclust.runtime.select import select

_VECTOR, _BUFFER, _HEAP = range(3)
UNMARKED = np.empty(0, np.bool_)


class Wanted(NamedTuple):
    """What a search asks for, and how it keeps the answer."""

    k: int
    counts: np.ndarray  # of the points searched, by position; empty if all are 1
    used: np.ndarray  # if not empty, gets True at each position that is admitted
    keeping: int
    room: int  # keys for each query
    kept_lanes: int  # the mask of the sorted vector's lanes that are not padding


class Nearest(NamedTuple):
    wanted: Wanted
    bounds: np.ndarray  # only a key under a query's bound can be among its best
    keys: np.ndarray  # `room` for each query
    held: np.ndarray  # how many of them a buffer or a heap holds
    weights: np.ndarray  # beside a heap's keys
    totals: np.ndarray  # of each heap's weights
    offered: np.ndarray  # LANES for each query: its keys to the points of one leaf
    closer: np.ndarray  # for each query, the mask of the offered keys under its bound


def want(k: int, counts: np.ndarray, used: np.ndarray) -> Wanted:
    if k <= LANES:
        return Wanted(k, counts, used, _VECTOR, LANES, sum(1 << lane for lane in RANK_LANE[-k:]))
    if not len(counts):
        return Wanted(k, counts, used, _BUFFER, k + max(k // 2, LANES), 0)
    most = min(int(-(-k // counts.min())), len(counts))
    lightest = np.sort(np.partition(counts, most - 1)[:most])
    return Wanted(k, counts, used, _HEAP, int(lightest.cumsum().searchsorted(k)) + 2, 0)


def make_nearest(n_queries: int, wanted: Wanted) -> Nearest:
    return Nearest(
        wanted,
        bounds=np.empty(n_queries),
        keys=np.empty(n_queries * wanted.room),
        held=np.empty(n_queries, np.int64),
        weights=np.empty(n_queries * wanted.room * (wanted.keeping == _HEAP)),
        totals=np.empty(n_queries),
        offered=np.empty(n_queries * LANES),
        closer=np.empty(n_queries, np.int64),
    )


@inline
def begin(nearest: Nearest, query: int) -> None:
    """Forget a query's keys. Its bound must be set already."""
    if nearest.wanted.keeping == _VECTOR:
        empty = where(nearest.wanted.kept_lanes, splat(nearest.bounds[query]), 0.0)
        store(nearest.keys, query * LANES, empty)
    else:
        nearest.held[query], nearest.totals[query] = 0, 0.0


@inline
def cut_back(nearest: Nearest, query: int) -> None:
    """Make the query's bound its k-th key, if it has that many. Only a buffer's lags behind."""
    k, first = nearest.wanted.k, query * nearest.wanted.room
    if nearest.wanted.keeping == _BUFFER and nearest.held[query] >= k:
        kth = select(nearest.keys, first, first + nearest.held[query], first + k - 1)
        nearest.bounds[query], nearest.held[query] = min(kth, nearest.bounds[query]), k


@inline
def _add_to_heap(nearest: Nearest, query: int, key: float, weight: float) -> None:
    """Then drop the farthest points for as long as the rest weigh enough."""
    k, first = nearest.wanted.k, query * nearest.wanted.room
    keys, weights = nearest.keys[first:], nearest.weights[first:]
    held = heap.push(keys, weights, nearest.held[query], key, weight)
    total = nearest.totals[query] + weight
    while total - weights[0] >= k:
        total -= weights[0]
        held = heap.pop(keys, weights, held)
    nearest.held[query], nearest.totals[query] = held, total
    if total >= k:
        nearest.bounds[query] = keys[0]


@inline
def admit_one(nearest: Nearest, query: int, key: float, position: int) -> None:
    """Take in the key to one point, if it is under the query's bound."""
    wanted, first = nearest.wanted, query * nearest.wanted.room
    if key >= nearest.bounds[query]:
        return
    if len(wanted.used):
        wanted.used[position] = True
    if wanted.keeping == _VECTOR:
        ranked = load(nearest.keys, first)
        for _ in range(min(wanted.counts[position], wanted.k) if len(wanted.counts) else 1):
            ranked = insert_sorted(ranked, key)
        store(nearest.keys, first, ranked)
        nearest.bounds[query] = nearest.keys[first + LANES - 1]
    elif wanted.keeping == _HEAP:
        _add_to_heap(nearest, query, key, float(wanted.counts[position]))
    else:
        nearest.keys[first + nearest.held[query]] = key
        nearest.held[query] += 1
        if nearest.held[query] == wanted.room:
            cut_back(nearest, query)


@inline
def admit(nearest: Nearest, query: int, start: int) -> None:
    """Take in a query's closer keys, to the points at `start` and after."""
    wanted, first, closer = nearest.wanted, query * LANES, nearest.closer[query]
    if wanted.keeping == _VECTOR and len(wanted.counts) + len(wanted.used) == 0:
        ranked = load(nearest.keys, first)
        while closer:
            ranked = insert_sorted(ranked, nearest.offered[first + first_lane(closer)])
            closer &= closer - 1
        store(nearest.keys, first, ranked)
        nearest.bounds[query] = nearest.keys[first + LANES - 1]
    while closer:
        lane = first_lane(closer)
        closer &= closer - 1
        admit_one(nearest, query, nearest.offered[first + lane], start + lane)
