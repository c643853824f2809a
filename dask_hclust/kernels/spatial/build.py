"""Building the spatial-median k-d tree: points to buckets, buckets to branches, one trunk."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import (
    concatenate,
    empty,
    gather,
    join_records,
    kernel_ready,
    overlapping,
    read_only,
)
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, append_lanes, greatest, least, load_row, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import partition, select
from dask_hclust.kernels.spatial.plan import (
    UNWEIGHTED,
    Plan,
    Rows,
    make_plan,
    route,
    sample_indices,
)
from dask_hclust.kernels.spatial.tree import (
    HIGH,
    LOW,
    NODE,
    ROOT,
    Norm,
    Tree,
    empty_coordinates,
    require_known,
)


class Branch(NamedTuple):
    """A subtree whose nodes and positions are numbered from zero."""

    nodes: np.ndarray
    boxes: np.ndarray
    depth: int


class Branches(NamedTuple):
    """The branches over some of a plan's buckets, with their points in tree order."""

    coordinates: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    counts: np.ndarray
    branches: dict[int, Branch]  # by bucket, ascending


def build_tree(
    pool: Pool, points: np.ndarray, norm: Norm, counts: np.ndarray = UNWEIGHTED, leaf: int = LANES
) -> Tree:
    """The tree over float64 points in C order, with at most `leaf` of them in a leaf."""
    rows = Rows(points, np.arange(len(points), dtype=np.int32), counts)
    if not len(sampled := sample_indices(*points.shape)):
        return _tree_of_one_branch(rows, norm, leaf)
    sample = rows.among(sampled)
    plan = make_plan(sample.points, sample.index)
    return add_trunk(pool, plan, grow(pool, plan, [rows], leaf), norm)


def _tree_of_one_branch(rows: Rows, norm: Norm, leaf: int) -> Tree:
    """What a plan of one bucket would give, in a third of the time that takes for a few rows."""
    require_known(norm)
    (n_points, n_axes), index = rows.points.shape, rows.index
    coordinates = empty_coordinates(Pool(), n_axes, n_points)
    coordinates[:, :n_points] = rows.points.T
    nodes, boxes, depth = grow_branch(coordinates, index, 0, n_points, leaf)
    counts = rows.counts[index].astype(np.int32) if len(rows.counts) else UNWEIGHTED
    branches = np.array([ROOT], np.int64), np.array([1, len(nodes)], np.int64)
    return Tree(coordinates, index, counts, nodes, boxes, *branches, depth, norm)


def unbuilt_tree(rows: Rows, norm: Norm) -> Tree:
    """Rows in their own order and without nodes, for what measures only single points."""
    nowhere, coordinates = np.empty(0, np.int64), np.array(rows.points.T, order="C")
    nodes, boxes = np.empty(0, NODE), np.empty((0, 2, len(coordinates)))
    return Tree(coordinates, rows.index, rows.counts, nodes, boxes, nowhere, nowhere, 0, norm)


def grow(pool: Pool, plan: Plan, blocks: Sequence[Rows], leaf: int = LANES) -> Branches:
    """Send the blocks' rows to their buckets, and grow a branch in each bucket that gets any."""
    plan, firsts = plan.for_kernels(), np.cumsum([0, *(len(rows.index) for rows in blocks)])
    n_points, n_axes = int(firsts[-1]), blocks[0].points.shape[1]
    coordinates = empty_coordinates(pool, n_axes, n_points)
    bucket, order = np.empty(n_points, np.int32), empty(pool, n_points, np.int32)

    def classify(tally: np.ndarray, start: int, stop: int) -> None:
        for at, first, *part in overlapping(firsts, start, stop):
            points, index = read_only(blocks[at].points), read_only(blocks[at].index)
            route(plan, points, index, bucket[first:], tally, *part)

    def move(cursor: np.ndarray, start: int, stop: int) -> None:
        for at, first, *part in overlapping(firsts, start, stop):
            _move(read_only(blocks[at].points), first, bucket, coordinates, order, cursor, *part)

    bounds = partition(pool, n_points, len(plan.samples), classify, move, n_axes)
    _, *columns = zip(*blocks, strict=True)
    numbers, by_row = (own[0] if len(own) == 1 else concatenate(pool, own) for own in columns)
    numbers = kernel_ready(numbers)
    # The buckets have served, and are the right size.
    index = bucket if numbers.dtype == bucket.dtype else np.empty(n_points, numbers.dtype)
    counts = np.empty(len(by_row), np.int32)

    def grow_bucket(number: int) -> Branch:
        start, stop = bounds[number : number + 2].tolist()
        branch = grow_branch(coordinates, order, start, stop, leaf)
        index[start:stop] = gather(Pool(), numbers, order[start:stop])
        if len(counts):
            counts[start:stop] = by_row[order[start:stop]]
        return branch

    filled = np.flatnonzero(np.diff(bounds)).tolist()
    branches = dict(zip(filled, pool.map(grow_bucket, filled), strict=True))
    return Branches(coordinates, index, counts, branches)


