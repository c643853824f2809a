"""The k-th nearest point for a moderate k, by keeping the least rough keys of each query in order.

They are k vectors: the least of each lane, and so on. New points go in sixteen at a time, through a
sorting network, and each key keeps the slot at which its point is listed.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, load, splat, store, where
from dask_hclust.kernels.runtime.singles import (
    BLOCK,
    Singles,
    load_singles,
    merge_blocks,
    narrowed,
    range_of,
    sort_block,
    splat_single,
    store_singles,
    widened,
)
from dask_hclust.kernels.spatial.distance import across_boxes, query_to_point
from dask_hclust.kernels.spatial.heaps import Answers, Wanted
from dask_hclust.kernels.spatial.rough import (
    FAINT,
    LEAST_UNIT,
    SLACK,
    Listed,
    keys_over,
    make_listed,
    measure,
    rough_over,
    settle,
)
from dask_hclust.kernels.spatial.tree import lanes_of, size_of
from dask_hclust.kernels.spatial.walk import Walk, begin_walk, is_over, next_points, node_of_k

MOST_RANKS = 64
_SPARE_RANKS = 8  # under weights, for the points that tie with the last one that counts
_CROWD = 16 * LANES  # points in a row that are wanted, and yet lower no bound
_CROWDED = -1


class _Ranks(NamedTuple):
    depth: int  # how many of them count
    ranked: np.ndarray  # whole blocks
    slots: np.ndarray  # the same memory, as int32
    n_slots: int
    incoming: np.ndarray  # one block
    listed: Listed


def rank_leaves(
    walk: Walk, wanted: Wanted, answers: Answers, leaves: np.ndarray, most_steps: int
) -> np.ndarray:
    """Answer for some leaves of the queries. Returns those that met a crowd, and have no answer."""
    depth = max(wanted.n_points, answers.neighbours.members.shape[1])
    n_ranks = depth + _SPARE_RANKS * bool(len(wanted.counts))
    ranked = aligned(-(-n_ranks // BLOCK) * BLOCK * LANES, np.float32)
    n_slots = 1 << (8 * len(ranked) - 1).bit_length()
    listed = make_listed(n_slots + BLOCK + len(walk.points))
    incoming = aligned(BLOCK * LANES, np.float32)
    ranks = _Ranks(depth, ranked, ranked.view(np.int32), n_slots, incoming, listed)
    return leaves[: _rank_leaves(walk, wanted, answers, ranks, leaves, most_steps)]


@inline
def _window_length(ranks: _Ranks) -> int:
    return len(ranks.ranked) // LANES + 2 * BLOCK


@inline
def _list_window(walk: Walk, leaf: int, node: int, length: int) -> tuple[int, int]:
    """List a run of a node's positions, near the leaf. Returns (its start, its stop)."""
    around, inner = walk.tree.nodes[node], walk.tree.nodes[leaf if walk.same_tree else node]
    length, middle = min(length, around.stop - around.start), (inner.start + inner.stop) >> 1
    start = min(max(middle - (length >> 1), around.start), around.stop - length)
    for place in range(length):
        walk.points[place] = start + place
    return start, start + length


@inline
def _take_block(ranks: _Ranks, first: int) -> None:
    sort_block(ranks.incoming, ranks.listed.keys, first, ranks.n_slots)
    n_ranks = len(ranks.ranked) // LANES
    for rank in range(0, n_ranks, BLOCK):
        merge_blocks(ranks.ranked, rank, ranks.incoming, rank + BLOCK < n_ranks)


@inline
def _list_under(listed: Listed, source: int, n_points: int, count: int, high: Singles) -> int:
    """Move the points that some lane wants to after `count` others, and return the new count."""
    for place in range(source, source + n_points):
        if count == source:
            break
        keys, listed.positions[count] = load_singles(listed.keys, place), listed.positions[place]
        store_singles(listed.keys, count, keys)
        count += (keys < high) != 0
    return count


