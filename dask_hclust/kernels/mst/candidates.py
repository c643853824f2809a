"""A buffer of candidate edges that keeps only the lightest between two components."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline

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