def concatenate_branches(pool: Pool, parts: Sequence[Branches]) -> Branches:
    """One set of branches from several that cover ascending ranges of buckets."""
    bounds = np.cumsum([0, *(len(part.index) for part in parts)])
    coordinates = empty_coordinates(pool, len(parts[0].coordinates), bounds[-1])

    def copy(number: int) -> None:
        start, stop = bounds[number : number + 2]
        coordinates[:, start:stop] = parts[number].coordinates[:, : stop - start]

    pool.map(copy, range(len(parts)))
    return Branches(
        coordinates,
        concatenate(pool, [part.index for part in parts]),
        concatenate(pool, [part.counts for part in parts]),
        {bucket: branch for part in parts for bucket, branch in part.branches.items()},
    )


def add_trunk(pool: Pool, plan: Plan, grown: Branches, norm: Norm) -> Tree:
    """Join the branches under a trunk shaped as the plan, less its empty buckets."""
    require_known(norm)
    branches = list(grown.branches.values())
    n_trunk = 2 * len(branches) - 1
    bounds = np.cumsum([n_trunk, *(len(branch.nodes) - 1 for branch in branches)])
    offsets = np.cumsum([0, *(branch.nodes["stop"][ROOT] for branch in branches)])
    nodes = np.zeros(bounds[-1], NODE)
    boxes = np.empty((bounds[-1], 2, len(grown.coordinates)))
    roots = _shape_trunk(plan, list(grown.branches), nodes)

    def copy(span: tuple[int, int]) -> None:
        for b in range(*span):
            source = read_only(branches[b].nodes), read_only(branches[b].boxes)
            _copy_branch(*source, nodes, boxes, roots[b], bounds[b], offsets[b])

    pool.map(
        copy, pool.slices(len(branches), shortest=max(math.isqrt(len(branches)), 4), longest=64)
    )
    _fit_trunk(nodes, boxes, n_trunk)
    depth = plan.depth + max(branch.depth for branch in branches)
    # Arrays that have crossed a network arrive read-only, which would compile each kernel again.
    coordinates, index, counts = map(kernel_ready, grown[:3])
    return Tree(coordinates, index, counts, nodes, boxes, roots, bounds, depth, norm)


def _shape_trunk(plan: Plan, buckets: list[int], nodes: np.ndarray) -> np.ndarray:
    """Link the trunk's nodes, and return the node at which each bucket's branch stands."""
    left, bucket = plan.left.tolist(), plan.bucket.tolist()
    branch_of = {number: branch for branch, number in enumerate(buckets)}
    filled = [number in branch_of for number in bucket]
    for split in reversed(range(len(left))):
        if bucket[split] < 0:
            filled[split] = filled[left[split]] or filled[left[split] + 1]
    roots = np.empty(len(buckets), np.int64)
    lefts, parents, axes = nodes["left"], nodes["parent"], nodes["axis"]
    pending, count = [(ROOT, ROOT)], 1
    while pending:
        split, node = pending.pop()
        child = left[split]
        if bucket[split] >= 0:
            roots[branch_of[bucket[split]]] = node
        elif filled[child] and filled[child + 1]:
            lefts[node], axes[node], parents[count : count + 2] = count, plan.axis[split], node
            pending += [(child + 1, count + 1), (child, count)]
            count += 2
        else:
            pending.append((child if filled[child] else child + 1, node))
    return roots


