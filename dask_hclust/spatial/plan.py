"""The top of the k-d tree: splitters, chosen from a sample, that send each point to a bucket.

A plan depends on the points alone, never on chunks, workers or threads. That is why
every way of running a fit builds the same tree and finds the same edges.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import kernel_ready
from dask_hclust.runtime.jit import inline, kernel

BUCKET_SIZES = 1 << 14, 1 << 16  # near what the second-level cache holds
SAMPLES_PER_BUCKET = 32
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


def sample_indices(n_points: int) -> np.ndarray:
    """One index from each of many equal runs, jittered so that periodic data does not alias."""
    smallest, largest = BUCKET_SIZES
    bucket_size = min(max(n_points // 256, smallest), largest)
    if n_points <= bucket_size:
        return np.empty(0, np.int64)
    run = bucket_size // SAMPLES_PER_BUCKET
    starts = np.arange(n_points // run) * run
    return starts + np.random.default_rng(0).integers(run, size=len(starts))


def make_plan(sample: np.ndarray, indices: np.ndarray) -> Plan:
    """Split at the middle of the sample's widest side, moved as far as balance requires."""
    splits: list[tuple[int, int, float, int, int]] = [(0, 0, 0.0, 0, 0)]
    samples: list[int] = []
    pending = [(0, np.ascontiguousarray(sample.T), indices, 0)]
    deepest = 0
    while pending:
        node, columns, members, depth = pending.pop()
        if len(members) <= SAMPLES_PER_BUCKET:
            splits[node] = (node, 0, np.inf, 0, len(samples))
            samples.append(len(members))
            deepest = max(deepest, depth)
            continue
        axis = int((columns.max(axis=1) - columns.min(axis=1)).argmax())
        cut, cut_index = _choose_cut(columns[axis], members)
        right = columns[axis] >= cut
        if cut_index:
            right &= (columns[axis] > cut) | (members >= cut_index)
        child = len(splits)
        splits[node] = (child, axis, cut, cut_index, -1)
        splits += splits[:1] * 2
        pending.append((child + 1, columns.compress(right, 1), members[right], depth + 1))
        pending.append((child, columns.compress(~right, 1), members[~right], depth + 1))
    left, axes, cuts, cut_indices, buckets = map(np.array, zip(*splits, strict=True))
    return Plan(left, axes, cuts, cut_indices, buckets, np.array(samples), deepest)


def _choose_cut(values: np.ndarray, indices: np.ndarray) -> tuple[float, int]:
    ordered, margin = np.sort(values), len(values) // _LEAST_SHARE
    middle = ordered[0] / 2 + ordered[-1] / 2
    cut = float(min(max(middle, ordered[margin]), ordered[-margin]))
    below = int(ordered.searchsorted(cut))
    if below >= margin:
        return cut, 0
    tied = indices[values == cut]
    if len(values) - below - len(tied) >= margin:
        return float(np.nextafter(cut, np.inf)), 0
    return cut, int(tied[len(values) // 2 - below])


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
