"""Covering a cell's points with *items*, each of which is one vertex to any edge out of the cell.

An item is a single point, a pile of equal points, or a *patch*: a small node of the k-d tree whose
points are joined, at any level that reaches another cell, as soon as they are active.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import inverse, join_records
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.levels import Levels, highest, make_levels, next_wall
from dask_hclust.kernels.spatial.border import points_at
from dask_hclust.kernels.spatial.distance import between_boxes, diameter
from dask_hclust.kernels.spatial.plan import Plan
from dask_hclust.kernels.spatial.tree import (
    HIGH,
    LOW,
    ROOT,
    Tree,
    branch_slices,
    node_stack,
    size_of,
)

LARGEST_PATCH = 4096
_LARGEST_NEAR = 256  # within its own width of another cell, where it may have to be opened
_NO_PATCH = -1
_ITEM = np.dtype([("stand_in", "i4"), ("patch", "i4"), ("reach", "f8")])


class Items(NamedTuple):
    """In the order of the cell's plot. An item's *stand-in* is its densest point."""

    positions: np.ndarray  # of the stand-ins
    points: np.ndarray
    core: np.ndarray
    reach: np.ndarray  # a key that no edge from the item to another cell is under
    bars: np.ndarray  # the cell's plot, contracted to the stand-ins
    is_patch: np.ndarray
    boxes: np.ndarray  # of the patches alone
    ranges: np.ndarray  # of the patches' positions


class Others(NamedTuple):
    """The other cells' points, as a box for each node of the plan."""

    plan: Plan
    boxes: np.ndarray  # inside out where there are none


class _Cell(NamedTuple):
    tree: Tree
    core: np.ndarray
    place: np.ndarray  # of each position in the plot
    levels: Levels
    others: Others


class _Scratch(NamedTuple):
    nodes: np.ndarray
    plan_nodes: np.ndarray
    point: np.ndarray  # as a box


def other_cells(plan: Plan, bucket_boxes: np.ndarray, is_own: np.ndarray) -> Others:
    """Both arrays are by bucket."""
    boxes = bucket_boxes[plan.bucket]
    boxes[is_own[plan.bucket]] = [[np.inf], [-np.inf]]
    others = Others(plan, boxes)
    _enclose(others)
    return others


def find_items(
    pool: Pool, tree: Tree, core: np.ndarray, ordering: np.ndarray, bars: np.ndarray, others: Others
) -> Items:
    """`ordering` and `bars` are the plot of the cell's own spanning tree."""
    cell = _Cell(tree, core, inverse(pool, ordering), make_levels(bars), others)

    def cover(span: tuple[int, int]) -> np.ndarray:
        roots = tree.branch_roots[slice(*span)]
        found = np.empty((tree.nodes["stop"][roots] - tree.nodes["start"][roots]).sum(), _ITEM)
        plan_nodes = np.empty(others.plan.depth + 2, np.int64)
        scratch = _Scratch(node_stack(tree), plan_nodes, np.empty(tree.boxes.shape[1:]))
        return join_records([found[: _cover(cell, roots, scratch, found)]])

    found = join_records(pool.map(cover, branch_slices(pool, tree)))
    found = found[np.argsort(cell.place[found["stand_in"]])]
    positions, is_patch = found["stand_in"].copy(), found["patch"] != _NO_PATCH
    places, patches = cell.place[positions], found["patch"][is_patch]
    contracted = np.append(np.inf, np.maximum.reduceat(bars[: places[-1] + 1], places[:-1] + 1))
    ranges = np.column_stack([tree.nodes["start"][patches], tree.nodes["stop"][patches]])
    return Items(
        positions,
        points_at(tree, positions),
        core[positions],
        found["reach"].copy(),
        contracted,
        is_patch,
        tree.boxes[patches],
        ranges,
    )


