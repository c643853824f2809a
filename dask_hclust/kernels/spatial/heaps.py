"""The best keys of each of a few queries: enough of them to weigh k.

They are kept in a *heap*, with one entry for each point whatever it weighs. Many keys of points
without weights go faster in a *buffer*, which is cut back to k whenever it is full.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.sort import select

UNMARKED = np.empty(0, np.bool_)
_FEWEST_BUFFERED = 64


class Wanted(NamedTuple):
    """What a search asks for, and how it keeps the answer."""

    k: int
    counts: np.ndarray  # of the points searched, by position; empty if all are 1
    used: np.ndarray  # if not empty, gets True at each position that is taken
    in_heap: bool
    room: int  # keys for each query
    n_points: int  # that weigh k nearly everywhere


class Nearest(NamedTuple):
    wanted: Wanted
    bounds: np.ndarray  # only a key under a query's bound can be among its best
    keys: np.ndarray  # `room` for each query
    held: np.ndarray  # how many of them there are
    weights: np.ndarray  # beside a heap's keys
    totals: np.ndarray  # of each heap's weights


def want(k: int, counts: np.ndarray, used: np.ndarray) -> Wanted:
    if not len(counts):
        in_heap = k < _FEWEST_BUFFERED
        return Wanted(k, counts, used, in_heap, k + 1 if in_heap else k + k // 2, k)
    most = k
    if k >= _FEWEST_BUFFERED:
        most = min(-(-k // int(counts.min())), len(counts))
        most = int(np.sort(np.partition(counts, most - 1)[:most]).cumsum().searchsorted(k)) + 1
    some = np.minimum(counts[:: len(counts) // 1024 + 1], k)
    usual = k / some.mean()
    enough = int(usual + 3.5 * usual**0.5 * some.std() / some.mean()) + 2
    return Wanted(k, counts, used, True, most + 1, min(enough, most))


def make_nearest(n_queries: int, wanted: Wanted) -> Nearest:
    return Nearest(
        wanted,
        bounds=aligned(n_queries),
        keys=np.empty(n_queries * wanted.room),
        held=np.empty(n_queries, np.int64),
        weights=np.empty(n_queries * wanted.room * wanted.in_heap),
        totals=np.empty(n_queries),
    )


@inline
def take(wanted: Wanted, position: int) -> int:
    """Mark a point as used, and return its weight."""
    if len(wanted.used):
        wanted.used[position] = True
    return wanted.counts[position] if len(wanted.counts) else 1


@inline
def begin(nearest: Nearest, query: int) -> None:
    """Forget a query's keys. Its bound stays."""
    nearest.held[query], nearest.totals[query] = 0, 0.0


@inline
def cut_back(nearest: Nearest, query: int) -> None:
    """Make the query's bound its k-th key, if it has that many. Only a buffer's lags behind."""
    k, first = nearest.wanted.k, query * nearest.wanted.room
    if not nearest.wanted.in_heap and nearest.held[query] >= k:
        kth = select(nearest.keys, first, first + nearest.held[query], first + k - 1)
        nearest.bounds[query], nearest.held[query] = min(kth, nearest.bounds[query]), k


@inline
def _add_to_heap(nearest: Nearest, query: int, key: float, weight: float) -> None:
    """Then drop the farthest points for as long as the rest weigh enough."""
    k, first = nearest.wanted.k, query * nearest.wanted.room
    keys, weights = nearest.keys[first:], nearest.weights[first:]
    held = _push(keys, weights, nearest.held[query], key, weight)
    total = nearest.totals[query] + weight
    while total - weights[0] >= k:
        total -= weights[0]
        held = _pop(keys, weights, held)
    nearest.held[query], nearest.totals[query] = held, total
    if total >= k:
        nearest.bounds[query] = keys[0]


@inline
def admit(nearest: Nearest, query: int, key: float, position: int) -> None:
    """Take in the key to one point, if it is under the query's bound."""
    if key >= nearest.bounds[query]:
        return
    weight = take(nearest.wanted, position)
    if nearest.wanted.in_heap:
        _add_to_heap(nearest, query, key, float(weight))
    else:
        nearest.keys[query * nearest.wanted.room + nearest.held[query]] = key
        nearest.held[query] += 1
        if nearest.held[query] == nearest.wanted.room:
            cut_back(nearest, query)


class Lesser(NamedTuple):
    ks: np.ndarray  # ascending, and under the search's own k
    keys: np.ndarray  # (one of the ks, the query's position)


class Neighbours(NamedTuple):
    """Each position's nearest few, about in order. No other point has a key under its reach."""

    members: np.ndarray  # int32, (position, rank)
    reach: np.ndarray  # padded


NO_LESSER = Lesser(np.empty(0, np.int64), np.empty((0, 0)))
NO_NEIGHBOURS = Neighbours(np.empty((0, 0), np.int32), np.empty(0))


class Answers(NamedTuple):
    """What a search fills in, by the queries' positions."""

    bounds: np.ndarray  # lowered in place
    lesser: Lesser = NO_LESSER
    neighbours: Neighbours = NO_NEIGHBOURS


@inline
def report(nearest: Nearest, query: int, lesser: Lesser, position: int) -> None:
    """Write a finished query's lesser keys. That spoils the keys that it holds."""
    first = query * nearest.wanted.room
    held, total = nearest.held[query], nearest.totals[query]
    for which in range(len(lesser.ks) - 1, -1, -1):
        k = lesser.ks[which]
        if nearest.wanted.in_heap and total >= k:
            keys, weights = nearest.keys[first:], nearest.weights[first:]
            while total - weights[0] >= k:
                total -= weights[0]
                held = _pop(keys, weights, held)
            lesser.keys[which, position] = keys[0]
        elif not nearest.wanted.in_heap and held >= k:
            lesser.keys[which, position] = select(nearest.keys, first, first + held, first + k - 1)
            held = k
        else:  # the bound that the search was given
            lesser.keys[which, position] = nearest.bounds[query]


# A binary heap of keys, the greatest first, each with a value beside it.


@inline
def _push(keys: np.ndarray, values: np.ndarray, size: int, key: float, value: float) -> int:
    """Add an entry, and return the new size."""
    place = size
    while place and keys[(place - 1) >> 1] < key:
        parent = (place - 1) >> 1
        keys[place], values[place] = keys[parent], values[parent]
        place = parent
    keys[place], values[place] = key, value
    return size + 1


@inline
def _pop(keys: np.ndarray, values: np.ndarray, size: int) -> int:
    """Remove the first entry, and return the new size."""
    size -= 1
    place, child = 0, 1
    while child < size:
        child += keys[child + 1] > keys[child]  # past the end is the entry being moved
        if keys[child] <= keys[size]:
            break
        keys[place], values[place] = keys[child], values[child]
        place, child = child, 2 * child + 1
    keys[place], values[place] = keys[size], values[size]
    return size
