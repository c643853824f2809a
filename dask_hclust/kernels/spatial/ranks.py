"""The k least rough keys of each of LANES queries, as k vectors: the least of each, and so on.

One key for every query goes in at once, without a branch. The points that went in are listed. Only
those whose rough key is too close to the k-th to tell, as a rule one, are measured exactly.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, first_lane, load, stay_rolled, store
from dask_hclust.kernels.runtime.select import select
from dask_hclust.kernels.runtime.singles import (
    Singles,
    greater_keys,
    lesser_keys,
    load_singles,
    splat_single,
    store_singles,
)
from dask_hclust.kernels.spatial.distance import query_to_point
from dask_hclust.kernels.spatial.rough import Frame, surely_over, surely_under


class Ranks(NamedTuple):
    k: int
    ranked: np.ndarray
    listed: np.ndarray  # positions; one of weight w is there up to k times
    offered: np.ndarray  # the vectors of rough keys to those
    most_listed: int  # over which a leaf's points may not fit
    close: np.ndarray  # a position above, and in the lowest bits the lanes to which it is close
    measured: np.ndarray  # the exact keys of those, with as much room as `listed` for each lane
    n_measured: np.ndarray
    found: np.ndarray  # one vector of keys


def make_ranks(k: int, most_at_once: int) -> Ranks:
    most_listed = 6 * LANES * (k + 4) * (k > 0)
    room = most_listed + most_at_once + 1
    ranked, offered = (aligned(count * LANES, np.float32) for count in (k + 1, room))
    listed, close, n_measured = (np.empty(count, np.int64) for count in (room, room, LANES))
    measured = np.empty(LANES * room)
    return Ranks(
        k, ranked, listed, offered, most_listed, close, measured, n_measured, aligned(LANES)
    )


@inline
def clear_ranks(ranks: Ranks) -> None:
    for rank in range(ranks.k):
        store_singles(ranks.ranked, rank, splat_single(np.inf))


@inline
def offer(ranks: Ranks, count: int, position: int, keys: Singles, bounds: Singles) -> int:
    """List a point after `count` others if some query may want it, and return the new count."""
    ranks.listed[count] = position
    store_singles(ranks.offered, count, keys)
    return count + ((keys < bounds) != 0)


@inline
def _merged(
    old: Singles, one_below: Singles, two_below: Singles, lesser: Singles, greater: Singles
) -> Singles:
    """A rank's keys once two more are in, from the old ones at it and below."""
    moved_up = lesser_keys(greater_keys(one_below, lesser), greater_keys(two_below, greater))
    return lesser_keys(old, moved_up)


@inline
def rank_offered(ranks: Ranks, start: int, stop: int) -> Singles:
    """Take in the points listed at start:stop, two at a time, and return the k-th rough keys."""
    store_singles(ranks.offered, stop, splat_single(np.inf))
    for first in range(start, stop, 2):
        a, b = load_singles(ranks.offered, first), load_singles(ranks.offered, first + 1)
        lesser, greater = lesser_keys(a, b), greater_keys(a, b)
        one_below = two_below = splat_single(0.0)
        for rank in range(0, ranks.k, 2):
            stay_rolled()
            even, odd = load_singles(ranks.ranked, rank), load_singles(ranks.ranked, rank + 1)
            store_singles(ranks.ranked, rank, _merged(even, one_below, two_below, lesser, greater))
            store_singles(ranks.ranked, rank + 1, _merged(odd, even, one_below, lesser, greater))
            one_below, two_below = odd, even
    return load_singles(ranks.ranked, ranks.k - 1)


@inline
def _measure_close(ranks: Ranks, count: int, frame: Frame, low: Singles, high: Singles) -> int:
    """Returns the mask of the lanes whose keys are not all equal."""
    n_close = unequal = 0
    for place in range(count):
        keys = load_singles(ranks.offered, place)
        lanes = (low <= keys) & (keys < high)
        ranks.close[n_close] = ranks.listed[place] << LANES | lanes
        n_close += lanes != 0
    for lane in range(LANES):
        ranks.n_measured[lane] = 0
    for place in range(n_close):
        position, lanes = ranks.close[place] >> LANES, ranks.close[place] & (1 << LANES) - 1
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            key = query_to_point(frame.queries, frame.first + lane, frame.tree, position)
            ranks.measured[lane * len(ranks.listed) + ranks.n_measured[lane]] = key
            ranks.n_measured[lane] += 1
            unequal |= (key != ranks.measured[lane * len(ranks.listed)]) << lane
    return unequal


@inline
def exact_keys(ranks: Ranks, count: int, k: int, frame: Frame, ceilings: Lanes) -> Lanes:
    """The keys to the k-th nearest listed point, or the ceilings if they are less."""
    kth = load_singles(ranks.ranked, k - 1)
    low = surely_under(frame, kth)
    unequal = _measure_close(ranks, count, frame, low, surely_over(frame, kth))
    store(ranks.found, 0, ceilings)
    for lane in range(LANES):
        first, n_measured = lane * len(ranks.listed), ranks.n_measured[lane]
        key = ranks.measured[first] if n_measured else np.inf
        if unequal >> lane & 1:
            nearer = 0
            for rank in range(k):
                nearer += (load_singles(ranks.ranked, rank) < low) >> lane & 1
            key = select(ranks.measured, first, first + n_measured, first + k - 1 - nearer)
        ranks.found[lane] = min(key, ranks.found[lane])
    return load(ranks.found, 0)


@inline
def keep_nearer(ranks: Ranks, count: int, k: int, frame: Frame) -> int:
    """List only the points that may be among some query's k nearest, and return their count."""
    bounds, kept = surely_over(frame, load_singles(ranks.ranked, k - 1)), as_int(0)
    for place in range(count):
        kept = offer(ranks, kept, ranks.listed[place], load_singles(ranks.offered, place), bounds)
    return kept