@kernel
def _enclose(others: Others) -> None:
    plan, boxes = others
    for node in range(len(boxes) - 1, -1, -1):
        left = plan.left[node]
        for axis in range(boxes.shape[2] if plan.bucket[node] < 0 else 0):
            boxes[node, LOW, axis] = min(boxes[left, LOW, axis], boxes[left + 1, LOW, axis])
            boxes[node, HIGH, axis] = max(boxes[left, HIGH, axis], boxes[left + 1, HIGH, axis])


@inline
def _gap_to_others(cell: _Cell, box: np.ndarray, stack: np.ndarray) -> float:
    plan, boxes = cell.others
    stack[0], top, least = ROOT, 1, np.inf
    while top:
        top -= 1
        node = stack[top]
        gap = between_boxes(cell.tree, box, boxes[node])
        if gap < least and plan.bucket[node] >= 0:
            least = gap
        elif gap < least:
            goes_right = box[LOW, plan.axis[node]] >= plan.cut[node]
            stack[top] = plan.left[node] + 1 - goes_right
            stack[top + 1] = plan.left[node] + goes_right
            top += 2
    return least


@inline
def _is_pile(box: np.ndarray) -> bool:
    is_pile = True
    for axis in range(box.shape[1]):
        is_pile &= box[LOW, axis] == box[HIGH, axis]
    return is_pile


@inline
def _densest(core: np.ndarray, start: int, stop: int) -> int:
    best = start
    for position in range(start + 1, stop):
        best = position if core[position] < core[best] else best
    return best


@inline
def _joined_within(cell: _Cell, start: int, stop: int, stand_in: int, gap: float) -> bool:
    """Whether each point meets the stand-in by the greater of the gap and its own core key."""
    own = as_int(cell.place[stand_in])
    first, wall = own, next_wall(cell.levels, own, gap)  # a run that is known to be joined
    for position in range(start, stop):
        place = as_int(cell.place[position])
        if not first <= place < wall:
            level = highest(cell.levels, min(place, own), max(place, own))
            if level <= gap:
                first = min(first, place)
            elif level > cell.core[position]:
                return False
    return True


@inline
def _put(found: np.ndarray, count: int, stand_in: int, patch: int, reach: float) -> int:
    item = found[count]
    item.stand_in, item.patch, item.reach = stand_in, patch, reach
    return count + 1


@kernel
def _cover(cell: _Cell, roots: np.ndarray, scratch: _Scratch, found: np.ndarray) -> int:
    tree, core, stack, count = cell.tree, cell.core, scratch.nodes, 0
    for branch in range(len(roots)):
        stack[0], top = roots[branch], 1
        while top:
            top -= 1
            node = stack[top]
            start, stop = as_int(tree.nodes[node].start), as_int(tree.nodes[node].stop)
            is_pile = _is_pile(tree.boxes[node])
            if is_pile or size_of(tree, node) <= LARGEST_PATCH:
                gap = _gap_to_others(cell, tree.boxes[node], scratch.plan_nodes)
                densest = _densest(core, start, stop)
                if is_pile:
                    count = _put(found, count, densest, _NO_PATCH, max(gap, core[densest]))
                    continue
                # A patch within its core distance of another cell would only have to be opened.
                is_far = size_of(tree, node) <= _LARGEST_NEAR or gap > diameter(tree, node)
                is_far &= gap > core[densest]
                if is_far and _joined_within(cell, start, stop, densest, gap):
                    count = _put(found, count, densest, node, gap)
                    continue
            if tree.nodes[node].left:
                stack[top], stack[top + 1] = tree.nodes[node].left + 1, tree.nodes[node].left
                top += 2
                continue
            for position in range(start, stop):
                for axis in range(len(tree.coordinates)):
                    value = tree.coordinates[axis, position]
                    scratch.point[LOW, axis] = scratch.point[HIGH, axis] = value
                gap = _gap_to_others(cell, scratch.point, scratch.plan_nodes)
                count = _put(found, count, position, _NO_PATCH, max(gap, core[position]))
    return count
