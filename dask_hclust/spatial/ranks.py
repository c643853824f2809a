"""The k least keys of each of LANES queries, as k vectors: the least of each query, and so on.

One key for every query goes in at once, without a branch.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import aligned
from dask_hclust.runtime.jit import inline
from dask_hclust.runtime.lanes import LANES, Lanes, load, splat, stay_rolled, store


class Ranks(NamedTuple):
    keys: np.ndarray
    offered: np.ndarray  # vectors of keys that wait to be merged


def make_ranks(k: int, most_offered: int) -> Ranks:
    room = aligned((k + most_offered + 1) * LANES)
    return Ranks(room[: k * LANES], room[k * LANES :])


@inline
def fill_ranks(ranks: Ranks, bounds: Lanes) -> None:
    for start in range(0, len(ranks.keys), LANES):
        store(ranks.keys, start, bounds)


@inline
def merge_offered(ranks: Ranks, count: int) -> Lanes:
    """Take in the first `count` vectors offered, two at a time, and return the k-th keys."""
    store(ranks.offered, count * LANES, splat(np.inf))
    for first in range(0, count * LANES, 2 * LANES):
        a, b = load(ranks.offered, first), load(ranks.offered, first + LANES)
        lesser, greater = min(a, b), max(a, b)
        one_below = two_below = splat(0.0)
        for start in range(0, len(ranks.keys), LANES):
            stay_rolled()
            old = load(ranks.keys, start)
            moved_up = min(max(one_below, lesser), max(two_below, greater))
            store(ranks.keys, start, min(old, moved_up))
            one_below, two_below = old, one_below
    return load(ranks.keys, len(ranks.keys) - LANES)
