"""Which points of a few twigs may be within the bounds of a leaf's queries.

A *twig* is a subtree of at most 16 leaves. It is copied as shorts, on a grid over its own box, so
that one vector operation takes one query to all its leaves' boxes, or to all the points of a leaf.
Each step is a loop without a branch over the list that the step before it made.

This is only a filter: bounds are raised by more than it can err, and what passes is measured.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import (
    LANES,
    Lanes,
    append_lanes,
    differing,
    load_row,
    raised,
    stay_rolled,
)
from dask_hclust.kernels.runtime.singles import (
    Singles,
    add_products,
    as_shorts,
    greater_shorts,
    lesser_shorts,
    load_singles,
    narrowed,
    short_gaps,
    splat_single,
    store_singles,
    sum_values,
)
from dask_hclust.kernels.spatial.distance import specialised
from dask_hclust.kernels.spatial.tree import HIGH, LOW, SUM, SUM_OF_SQUARES, Tree, lanes_of

MOST_POINTS, MOST_QUEUED = LANES * LANES, 8
# Queries are drawn to within so many of a twig's sides, which loses no point. A side is taken to be
# long enough to keep clear of underflow in the keys.
_FARTHEST, _SHORTEST_SIDE = 2, 1e-100
# A gap errs by less than _ERROR steps, and (r + e)**2 <= (1 + 1 / s) * r**2 + (1 + s) * e**2.
_ERROR, _SHARE = 1.1, 128
# A *panel* is a vector for each two axes. A copy has two for its leaves' boxes, and one a leaf.
_BOX_PANELS, _MOST_BYTES = 2, 6 << 20
_PANELS_OF_QUEUE = MOST_QUEUED * (_BOX_PANELS + LANES)
# A *query* is a lane at one place in the queue. Lists hold a query and a panel in each item.
_QUERY_BITS, _PANEL_BITS = 7, 24
_QUERIES, _ALL_LANES = 1 << _QUERY_BITS, (1 << LANES) - 1
_COPY = np.dtype(
    [("node", "i4"), ("is_made", "?"), ("n_leaves", "i1"), ("panel", "i8"), ("scale", "f8")],
    align=True,
)
_TALLY = np.dtype([(name, "i8") for name in ("n_panels", "n_queued", "n_asked")])


class Twigs(NamedTuple):
    """One thread's copies of the twigs that it has met lately, and its queue."""

    copies: Any  # _COPY records, by a hash of the node
    panels: np.ndarray
    shorts: np.ndarray  # the same memory, as int16
    leaves: np.ndarray  # by panel: its leaf's first position above, and the mask of its lanes
    wanted: np.ndarray  # by panel: the mask of the points that have passed
    tally: Any  # one _TALLY
    # Each copy's first panel above, and in the lowest bits the mask of its leaves.
    queued: np.ndarray
    own: np.ndarray  # flat, by (two axes, query): coordinates on the twig's grid, and then bounds
    asked: np.ndarray  # a panel of boxes above, and a query in the lowest bits
    masks: np.ndarray  # the leaves that each of those may want
    pairs: np.ndarray  # a query above, and a panel of points in the lowest bits
    nodes: np.ndarray  # of the twig that is being copied
    n_steps: float  # of the grid along the longest side: as many as let no sum overflow


