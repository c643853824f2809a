"""Building the spatial-median k-d tree: points to buckets, buckets to branches, one trunk."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import (
    concatenate,
    empty,
    gather,
    kernel_ready,
    overlapping,
    read_only,
)
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import partition
from dask_hclust.kernels.spatial.branch import Branch, grow_branch
from dask_hclust.kernels.spatial.norms import Norm, require_known
from dask_hclust.kernels.spatial.plan import Plan, make_plan, route, sample_indices
from dask_hclust.kernels.spatial.rows import UNWEIGHTED, Rows
from dask_hclust.kernels.spatial.tree import HIGH, LOW, NODE, ROOT, Tree, empty_coordinates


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
    sample = rows.among(sample_indices(len(points)))
    plan = make_plan(sample.points, sample.index)
    return add_trunk(pool, plan, grow(pool, plan, [rows], leaf), norm)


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

    bounds = partition(pool, n_points, len(plan.samples), classify, move)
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
