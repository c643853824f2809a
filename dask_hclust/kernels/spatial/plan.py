"""The top of the k-d tree: splitters, chosen from a sample, that send each point to a bucket.

A plan depends on the points alone, never on chunks, workers or threads. That is why
every way of running a fit builds the same tree and finds the same edges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import kernel_ready, read_only
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import select

BUCKET_SIZES = 1 << 14, 1 << 16  # near what the second-level cache holds
SAMPLES_PER_BUCKET = 32
_WIDE = 64  # axes
_LEAST_SHARE = 8  # a split leaves at least one part in this many on each side


class Plan(NamedTuple):
    """A binary tree. A point goes right if (coordinate, index) >= (cut, cut_index)."""

    left: np.ndarray  # the right child is left + 1; a bucket is its own left child
    axis: np.ndarray
    cut: np.ndarray
    cut_index: np.ndarray  # not 0 only where a pile of equal values has to be divided
    bucket: np.ndarray  # numbered from left to right; -1 for an inner node
    samples: np.ndarray  # how many sampled points fell in each bucket
    depth: int

    def for_kernels(self) -> "Plan":
        """The same plan, with writable arrays even if it has crossed a network."""
        return Plan._make([*map(kernel_ready, self[:-1]), self.depth])


def sample_indices(n_points: int, n_axes: int) -> np.ndarray:
    """One index from each of many equal runs, jittered so that periodic data does not alias."""
    smallest, largest = BUCKET_SIZES
    # Wide points fill the cache sooner, and are few, so that threads would lack buckets to share.
    smallest = max(smallest >> min((n_axes // _WIDE).bit_length(), 4), SAMPLES_PER_BUCKET)
    bucket_size = min(max(n_points // 256, smallest), largest)
    if n_points <= bucket_size:
        return np.empty(0, np.int64)
    run = bucket_size // SAMPLES_PER_BUCKET
    starts = np.arange(n_points // run) * run
    return starts + np.random.default_rng(0).integers(run, size=len(starts))


class _Sample(NamedTuple):
    points: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    order: np.ndarray  # each node's members are a run of it, ascending
    spare: np.ndarray
    values: np.ndarray
    pending: np.ndarray  # (node, start, stop, depth)


def make_plan(points: np.ndarray, indices: np.ndarray) -> Plan:
    """Split at the middle of a sample's widest side, moved as far as balance requires."""
    count = len(indices)
    left, axis, cut_index, bucket, samples = np.zeros((5, 2 * count + 1), np.int64)
    cut, order = np.full(len(left), np.inf), np.arange(count)
    given = kernel_ready(points, np.float64), kernel_ready(indices, np.int64)
    sample = _Sample(
        *given, order, order.copy(), np.empty(count), np.empty((count + 1, 4), np.int64)
    )
    plan = Plan(left, axis, cut, cut_index, bucket, samples, 0)
    n_nodes, depth = _split_sample(sample, plan, SAMPLES_PER_BUCKET)
    nodes = (column[:n_nodes].copy() for column in plan[:5])
    return Plan._make([*nodes, samples[: (n_nodes + 1) // 2].copy(), depth])


@inline
def _widest_side(sample: _Sample, members: np.ndarray) -> tuple[int, float]:
    """The axis along which the members spread most, and the middle of their range on it."""
    widest, width, middle = 0, -1.0, 0.0
    for axis in range(sample.points.shape[1]):
        low, high = np.inf, -np.inf
        for member in members:
            low = min(low, sample.points[member, axis])
            high = max(high, sample.points[member, axis])
        if high - low > width:
            widest, width, middle = axis, high - low, low / 2 + high / 2
    return widest, middle


@inline
def _choose_cut(
    sample: _Sample, members: np.ndarray, axis: int, middle: float
) -> tuple[float, int]:
    size, margin, values = len(members), len(members) // _LEAST_SHARE, sample.values
    for place in range(size):
        values[place] = sample.points[members[place], axis]
    cut = max(middle, select(values, as_int(0), size, margin))
    cut = min(cut, select(values, as_int(0), size, size - margin))
    n_below = n_tied = 0
    for member in members:
        sample.spare[n_tied] = sample.index[member]
        n_below += sample.points[member, axis] < cut
        n_tied += sample.points[member, axis] == cut
    if n_below >= margin:
        return cut, 0
    if size - n_below - n_tied >= margin:
        return np.nextafter(cut, np.inf), 0
    return cut, sample.spare[size // 2 - n_below]


@kernel
def _split_sample(sample: _Sample, plan: Plan, most_in_bucket: int) -> tuple[int, int]:
    """Fill in the plan, and return (its nodes, its depth)."""
    pending, top, n_nodes, n_buckets, deepest = sample.pending, 1, 1, 0, 0
    pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, 0, len(sample.order), 0
    while top:
        top -= 1
        node = pending[top, 0]
        start = pending[top, 1]
        stop = pending[top, 2]
        depth = pending[top, 3]
        members, deepest = sample.order[start:stop], max(deepest, depth)
        if len(members) <= most_in_bucket:
            plan.left[node] = node
            plan.bucket[node] = n_buckets
            plan.samples[n_buckets] = len(members)
            n_buckets += 1
            continue
        axis, middle = _widest_side(sample, members)
        plan.left[node], plan.axis[node], plan.bucket[node] = n_nodes, axis, -1
        plan.cut[node], plan.cut_index[node] = _choose_cut(sample, members, axis, middle)
        n_left = n_right = 0
        for member in members:
            is_right = _child(plan, node, sample.points, sample.index, member) - n_nodes
            members[n_left] = sample.spare[n_right] = member
            n_left, n_right = n_left + 1 - is_right, n_right + is_right
        for place in range(n_right):
            members[n_left + place] = sample.spare[place]
        for child, first, last in (
            (n_nodes + 1, start + n_left, stop),
            (n_nodes, start, start + n_left),
        ):
            pending[top, 0] = child
            pending[top, 1] = first
            pending[top, 2] = last
            pending[top, 3] = depth + 1
            top += 1
        n_nodes += 2
    return n_nodes, deepest


@inline
def _child(plan: Plan, node: int, points: np.ndarray, index: np.ndarray, row: int) -> int:
    value = points[row, plan.axis[node]]
    if value == plan.cut[node]:
        return plan.left[node] + (index[row] >= plan.cut_index[node])
    return plan.left[node] + (value > plan.cut[node])


@kernel
def route(
    plan: Plan,
    points: np.ndarray,
    index: np.ndarray,
    bucket: np.ndarray,
    tally: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write the bucket of each point of a slice, and count them."""
    # Four descents at a time, as each step of one has to wait for the step before.
    for first in range(start, stop, 4):
        rows = first, min(first + 1, stop - 1), min(first + 2, stop - 1), min(first + 3, stop - 1)
        a = b = c = d = 0
        while min(plan.bucket[a], plan.bucket[b], plan.bucket[c], plan.bucket[d]) < 0:
            a, b = _child(plan, a, points, index, rows[0]), _child(plan, b, points, index, rows[1])
            c, d = _child(plan, c, points, index, rows[2]), _child(plan, d, points, index, rows[3])
        bucket[rows[0]], bucket[rows[1]] = plan.bucket[a], plan.bucket[b]
        bucket[rows[2]], bucket[rows[3]] = plan.bucket[c], plan.bucket[d]
    for row in range(start, stop):
        tally[bucket[row]] += 1


# Points on their way to a tree, and the cells that they belong to.

UNWEIGHTED = np.empty(0, np.int32)


class Rows(NamedTuple):
    points: np.ndarray  # (point, axis): float64, C order, finite
    index: np.ndarray  # type: ignore[assignment]  # of the type that `index_type` gives
    counts: np.ndarray  # int32, or UNWEIGHTED

    def take(self, chosen: np.ndarray) -> "Rows":
        counts = self.counts[chosen] if len(self.counts) else UNWEIGHTED
        return Rows(self.points.take(chosen, axis=0), self.index[chosen], counts)

    def among(self, indices: np.ndarray) -> "Rows":
        """Those of the ascending rows that have one of these indices."""
        indices = indices[indices <= np.iinfo(self.index.dtype).max]
        places = self.index.searchsorted(indices.astype(self.index.dtype))
        inside = places < len(self.index)
        return self.take(places[inside][self.index[places[inside]] == indices[inside]])


def join_rows(parts: Sequence[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def cells_of(pool: Pool, plan: Plan, cell_of: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's cell. `cell_of` gives each bucket's."""
    plan = plan.for_kernels()._replace(bucket=np.where(plan.bucket < 0, -1, cell_of[plan.bucket]))
    points, index = read_only(rows.points), read_only(rows.index)
    cells = np.empty(len(index), np.int32)

    def send(start: int, stop: int) -> None:
        route(plan, points, index, cells, np.zeros(cell_of[-1] + 1, np.int64), start, stop)

    pool.run(send, len(cells))
    return cells
