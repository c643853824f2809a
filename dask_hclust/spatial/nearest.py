"""The k best keys of each of a few queries."""

from typing import NamedTuple

import numpy as np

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


class Nearest(NamedTuple):
    """Up to LANES keys are one sorted vector, padded below so that the k-th comes last.

    More are kept unsorted, and cut back to k whenever their room is full.
    """

    k: int
    room: int
    kept_lanes: int  # the mask of the sorted vector's lanes that are not padding
    keys: np.ndarray  # `room` for each query
    held: np.ndarray
    bounds: np.ndarray  # only a key under a query's bound can be among its k best
    offered: np.ndarray  # LANES for each query: its keys to the points of one leaf
    closer: np.ndarray  # for each query, the mask of the offered keys under its bound
    counts: np.ndarray  # of the points searched, by position
    used: np.ndarray  # if not empty, gets True at each position that is admitted


def make_nearest(n_queries: int, k: int, counts: np.ndarray, used: np.ndarray) -> Nearest:
    room = LANES if k <= LANES else k + max(k // 2, LANES)
    kept_lanes = sum(1 << lane for lane in RANK_LANE[-k:])
    keys, held = np.empty(n_queries * room), np.empty(n_queries, np.int64)
    bounds, offered = np.empty(n_queries), np.empty(n_queries * LANES)
    return Nearest(
        k, room, kept_lanes, keys, held, bounds, offered, np.empty_like(held), counts, used
    )


@inline
def begin(nearest: Nearest, query: int) -> None:
    """Forget a query's keys. Its bound must be set already."""
    empty = where(nearest.kept_lanes, splat(nearest.bounds[query]), 0.0)
    store(nearest.keys, query * nearest.room, empty)
    nearest.held[query] = 0


@inline
def cut_back(nearest: Nearest, query: int) -> None:
    """Make the query's bound its k-th key, if it has that many."""
    if nearest.held[query] >= nearest.k:
        first = query * nearest.room
        kth = select(nearest.keys, first, first + nearest.held[query], first + nearest.k - 1)
        nearest.bounds[query], nearest.held[query] = min(kth, nearest.bounds[query]), nearest.k


@inline
def admit(nearest: Nearest, query: int, start: int) -> None:
    """Take in a query's closer keys, each as often as its point counts."""
    first, closer, offered = (
        query * nearest.room,
        nearest.closer[query],
        nearest.offered[query * LANES :],
    )
    if nearest.k <= LANES and len(nearest.counts) + len(nearest.used) == 0:
        ranked = load(nearest.keys, first)
        while closer:
            ranked = insert_sorted(ranked, offered[first_lane(closer)])
            closer &= closer - 1
        store(nearest.keys, first, ranked)
        nearest.bounds[query] = nearest.keys[first + LANES - 1]
        return
    while closer:
        lane = first_lane(closer)
        closer &= closer - 1
        if len(nearest.used):
            nearest.used[start + lane] = True
        for _ in range(min(nearest.counts[start + lane], nearest.k) if len(nearest.counts) else 1):
            if nearest.k <= LANES:
                ranked = insert_sorted(load(nearest.keys, first), offered[lane])
                store(nearest.keys, first, ranked)
                nearest.bounds[query] = nearest.keys[first + LANES - 1]
                continue
            nearest.keys[first + nearest.held[query]] = offered[lane]
            nearest.held[query] += 1
            if nearest.held[query] == nearest.room:
                cut_back(nearest, query)
