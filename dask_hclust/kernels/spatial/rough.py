"""Points with their *rough keys* to the queries of one leaf, and the way back to exact keys.

A rough key is the key over a *unit*, rounded to float32. Rounding is monotone, so rough keys put no
two points in the wrong order. Only those that they cannot tell from the k-th are measured again.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, first_lane, load, splat, store, where
from dask_hclust.kernels.runtime.singles import (
    Singles,
    choose,
    load_singles,
    narrowed,
    splat_single,
    store_singles,
    widened,
)
from dask_hclust.kernels.runtime.sort import select
from dask_hclust.kernels.spatial.distance import lanes_to_four, point_to_lanes, query_to_point
from dask_hclust.kernels.spatial.walk import Walk

# Both are well over where their type underflows, and so is their product.
FAINT, LEAST_UNIT = 1e-37, 1e-250
SLACK = 1 + 2.0**-20
_MOST_CLOSE = 2048


class Listed(NamedTuple):
    positions: np.ndarray
    keys: np.ndarray  # a vector for each
    found: np.ndarray  # each lane's exact k-th key
    close: np.ndarray  # a position above, and in the lowest bits the lanes to which it is close
    measured: np.ndarray  # the exact keys of those, for one lane
    ranks: np.ndarray  # of each lane's k-th key among those, from 0


def make_listed(room: int) -> Listed:
    positions, keys = np.empty(room, np.int32), aligned(room * LANES, np.float32)
    measuring = np.empty(room, np.int64), np.empty(_MOST_CLOSE)
    return Listed(positions, keys, aligned(LANES), *measuring, aligned(LANES, np.float32))


@inline
def keys_over(rough: Singles, unit: float) -> Lanes:
    """Keys over all those whose rough keys are under these."""
    return (widened(rough) + FAINT) * (unit * SLACK)


@inline
def rough_over(keys: Lanes, unit: float) -> Singles:
    """Rough keys over those of all lesser keys."""
    return narrowed(where(splat(0.0) < keys, (keys * (1 / unit) + FAINT) * SLACK, 0.0))


@inline
def measure(walk: Walk, n_points: int, unit: float, listed: Listed, count: int) -> None:
    """List the walk's points, with their rough keys, after `count` others."""
    start = as_int(walk.queries.nodes[walk.state[0].leaf].start)
    points = walk.points
    scale = 1 / unit
    points[n_points] = points[n_points + 1] = points[n_points + 2] = points[0]
    for at in range(0, n_points, 4):
        four = points[at], points[at + 1], points[at + 2], points[at + 3]
        a, b, c, d = lanes_to_four(walk.queries, start, walk.tree, four)
        for step in range(4):
            listed.positions[count + at + step] = four[step]
        store_singles(listed.keys, count + at, narrowed(a * scale))
        store_singles(listed.keys, count + at + 1, narrowed(b * scale))
        store_singles(listed.keys, count + at + 2, narrowed(c * scale))
        store_singles(listed.keys, count + at + 3, narrowed(d * scale))


@inline
def settle(
    walk: Walk, listed: Listed, count: int, lanes: int, ks: Singles, low: Singles, high: Singles
) -> bool:
    """Find some lanes' keys to their k-th listed points, whose rough keys are from low to high.

    False if too many points are in between.
    """
    first, n_close = walk.queries.nodes[walk.state[0].leaf].start, 0
    one, n_between = splat_single(1.0), splat_single(0.0)
    for place in range(count):
        keys = load_singles(listed.keys, place)
        nearer = keys < low
        ks, close = choose(nearer, ks - one, ks), (keys < high) & lanes & ~nearer
        n_between = choose(close, n_between + one, n_between)
        listed.close[n_close] = as_int(listed.positions[place]) << LANES | close
        n_close += close != 0
    # Among repeated rows and whole numbers, the close keys of a lane are mostly all the same.
    lowest, highest = splat(np.inf), splat(0.0)
    for place in range(n_close):
        exact = point_to_lanes(walk.tree, listed.close[place] >> LANES, walk.queries, first)
        lowest = min(lowest, where(listed.close[place], exact, np.inf))
        highest = max(highest, where(listed.close[place], exact, 0.0))
    has_k = ks <= n_between
    others = where(~lanes, load(listed.found, 0), np.inf)
    store(listed.found, 0, min(others, where(lanes & has_k, lowest, np.inf)))
    store_singles(listed.ranks, 0, ks - one)
    unequal = lanes & has_k & (lowest < highest)
    while unequal:
        lane, n_measured = first_lane(unequal), 0
        unequal &= unequal - 1
        for place in range(n_close):
            if listed.close[place] >> lane & 1:
                if n_measured == _MOST_CLOSE:
                    return False
                position = listed.close[place] >> LANES
                listed.measured[n_measured] = query_to_point(
                    walk.queries, first + lane, walk.tree, position
                )
                n_measured += 1
        rank = as_int(listed.ranks[lane])
        listed.found[lane] = select(listed.measured, as_int(0), n_measured, rank)
    return True