@kernel
def _move(
    points: np.ndarray,
    first: int,
    bucket: np.ndarray,
    coordinates: np.ndarray,
    order: np.ndarray,
    cursor: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for row in range(start, stop):
        slot = cursor[bucket[first + row]]
        cursor[bucket[first + row]] = slot + 1
        order[slot] = first + row
        for axis in range(len(coordinates)):
            coordinates[axis, slot] = points[row, axis]


@kernel
def _copy_branch(
    from_nodes: np.ndarray,
    from_boxes: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    root: int,
    first_node: int,
    first_position: int,
) -> None:
    shift = first_node - 1  # the branch's root goes in the trunk, apart from the rest
    for old in range(len(from_nodes)):
        new = old + shift if old else root
        source, target = from_nodes[old], nodes[new]
        target.start, target.stop = source.start + first_position, source.stop + first_position
        target.left, target.axis = source.left + shift if source.left else 0, source.axis
        if old:
            target.parent = source.parent + shift if source.parent else root
        for axis in range(boxes.shape[2]):
            boxes[new, LOW, axis] = from_boxes[old, LOW, axis]
            boxes[new, HIGH, axis] = from_boxes[old, HIGH, axis]


@kernel
def _fit_trunk(nodes: np.ndarray, boxes: np.ndarray, n_trunk: int) -> None:
    for node in range(n_trunk - 1, -1, -1):
        left = nodes[node].left
        if 0 < left < n_trunk:
            nodes[node].start, nodes[node].stop = nodes[left].start, nodes[left + 1].stop
            for axis in range(boxes.shape[2]):
                boxes[node, LOW, axis] = min(boxes[left, LOW, axis], boxes[left + 1, LOW, axis])
                boxes[node, HIGH, axis] = max(boxes[left, HIGH, axis], boxes[left + 1, HIGH, axis])


# Growing the k-d tree over one bucket of points, on one thread.

# Halving space leaves a third of the lanes empty, so nodes this small move their cut to
# the nearest place that fills the leaves.
_PACKED_SIZE = 8 * LANES
# Gaps that keep doubling peel off one point a level. From here on we halve by count.
_DEEPEST_SPATIAL_SPLIT = 48


class _Workspace(NamedTuple):
    coordinates: np.ndarray
    order: np.ndarray  # moves with the coordinates
    values: np.ndarray
    too_high: np.ndarray
    too_low: np.ndarray
    pending: np.ndarray


def grow_branch(
    coordinates: np.ndarray, order: np.ndarray, start: int, stop: int, leaf_size: int
) -> Branch:
    """Reorder positions start:stop of both arrays into a tree."""
    size = stop - start
    slots = np.empty((2, size + LANES), np.int32)
    pending = np.empty((_DEEPEST_SPATIAL_SPLIT + 34, 2), np.int64)
    work = _Workspace(coordinates, order, np.empty(size), slots[0], slots[1], pending)
    capacity = min(4 * size // leaf_size + 64, 2 * size)
    while True:
        nodes, boxes = np.empty(capacity, NODE), np.empty((capacity, 2, len(coordinates)))
        count, depth = _grow(work, nodes, boxes, start, stop, leaf_size)
        if count:
            return Branch(join_records([nodes[:count]]), boxes[:count].copy(), depth)
        capacity = 2 * size


@inline
def _fit_box(coordinates: np.ndarray, start: int, stop: int, box: np.ndarray) -> int:
    """Write the tight box of some positions and return its widest axis."""
    last = start + (stop - start - 1) // LANES * LANES
    filled = (1 << (stop - last)) - 1
    widest = 0
    for axis in range(len(coordinates)):
        low = high = where(filled, load_row(coordinates, axis, last), coordinates[axis, start])
        for first in range(start, last, LANES):
            values = load_row(coordinates, axis, first)
            low, high = min(low, values), max(high, values)
        box[LOW, axis], box[HIGH, axis] = least(low), greatest(high)
        if box[HIGH, axis] - box[LOW, axis] > box[HIGH, widest] - box[LOW, widest]:
            widest = axis
    return widest


@inline
def _count_below(values: np.ndarray, cut: float) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] < cut
    return count


@inline
def _swap(values: np.ndarray, these: np.ndarray, those: np.ndarray, count: int) -> None:
    for i in range(count):
        values[these[i]], values[those[i]] = values[those[i]], values[these[i]]


@inline
def _list_side(
    work: _Workspace,
    axis: int,
    start: int,
    run: tuple[int, int],
    cut: float,
    listed: np.ndarray,
    flipped: int,
) -> int:
    """List the places of a run of a node's points that are under the cut, or else `flipped` not."""
    count = as_int(0)
    for first in range(run[0], run[1], LANES):
        lanes = (load_row(work.coordinates, axis, start + first) < cut) ^ flipped
        count = append_lanes(listed, count, lanes & (1 << min(run[1] - first, LANES)) - 1, first)
    return count


@inline
def _list_with_ties(
    work: _Workspace, values: np.ndarray, n_left: int, cut: float, spare_ties: int
) -> int:
    """List the points on the wrong side of place `n_left`, and return how many a side has.

    The first few points at the cut itself belong on the left.
    """
    n_high = n_low = 0
    for i in range(n_left):
        tie = (values[i] == cut) & (spare_ties > 0)
        spare_ties -= tie
        work.too_high[n_high] = i
        n_high += (values[i] >= cut) ^ tie
    for i in range(n_left, len(values)):
        tie = (values[i] == cut) & (spare_ties > 0)
        spare_ties -= tie
        work.too_low[n_low] = i
        n_low += (values[i] < cut) | tie
    return n_high


@inline
def _divide(
    work: _Workspace, axis: int, start: int, stop: int, n_left: int, cut: float, n_below: int
) -> None:
    """Bring the `n_below` points under the cut, and ties up to `n_left`, to the front."""
    values = work.coordinates[axis, start:stop]
    if n_below == n_left:
        n_high = _list_side(work, axis, start, (as_int(0), n_left), cut, work.too_high, as_int(-1))
        _list_side(work, axis, start, (n_left, stop - start), cut, work.too_low, as_int(0))
    else:
        n_high = _list_with_ties(work, values, n_left, cut, n_left - n_below)
    for row in range(len(work.coordinates)):
        _swap(work.coordinates[row, start:stop], work.too_high, work.too_low, n_high)
    _swap(work.order[start:stop], work.too_high, work.too_low, n_high)


@inline
def _split(
    work: _Workspace, box: np.ndarray, axis: int, start: int, stop: int, leaf: int, depth: int
) -> int:
    """Divide a node's points along an axis and return how many go left."""
    low, high, size = box[LOW, axis], box[HIGH, axis], stop - start
    half = max((size + leaf) // (2 * leaf), 1) * leaf
    if low == high:
        return half
    values = work.coordinates[axis, start:stop]
    cut = low / 2 + high / 2
    if cut <= low:  # adjacent floats
        cut = high
    n_left = n_below = _count_below(values, cut)
    if depth >= _DEEPEST_SPATIAL_SPLIT:
        n_left = half
    elif size <= _PACKED_SIZE and 0 < n_left % leaf < (size - 1) % leaf + 1:
        n_left = min(max((n_left + leaf // 2) // leaf, 1), (size - 1) // leaf) * leaf
    if n_left != n_below:
        for i in range(size):
            work.values[i] = values[i]
        cut = select(work.values, as_int(0), size, n_left)
        n_below = _count_below(values, cut)
    _divide(work, axis, start, stop, n_left, cut, n_below)
    return n_left


@kernel
def _grow(
    work: _Workspace, nodes: np.ndarray, boxes: np.ndarray, first: int, last: int, leaf_size: int
) -> tuple[int, int]:
    """Return (nodes used, depth), or no nodes if they did not fit."""
    nodes[ROOT].start, nodes[ROOT].stop, nodes[ROOT].parent = 0, last - first, ROOT
    work.pending[0, 0], work.pending[0, 1] = ROOT, 0
    top, count, deepest = 1, 1, 0
    while top:
        top -= 1
        number, depth = work.pending[top, 0], work.pending[top, 1]
        node, deepest = nodes[number], max(deepest, depth)
        start, stop = first + node.start, first + node.stop
        node.left, node.axis = 0, _fit_box(work.coordinates, start, stop, boxes[number])
        if stop - start <= leaf_size:
            continue
        if count + 2 > len(nodes):
            return 0, 0
        middle = node.start + _split(work, boxes[number], node.axis, start, stop, leaf_size, depth)
        node.left, left, right = count, nodes[count], nodes[count + 1]
        left.start, left.stop, left.parent = node.start, middle, number
        right.start, right.stop, right.parent = middle, node.stop, number
        work.pending[top, 0], work.pending[top, 1] = count + 1, depth + 1
        work.pending[top + 1, 0], work.pending[top + 1, 1] = count, depth + 1
        top += 2
        count += 2
    return count, deepest