def make_twigs(tree: Tree) -> Twigs:
    n_axes = len(tree.coordinates)
    # About what the walks of some leaves meet, which those of the next will meet again.
    n_panels = min(n_axes**2 << 9, _MOST_BYTES // (2 * LANES * n_axes), 2 * len(tree.nodes))
    n_panels, n_rows = n_panels + _PANELS_OF_QUEUE, (n_axes + 1) // 2
    panels = aligned(n_panels * n_rows * LANES, np.float32)
    return Twigs(
        np.zeros(1 << n_panels.bit_length(), _COPY),
        panels,
        panels.view(np.int16),
        np.empty(n_panels, np.int64),
        np.zeros(n_panels, np.int32),
        np.zeros(1, _TALLY),
        np.empty(MOST_QUEUED, np.int64),
        aligned((n_rows + 1) * _QUERIES, np.float32),
        np.empty(_QUERIES + LANES, np.int32),
        np.empty(_QUERIES + LANES, np.int32),
        np.empty((_QUERIES + 1) * LANES, np.int32),
        np.empty(2 * LANES + 2, np.int64),
        (2**30 / max(n_axes, 2)) ** 0.5 / (_FARTHEST + 1),
    )


@inline
def _on_grid(
    twigs: Twigs, source: Tree, start: int, tree: Tree, node: int, scale: float, row: int
) -> Singles:
    """Two axes of the points at `start` and after, on a twig's grid. A missing axis is all 0."""
    a, b = 2 * row, min(2 * row + 1, len(tree.coordinates) - 1)
    low = narrowed((load_row(source.coordinates, a, start) - tree.boxes[node, LOW, a]) * scale)
    high = narrowed(
        (load_row(source.coordinates, b, start) - tree.boxes[node, LOW, b]) * (scale * (a != b))
    )
    least = np.float32(-_FARTHEST * twigs.n_steps)
    most = np.float32((_FARTHEST + 1) * twigs.n_steps)
    return as_shorts(min(max(low, least), most), min(max(high, least), most))


@inline
def _list_leaves(tree: Tree, node: int, nodes: np.ndarray) -> int:
    """Breadth first, and without a branch. Returns their count, or 0 if it is over LANES."""
    n_leaves, head, tail, nodes[0] = 0, 0, 1, node
    while head < tail < 2 * LANES:
        nodes[n_leaves], left = nodes[head], tree.nodes[nodes[head]].left
        nodes[tail], nodes[tail + 1] = left, left + 1
        head, tail, n_leaves = head + 1, tail + 2 * (left != 0), n_leaves + (left == 0)
    return n_leaves * (head == tail)


@inline
def _make_copy(twigs: Twigs, tree: Tree, copy: Any, node: int) -> None:
    n_axes, side, panel = len(tree.coordinates), _SHORTEST_SIDE, twigs.tally[0].n_panels
    n_rows, n_leaves = (n_axes + 1) >> 1, _list_leaves(tree, node, twigs.nodes)
    for axis in range(n_axes):
        stay_rolled()
        side = max(side, tree.boxes[node, HIGH, axis] - tree.boxes[node, LOW, axis])
    scale = twigs.n_steps / side
    copy.node = node
    copy.is_made = True
    copy.n_leaves = n_leaves
    copy.panel = panel
    copy.scale = scale
    twigs.tally[0].n_panels += (_BOX_PANELS + n_leaves) * (n_leaves > 0)
    for vector in range((panel + 2) * n_rows - 2, (panel + 2) * n_rows):  # for a missing axis
        store_singles(twigs.panels, vector, splat_single(0.0))
    for lane in range(n_leaves):
        leaf, points = twigs.nodes[lane], panel + _BOX_PANELS + lane
        start = as_int(tree.nodes[leaf].start)
        twigs.leaves[points] = start << LANES | lanes_of(tree, leaf)
        for row in range(n_rows):
            stay_rolled()
            store_singles(
                twigs.panels,
                points * n_rows + row,
                _on_grid(twigs, tree, start, tree, node, scale, row),
            )
        for axis in range(n_axes):
            stay_rolled()
            corner = tree.boxes[node, LOW, axis]
            low = ((panel * n_rows + (axis & -2)) * LANES + lane) * 2 + (axis & 1)
            twigs.shorts[low] = int((tree.boxes[leaf, LOW, axis] - corner) * scale)
            twigs.shorts[low + 2 * LANES] = int((tree.boxes[leaf, HIGH, axis] - corner) * scale)


@inline
def _fold_of(fold: int, exponent: float | None) -> int:
    """Powers are dear, so the Euclidean norm filters for those that have them."""
    return fold if exponent is None else SUM_OF_SQUARES


@inline
def _as_squares(exponent: float | None, n_axes: int, bounds: Lanes) -> Lanes:
    if exponent is None:
        return bounds
    # Such keys underflow at far greater gaps than squares do.
    return raised(bounds + 1e-300, 2 / exponent) * float(n_axes ** max(1 - 2 / exponent, 0.0))


@inline
def _may_wrap(periods: Any, queries: Tree, leaf: int, tree: Tree, node: int) -> bool:
    """Whether the way around a periodic box may be the shorter one between two nodes."""
    if periods is None:
        return False
    for axis in range(len(periods)):
        ahead = queries.boxes[leaf, HIGH, axis] - tree.boxes[node, LOW, axis]
        behind = tree.boxes[node, HIGH, axis] - queries.boxes[leaf, LOW, axis]
        if 2 * max(ahead, behind) > periods[axis]:
            return True
    return False


@inline
def enqueue(
    twigs: Twigs, queries: Tree, leaf: int, tree: Tree, node: int, live: int, bounds: Lanes
) -> bool:
    """Ask for a node's points, for the live lanes of a leaf. False if the node is no twig."""
    n_axes, tally = len(tree.coordinates), twigs.tally[0]
    if not tally.n_queued and tally.n_panels + _PANELS_OF_QUEUE > len(twigs.leaves):
        tally.n_panels = 0
        for place in range(len(twigs.copies)):
            twigs.copies[place].is_made = False
    copy = twigs.copies[(node * 0x9E3779B1 & 0xFFFFFFFF) * len(twigs.copies) >> 32]
    if copy.node != node or not copy.is_made:
        _make_copy(twigs, tree, copy, node)
    if not copy.n_leaves:
        return False
    first, place, scale = as_int(queries.nodes[leaf].start), tally.n_queued, copy.scale
    n_rows = (n_axes + 1) >> 1
    for row in range(n_rows):
        stay_rolled()
        values = _on_grid(twigs, queries, first, tree, node, scale, row)
        store_singles(twigs.own, row * MOST_QUEUED + place, values)
    bounds, error = _as_squares(tree.norm.exponent, n_axes, bounds) * scale, _ERROR
    if _fold_of(tree.norm.fold, tree.norm.exponent) == SUM_OF_SQUARES:
        bounds, error = bounds * scale, (1 + _SHARE) * _ERROR**2
    if _may_wrap(tree.norm.periods, queries, leaf, tree, node):
        error = np.inf
    bounds = bounds * (1 + 2 / _SHARE) + error * n_axes
    store_singles(twigs.own, n_rows * MOST_QUEUED + place, narrowed(bounds))
    twigs.queued[place], tally.n_queued = copy.panel << LANES | (1 << copy.n_leaves) - 1, place + 1
    base = copy.panel << _QUERY_BITS | place * LANES
    tally.n_asked = append_lanes(twigs.asked, tally.n_asked, live, base)
    return True


@inline
def _add_gaps(fold: int, total: Singles, gaps: Singles) -> Singles:
    """Fold the gaps along two axes into sums."""
    stay_rolled()
    if fold == SUM_OF_SQUARES:
        return add_products(total, gaps, gaps)
    zero, one = splat_single(0.0), splat_single(1.0)
    gaps = greater_shorts(gaps, short_gaps(zero, gaps))
    if fold == SUM:
        return add_products(total, gaps, as_shorts(one, one))
    low = add_products(zero, gaps, as_shorts(one, zero))
    high = add_products(zero, gaps, as_shorts(zero, one))
    return greater_shorts(total, greater_shorts(low, high))


@inline
def _to_boxes(twigs: Twigs, n_rows: int, item: int, row: int) -> Singles:
    value = splat_single(twigs.own[row * _QUERIES + (item & _QUERIES - 1)])
    low = (item >> _QUERY_BITS) * n_rows + 2 * row
    nearest = greater_shorts(value, load_singles(twigs.panels, low))
    return short_gaps(value, lesser_shorts(nearest, load_singles(twigs.panels, low + 1)))


@specialised
def _test_boxes(fold: int, n_axes: int, twigs: Twigs, count: int, exponent: Any) -> None:
    """Two items at a time, as each sum has to wait for its last term."""
    fold, asked, n_rows = _fold_of(fold, exponent), twigs.asked, (n_axes + 1) >> 1
    asked[count], bounds = asked[0], twigs.own[n_rows * _QUERIES :]
    for at in range(0, count, 2):
        a = as_int(asked[at])
        b = as_int(asked[at + 1])
        to_a = splat_single(0.0)
        to_b = splat_single(0.0)
        for row in range(n_rows):
            to_a = _add_gaps(fold, to_a, _to_boxes(twigs, n_rows, a, row))
            to_b = _add_gaps(fold, to_b, _to_boxes(twigs, n_rows, b, row))
        twigs.masks[at] = sum_values(to_a) < bounds[a & _QUERIES - 1]
        twigs.masks[at + 1] = sum_values(to_b) < bounds[b & _QUERIES - 1]


@inline
def _to_points(twigs: Twigs, n_rows: int, item: int, row: int) -> Singles:
    points = load_singles(twigs.panels, (item & (1 << _PANEL_BITS) - 1) * n_rows + row)
    return short_gaps(splat_single(twigs.own[row * _QUERIES + (item >> _PANEL_BITS)]), points)


@specialised
def _test_points(fold: int, n_axes: int, twigs: Twigs, count: int, exponent: Any) -> None:
    """Mark the points that each pair of a query and a leaf wants, two pairs at a time."""
    fold, pairs, n_rows = _fold_of(fold, exponent), twigs.pairs, (n_axes + 1) >> 1
    pairs[count], bounds = pairs[0], twigs.own[n_rows * _QUERIES :]
    for at in range(0, count, 2):
        a = as_int(pairs[at])
        b = as_int(pairs[at + 1])
        to_a = splat_single(0.0)
        to_b = splat_single(0.0)
        for row in range(n_rows):
            to_a = _add_gaps(fold, to_a, _to_points(twigs, n_rows, a, row))
            to_b = _add_gaps(fold, to_b, _to_points(twigs, n_rows, b, row))
        twigs.wanted[a & (1 << _PANEL_BITS) - 1] |= sum_values(to_a) < bounds[a >> _PANEL_BITS]
        twigs.wanted[b & (1 << _PANEL_BITS) - 1] |= sum_values(to_b) < bounds[b >> _PANEL_BITS]


@inline
def sift(twigs: Twigs, tree: Tree, skipped: tuple[int, int], points: np.ndarray) -> tuple[int, int]:
    """Empty the queue, and list the positions that pass, but for a range of them.

    Returns (their count, the steps).
    """
    n_asked, n_pairs, n_leaves, n_points = twigs.tally[0].n_asked, as_int(0), 0, 0
    _test_boxes(tree, (twigs, n_asked, tree.norm.exponent))
    for at in range(n_asked):
        stay_rolled()
        query = twigs.asked[at] & _QUERIES - 1
        panel = (twigs.asked[at] >> _QUERY_BITS) + _BOX_PANELS
        leaves = twigs.masks[at] & twigs.queued[query >> 4] & _ALL_LANES
        n_pairs = append_lanes(twigs.pairs, n_pairs, leaves, query << _PANEL_BITS | panel)
    _test_points(tree, (twigs, n_pairs, tree.norm.exponent))
    for place in range(twigs.tally[0].n_queued):
        stay_rolled()
        first = (twigs.queued[place] >> LANES) + _BOX_PANELS
        leaves = differing(twigs.wanted, first, 0) & twigs.queued[place]
        n_leaves = append_lanes(twigs.asked, n_leaves, leaves, first)
    for at in range(n_leaves):
        panel = twigs.asked[at]
        start, wanted = twigs.leaves[panel] >> LANES, twigs.wanted[panel] & twigs.leaves[panel]
        twigs.wanted[panel] = 0
        low, high = min(max(skipped[0] - start, 0), LANES), min(max(skipped[1] - start, 0), LANES)
        n_points = append_lanes(points, n_points, wanted & ~((1 << high) - (1 << low)), start)
    twigs.tally[0].n_queued = twigs.tally[0].n_asked = 0
    return n_points, n_asked + n_pairs
