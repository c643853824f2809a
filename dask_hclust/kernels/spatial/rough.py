"""Rough keys from the queries of one leaf: in float32, and within a known error.

Coordinates are taken from the leaf's corner, so the error follows the size of the leaf and not that
of the data. Rounding is monotone, so a rough key to a box never exceeds that to a point inside it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, greatest, load_row, stay_rolled, where
from dask_hclust.kernels.runtime.singles import (
    QUARTET,
    Singles,
    load_singles,
    narrow_quartet,
    narrowed,
    splat_single,
    store_singles,
    widened,
)
from dask_hclust.kernels.spatial.distance import (
    add_gaps,
    diameter,
    key_of_gap,
    lanes_to_box,
    point_to_lanes,
    specialised,
)
from dask_hclust.kernels.spatial.norms import SUM_OF_SQUARES
from dask_hclust.kernels.spatial.tree import HIGH, LOW, Tree

# A gap errs by 2**-23 of itself and of the leaf's extent. For squares, the product of the two is
# under 256 times the one's square plus the other's over 256. All this has a margin of two or more.
_ERROR_OF_SQUARES, _ERROR_OF_GAPS, _ROUNDINGS = 2.0**-29, 2.0**-21, 1024
_LEAST_ERROR, _LEAST_REACH = 2.0**-100, 1e-270  # which cover underflow, in float32 and float64
_SMALL, _LARGE = 1e-20, 1e20  # keys between these need no scaling


class Buffers(NamedTuple):
    own: np.ndarray  # a vector for each axis, of the queries
    visited: np.ndarray  # likewise, of the leaf that they look at
    corner: np.ndarray  # twice over, as a box has two sides
    box: np.ndarray
    all_boxes: np.ndarray  # of the tree that is searched, flat
    growth: float  # a key and its rough one are within this factor, beside the frame's error


class Frame(NamedTuple):
    """How the queries at `first` and after see the tree."""

    queries: Tree
    first: int
    tree: Tree
    buffers: Buffers
    key_scale: float  # which keeps exact keys within the range of float32
    error: float
    is_direct: bool  # whether rough keys come from rough coordinates, and not from exact keys


def make_buffers(tree: Tree) -> Buffers:
    n_axes = len(tree.coordinates)
    own, visited = (aligned(n_axes * LANES, np.float32) for _ in range(2))
    growth = math.exp((n_axes + _ROUNDINGS) * 2.0**-23)
    box = np.empty(2 * n_axes, np.float32)
    return Buffers(own, visited, np.empty(2 * n_axes), box, tree.boxes.reshape(-1), growth)


@inline
def _is_plain(exponent: float | None) -> bool:
    return exponent is None


@inline
def _reaches_a_face(periods: Any, queries: Tree, leaf: int, reach: float) -> bool:
    if periods is None:
        return False
    for axis in range(len(queries.coordinates)):
        low, high = queries.boxes[leaf, LOW, axis], queries.boxes[leaf, HIGH, axis]
        if (
            periods[axis] < np.inf
            and key_of_gap(queries, min(low, periods[axis] - high)) <= 2 * reach
        ):
            return True
    return False


@inline
def frame_of(queries: Tree, leaf: int, tree: Tree, buffers: Buffers, reach: float) -> Frame:
    """No key over `reach` may be of interest."""
    n_axes, first = len(tree.coordinates), as_int(queries.nodes[leaf].start)
    is_direct = (
        _SMALL < reach < _LARGE
        and 2 * n_axes >= QUARTET
        and _is_plain(tree.norm.exponent)
        and not _reaches_a_face(tree.norm.periods, queries, leaf, reach)
    )
    if not is_direct:
        return Frame(
            queries, first, tree, buffers, 1 / max(reach, _LEAST_REACH), _LEAST_ERROR, False
        )
    for axis in range(n_axes):
        low, high = queries.boxes[leaf, LOW, axis], queries.boxes[leaf, HIGH, axis]
        buffers.corner[axis] = buffers.corner[n_axes + axis] = low
        values = load_row(queries.coordinates, axis, first)
        # Lanes past the leaf's end are drawn into its box, where they stay finite.
        store_singles(buffers.own, axis, narrowed(min(max(values, low), high) - low))
    share = _ERROR_OF_SQUARES if tree.norm.fold == SUM_OF_SQUARES else _ERROR_OF_GAPS
    return Frame(
        queries, first, tree, buffers, 1.0, share * diameter(queries, leaf) + _LEAST_ERROR, True
    )


@inline
def rough_bounds(frame: Frame, bounds: Lanes) -> Singles:
    """If a key is under its bound, then its rough key is under this."""
    raised = (bounds * frame.key_scale + frame.error) * frame.buffers.growth
    return narrowed(where(~(bounds <= 0.0), raised, 0.0))


@inline
def surely_over(frame: Frame, keys: Singles) -> Singles:
    """A point with this rough key, or a higher one, is farther than one with the given key."""
    return (keys + splat_single(2 * frame.error)) * splat_single(frame.buffers.growth**2)


@inline
def surely_under(frame: Frame, keys: Singles) -> Singles:
    """A point with a lower rough key is nearer than one with the given key."""
    return keys * splat_single(frame.buffers.growth**-2) - splat_single(2 * frame.error)


@inline
def widest_key(frame: Frame, bounds: Singles) -> float:
    """A true key at or over all those that the rough bounds stand for."""
    widest = greatest(widened(bounds))
    return widest if frame.is_direct else widest / frame.key_scale


@specialised
def _to_box(fold: int, n_axes: int, frame: Frame, node: int) -> Singles:
    own, _, corner, box, all_boxes, _ = frame.buffers
    last = 2 * n_axes - QUARTET  # which may overlap the one before
    for at in range(0, last, QUARTET):
        stay_rolled()
        narrow_quartet(box, at, all_boxes, 2 * n_axes * node + at, corner)
    narrow_quartet(box, last, all_boxes, 2 * n_axes * node + last, corner)
    total = splat_single(0.0)
    for axis in range(n_axes):
        values = load_singles(own, axis)
        total = add_gaps(fold, total, values - min(max(values, box[axis]), box[n_axes + axis]))
    return total


@inline
def rough_to_box(frame: Frame, node: int) -> Singles:
    if frame.is_direct:
        return _to_box(frame.tree, (frame, as_int(node)))
    return narrowed(lanes_to_box(frame.queries, frame.first, frame.tree, node) * frame.key_scale)


@specialised
def _narrow_leaf(_fold: int, n_axes: int, frame: Frame, start: int) -> None:
    for axis in range(n_axes):
        stay_rolled()
        moved = load_row(frame.tree.coordinates, axis, start) - frame.buffers.corner[axis]
        store_singles(frame.buffers.visited, axis, narrowed(moved))


@inline
def visit(frame: Frame, start: int) -> None:
    """Look at the points at `start` and after, as the two functions below then do."""
    if frame.is_direct:
        _narrow_leaf(frame.tree, (frame, start))


@specialised
def _one_to_all(fold: int, n_axes: int, one: np.ndarray, lane: int, many: np.ndarray) -> Singles:
    total = splat_single(0.0)
    for axis in range(n_axes):
        total = add_gaps(
            fold, total, splat_single(one[axis * LANES + lane]) - load_singles(many, axis)
        )
    return total


@inline
def rough_to_point(frame: Frame, start: int, lane: int) -> Singles:
    """From all the queries to one of the visited points."""
    if frame.is_direct:
        return _one_to_all(frame.tree, (frame.buffers.visited, lane, frame.buffers.own))
    keys = point_to_lanes(frame.tree, start + lane, frame.queries, frame.first)
    return narrowed(keys * frame.key_scale)


@inline
def rough_from_query(frame: Frame, lane: int, start: int) -> Singles:
    """From one query to all the visited points."""
    if frame.is_direct:
        return _one_to_all(frame.tree, (frame.buffers.own, lane, frame.buffers.visited))
    keys = point_to_lanes(frame.queries, frame.first + lane, frame.tree, start)
    return narrowed(keys * frame.key_scale)