@inline
def _rank_points(
    walk: Walk,
    ranks: _Ranks,
    node: int,
    bounds: Lanes,
    unit: float,
    most_steps: int,
) -> int:
    """Returns how many points were listed, or _CROWDED."""
    listed, count, n_ranked, lowered_at = ranks.listed, as_int(0), as_int(0), 0
    for rank in range(len(ranks.ranked) // LANES):
        store_singles(ranks.ranked, rank, splat_single(np.inf))
    # The points next to the leaf give the walk its first bounds.
    window = _list_window(walk, walk.state[0].leaf, node, _window_length(ranks))
    n_points, high = window[1] - window[0], rough_over(bounds, unit)
    while True:
        # As a rule all that the walk lists is wanted, and is not worth testing again.
        is_plain = 8 * (count + n_points) < ranks.n_slots
        measure(walk, n_points, unit, listed, count if is_plain else ranks.n_slots)
        count = (
            count + n_points
            if is_plain
            else _list_under(listed, ranks.n_slots, n_points, count, high)
        )
        is_last = is_over(walk) or walk.state[0].steps > most_steps
        for slot in range(count, count + BLOCK * is_last):
            store_singles(listed.keys, slot, splat_single(np.inf))
        while count - n_ranked >= (1 if is_last else BLOCK):
            _take_block(ranks, n_ranked)
            n_ranked += BLOCK
        last = range_of(load_singles(ranks.ranked, ranks.depth - 1), ranks.n_slots)[
            1
        ] + splat_single(FAINT)
        lowered_at, high = count if last < high else lowered_at, min(high, last)
        if count - lowered_at > _CROWD or count == ranks.n_slots:
            return _CROWDED
        if is_last:
            return count
        n_points = next_points(walk, min(bounds, keys_over(high, unit)), 0.0, window)


@inline
def _position_at(ranks: _Ranks, rank: int, lane: int) -> int:
    return ranks.listed.positions[ranks.slots[rank * LANES + lane] & ranks.n_slots - 1]


@inline
def _find_keys(walk: Walk, ranks: _Ranks, count: int, k: int) -> bool:
    """Put the keys to the k-th listed points in `found`. False in a crowd."""
    leaf, listed, depth = walk.state[0].leaf, ranks.listed, len(ranks.ranked) // LANES
    low, high = range_of(load_singles(ranks.ranked, k - 1), ranks.n_slots)
    high = high + splat_single(FAINT)
    store(listed.found, 0, splat(np.inf))
    if count < k:
        return True
    before = load_singles(ranks.ranked, max(k - 2, 0))
    after = load_singles(ranks.ranked, min(k, depth - 1))
    is_alone = ((before < low) | -as_int(k == 1)) & (high <= after)
    for lane in range(size_of(walk.queries, leaf) * (is_alone != 0)):
        query, position = walk.queries.nodes[leaf].start + lane, _position_at(ranks, k - 1, lane)
        position = position if is_alone >> lane & 1 else listed.positions[0]
        listed.found[lane] = query_to_point(walk.queries, query, walk.tree, position)
    tied = lanes_of(walk.queries, leaf) & ~is_alone
    return not tied or settle(walk, listed, count, tied, splat_single(k), low, high)


@inline
def _rough_at(ranks: _Ranks, rank: int, lane: int) -> int:
    """The bits of a rough key, without its slot."""
    return ranks.slots[rank * LANES + lane] & -ranks.n_slots


@inline
def _weighted_key(
    walk: Walk, ranks: _Ranks, counts: np.ndarray, count: int, k: int, lane: int
) -> float:
    """The key within which a lane's listed points weigh k; negative if the ranks cannot tell."""
    n_ranked, keys = min(count, len(ranks.ranked) // LANES), ranks.listed.measured
    query, first, missing = walk.queries.nodes[walk.state[0].leaf].start + lane, 0, k
    while first < n_ranked and counts[_position_at(ranks, first, lane)] < missing:
        first, missing = first + 1, missing - counts[_position_at(ranks, first, lane)]
    if first >= min(n_ranked, ranks.depth):
        return np.inf if first == count < ranks.depth else -1.0
    # Only exact keys can order the points that have the same rough key as that one.
    rough, stop = _rough_at(ranks, first, lane), first + 1
    while first and _rough_at(ranks, first - 1, lane) == rough:
        first, missing = first - 1, missing + counts[_position_at(ranks, first - 1, lane)]
    while stop < n_ranked and _rough_at(ranks, stop, lane) == rough:
        stop += 1
    if stop == n_ranked < count:
        return -1.0
    for rank in range(first, stop):
        keys[rank] = query_to_point(walk.queries, query, walk.tree, _position_at(ranks, rank, lane))
    found = -1.0
    while missing > 0:
        below, found = found, np.inf
        for rank in range(first, stop):
            found = keys[rank] if below < keys[rank] < found else found
        for rank in range(first, stop):
            missing -= counts[_position_at(ranks, rank, lane)] * (keys[rank] == found)
    return found


@inline
def _weigh_keys(walk: Walk, ranks: _Ranks, counts: np.ndarray, count: int, k: int) -> bool:
    """As `_find_keys`, for the keys within which the listed points weigh k."""
    for lane in range(size_of(walk.queries, walk.state[0].leaf)):
        ranks.listed.found[lane] = _weighted_key(walk, ranks, counts, count, k, lane)
        if ranks.listed.found[lane] < 0:
            return False
    return True


@inline
def _report(
    walk: Walk, wanted: Wanted, answers: Answers, ranks: _Ranks, count: int, unit: float
) -> bool:
    """False in a crowd."""
    leaf, lesser, listed = walk.state[0].leaf, answers.lesser, ranks.listed
    first, size = walk.queries.nodes[leaf].start, size_of(walk.queries, leaf)
    members, reach = answers.neighbours
    if len(reach):
        last = range_of(load_singles(ranks.ranked, ranks.depth - 1), ranks.n_slots)[0]
        store(listed.found, 0, max(widened(last) - FAINT, 0.0) * (unit / SLACK))
        for lane in range(size):
            reach[first + lane] = listed.found[lane]
            for rank in range(ranks.depth):
                members[first + lane, rank] = _position_at(ranks, rank, lane)
    for which in range(len(lesser.ks) + 1):
        is_lesser = which < len(lesser.ks)
        k = lesser.ks[which] if is_lesser else wanted.k
        if len(wanted.counts):
            is_found = _weigh_keys(walk, ranks, wanted.counts, count, k)
        else:
            is_found = _find_keys(walk, ranks, count, k)
        if not is_found:
            return False
        found = lesser.keys[which] if is_lesser else answers.bounds
        for lane in range(size):
            found[first + lane] = min(listed.found[lane], answers.bounds[first + lane])
    if len(wanted.used):
        limits = narrowed(load(answers.bounds, first) * (1 / unit))
        for slot in range(count):
            if (load_singles(listed.keys, slot) <= limits) & lanes_of(walk.queries, leaf):
                wanted.used[listed.positions[slot]] = True
    return True


@kernel
def _rank_leaves(
    walk: Walk, wanted: Wanted, answers: Answers, ranks: _Ranks, leaves: np.ndarray, most_steps: int
) -> int:
    queries, n_crowded = walk.queries, 0
    for number in range(len(leaves)):
        leaf = as_int(leaves[number])
        node = node_of_k(walk, leaf, _window_length(ranks))
        unit = max(across_boxes(queries, leaf, walk.tree, node), LEAST_UNIT)
        bounds = min(load(answers.bounds, queries.nodes[leaf].start), 2 * unit)
        bounds, count = where(lanes_of(queries, leaf), bounds, 0.0), _CROWDED
        if unit > LEAST_UNIT:  # or the leaf is in a pile of equal rows
            begin_walk(walk, leaf)
            count = _rank_points(walk, ranks, node, bounds, unit, most_steps)
        if count == _CROWDED or not _report(walk, wanted, answers, ranks, count, unit):
            leaves[n_crowded], n_crowded = leaf, n_crowded + 1
    return n_crowded
