"""Growing the k-d tree over one bucket of points, on one thread."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, append_lanes, greatest, least, load_row, where
from dask_hclust.kernels.runtime.select import select
from dask_hclust.kernels.spatial.tree import HIGH, LOW, NODE, ROOT

# Halving space leaves a third of the lanes empty, so nodes this small move their cut to
# the nearest place that fills the leaves.
_PACKED_SIZE = 8 * LANES
# Gaps that keep doubling peel off one point a level. From here on we halve by count.
_DEEPEST_SPATIAL_SPLIT = 48


class Branch(NamedTuple):
    """A subtree whose nodes and positions are numbered from zero."""

    nodes: np.ndarray
    boxes: np.ndarray
    depth: int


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
