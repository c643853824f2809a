"""The k-th nearest point by walking the k-d tree.

The points of a leaf walk the tree as one vector, and prune boxes together by rough keys. Up to a
moderate k they also keep their best keys together, as `Ranks`. Beyond it, or in a crowd of points
that rough keys cannot tell apart, each keeps its own exact keys.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import (
    LANES,
    count_lanes,
    first_lane,
    load,
    splat,
    store,
    where,
)
from dask_hclust.kernels.runtime.singles import load_singles, splat_single, store_singles
from dask_hclust.kernels.spatial.distance import across_boxes, lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.nearest import (
    NO_LESSER,
    Lesser,
    Nearest,
    Wanted,
    admit,
    begin,
    cut_back,
    make_nearest,
    report,
    take,
)
from dask_hclust.kernels.spatial.ranks import (
    Ranks,
    clear_ranks,
    exact_keys,
    keep_nearer,
    make_ranks,
    offer,
    rank_offered,
)
from dask_hclust.kernels.spatial.rough import (
    Buffers,
    Frame,
    frame_of,
    make_buffers,
    rough_bounds,
    rough_from_query,
    rough_to_box,
    rough_to_point,
    surely_over,
    visit,
    widest_key,
)
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack, size_of
from dask_hclust.kernels.spatial.walk import climb, nearer_child, sibling

_MOST_RANKS, _MOST_WEIGHTED_RANKS = 64, 16
_FEW_LANES = LANES // 2
_CROWD = 4 * LANES  # points in a row that are wanted, and yet lower no bound
_TINY = 1e-300
_TALLY = np.dtype([("listed", "i8"), ("idle", "i8")])


class Search(NamedTuple):
    queries: Tree
    tree: Tree
    same_tree: bool  # a walk then starts at its own leaf, and climbs
    bounds: np.ndarray  # by the queries' positions; lowered in place
    lesser: Lesser = NO_LESSER


class _Walk(NamedTuple):
    buffers: Buffers
    bounds: np.ndarray  # of the leaf's lanes; with ranks, they stay as they were given
    rough_bounds: np.ndarray
    ranks: Ranks  # none if the keys are kept in `nearest`
    tally: Any  # one _TALLY: the points in the ranks, and those since a bound last fell
    nearest: Nearest
    keys: np.ndarray  # one vector
    stack: np.ndarray
    gaps: np.ndarray  # for each node on the stack, the rough keys from the lanes to its box


def search_tree(
    search: Search, wanted: Wanted, nodes: tuple[int, int], most_steps: int = 2**62
) -> int:
    """Lower the bounds of the queries in a range of nodes; return the vectors of keys computed.

    A search that reaches `most_steps` gives up, and leaves bounds that are too high.
    """
    is_weighted = len(wanted.counts) > 0
    n_ranks = wanted.k * (wanted.k <= (_MOST_WEIGHTED_RANKS if is_weighted else _MOST_RANKS))
    nearest, stack = make_nearest(LANES, wanted), node_stack(search.tree)
    walk = _Walk(
        make_buffers(search.tree),
        nearest.bounds,
        aligned(LANES, np.float32),
        make_ranks(n_ranks, LANES * (n_ranks if is_weighted else 1)),
        np.zeros(1, _TALLY),
        nearest,
        aligned(LANES),
        stack,
        aligned(len(stack) * LANES, np.float32),
    )
    return _search_leaves(search, walk, *nodes, most_steps)


@inline
def _visit_together(frame: Frame, leaf: int, live: int, walk: _Walk) -> None:
    """Offer each point of a leaf to all the lanes at once."""
    start, points = as_int(frame.tree.nodes[leaf].start), lanes_of(frame.tree, leaf)
    visit(frame, start)
    if count_lanes(live) <= _FEW_LANES:  # then it pays to ask them which points they want
        closer = 0
        while live:
            lane = first_lane(live)
            live &= live - 1
            closer |= rough_from_query(frame, lane, start) < walk.rough_bounds[lane]
        points &= closer
    wanted, ranks, bounds = walk.nearest.wanted, walk.ranks, load_singles(walk.rough_bounds, 0)
    before = count = walk.tally[0].listed
    is_plain = len(wanted.counts) + len(wanted.used) == 0
    while points:
        lane = first_lane(points)
        points &= points - 1
        keys = rough_to_point(frame, start, lane)
        if is_plain:
            count = offer(ranks, count, start + lane, keys, bounds)
        elif keys < bounds:
            for _ in range(min(take(wanted, start + lane), wanted.k)):
                count = offer(ranks, count, start + lane, keys, bounds)
    if count > before:
        lowered, tally = surely_over(frame, rank_offered(ranks, before, count)), walk.tally[0]
        tally.listed, tally.idle = count, 0 if lowered < bounds else tally.idle + count - before
        store_singles(walk.rough_bounds, 0, min(bounds, lowered))


@inline
def _is_crowded(walk: _Walk) -> bool:
    return (walk.tally[0].idle > _CROWD) | (walk.tally[0].listed > walk.ranks.most_listed)


@inline
def _visit_one_by_one(frame: Frame, leaf: int, live: int, walk: _Walk) -> None:
    start, filled = as_int(frame.tree.nodes[leaf].start), lanes_of(frame.tree, leaf)
    while live:
        lane = first_lane(live)
        live &= live - 1
        keys = point_to_lanes(frame.queries, frame.first + lane, frame.tree, start)
        store(walk.keys, 0, keys)
        closer = (keys < walk.bounds[lane]) & filled
        while closer:
            admit(walk.nearest, lane, walk.keys[first_lane(closer)], start + first_lane(closer))
            closer &= closer - 1
    bounds = min(load_singles(walk.rough_bounds, 0), rough_bounds(frame, load(walk.bounds, 0)))
    store_singles(walk.rough_bounds, 0, bounds)


@inline
def _descend(frame: Frame, walk: _Walk, leaf: int, is_together: bool, most_steps: int) -> int:
    """Search the subtree at the bottom of the stack, near children first."""
    tree, top, steps = frame.tree, 1, 0
    while top and steps < most_steps:
        top -= 1
        node, bounds = walk.stack[top], load_singles(walk.rough_bounds, 0)
        live = load_singles(walk.gaps, top) < bounds
        if live and not is_together:
            live &= lanes_to_box(frame.queries, frame.first, tree, node) < load(walk.bounds, 0)
        # A near child is nearly always in reach, so only a leaf is tested.
        while live and tree.nodes[node].left:
            node = nearer_child(frame.queries, leaf, tree, node)
            gaps = rough_to_box(frame, sibling(node))
            walk.stack[top] = sibling(node)
            store_singles(walk.gaps, top, gaps)
            top += (gaps < bounds) != 0
            steps += 1
            if not tree.nodes[node].left:
                live = rough_to_box(frame, node) < bounds
                steps += 1
        steps += count_lanes(live)
        if live and is_together:
            _visit_together(frame, node, live, walk)
            top *= not _is_crowded(walk)
        elif live:
            _visit_one_by_one(frame, node, live, walk)
    return steps


@inline
def _walk_outwards(
    search: Search, frame: Frame, walk: _Walk, leaf: int, is_together: bool, most_steps: int
) -> int:
    """Search ever larger subtrees around a leaf of the queries, until no bound reaches out."""
    tree, steps = search.tree, 0
    searched = walk.stack[0] = leaf if search.same_tree else ROOT
    store_singles(walk.gaps, 0, splat_single(0.0))
    while True:
        steps += _descend(frame, walk, leaf, is_together, most_steps - steps)
        reach = widest_key(frame, load_singles(walk.rough_bounds, 0))
        searched = climb(tree, leaf, searched, reach)
        if searched == ROOT or (is_together and _is_crowded(walk)):
            return steps
        walk.stack[0] = sibling(searched)
        store_singles(walk.gaps, 0, rough_to_box(frame, sibling(searched)))
        searched = tree.nodes[searched].parent


@inline
def _node_of_k(search: Search, leaf: int, k: int) -> int:
    """A small node of at least k points near a leaf of the queries, or else the root."""
    tree, node = search.tree, leaf if search.same_tree else as_int(ROOT)
    while node != ROOT and size_of(tree, node) < k:
        node = as_int(tree.nodes[node].parent)
    while not search.same_tree and tree.nodes[node].left:
        child = nearer_child(search.queries, leaf, tree, node)
        if size_of(tree, child) < k:
            break
        node = child
    return node


@inline
def _begin_leaf(search: Search, walk: _Walk, leaf: int) -> Frame:
    queries, wanted = search.queries, walk.nearest.wanted
    node = _node_of_k(search, leaf, wanted.k)
    reach = across_boxes(queries, leaf, search.tree, node)
    frame = frame_of(queries, leaf, search.tree, walk.buffers, reach)
    bounds = where(lanes_of(queries, leaf), load(search.bounds, frame.first), 0.0)
    if reach == 0 and size_of(search.tree, node) >= wanted.k and not len(wanted.used):
        bounds = min(bounds, reach)  # in a pile of equal rows
    store(walk.bounds, 0, bounds)
    store_singles(walk.rough_bounds, 0, rough_bounds(frame, min(bounds, splat(2 * reach + _TINY))))
    clear_ranks(walk.ranks)
    walk.tally[0].listed = walk.tally[0].idle = 0
    return frame


@inline
def _finish_together(search: Search, frame: Frame, walk: _Walk, size: int) -> None:
    ranks, lesser, ceilings = walk.ranks, search.lesser, load(walk.bounds, 0)
    count, listed_for = walk.tally[0].listed, 2 * ranks.k
    for which in range(len(lesser.ks), -1, -1):
        is_lesser = which < len(lesser.ks)
        k = lesser.ks[which] if is_lesser else ranks.k
        if is_lesser and 3 * k < 2 * listed_for:
            count, listed_for = keep_nearer(ranks, count, k, frame), k
        store(walk.keys, 0, exact_keys(ranks, count, k, frame, ceilings))
        found = lesser.keys[which] if is_lesser else search.bounds
        for lane in range(size):
            found[frame.first + lane] = walk.keys[lane]


@inline
def _finish_one_by_one(search: Search, frame: Frame, walk: _Walk, size: int) -> None:
    for lane in range(size):
        cut_back(walk.nearest, lane)
        search.bounds[frame.first + lane] = walk.bounds[lane]
        report(walk.nearest, lane, search.lesser, frame.first + lane)


@kernel
def _search_leaves(search: Search, walk: _Walk, start: int, stop: int, most_steps: int) -> int:
    steps = 0
    for leaf in range(start, stop):
        if search.queries.nodes[leaf].left:
            continue
        frame, size = _begin_leaf(search, walk, leaf), size_of(search.queries, leaf)
        for is_together in (True, False):
            if is_together and not walk.ranks.k:
                continue
            for lane in range(size * (not is_together)):
                begin(walk.nearest, lane)
            steps += _walk_outwards(search, frame, walk, leaf, is_together, most_steps - steps)
            if not is_together:
                _finish_one_by_one(search, frame, walk, size)
            elif not _is_crowded(walk):
                _finish_together(search, frame, walk, size)
                break
    return steps
